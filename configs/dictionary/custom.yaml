# dictionary=custom dictionary._target_=my_module.MyDictionary +dictionary.my_argument=3
_target_: ???
