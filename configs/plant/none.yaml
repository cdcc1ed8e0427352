# No plant, or your own: plant._target_=my_module.make_plant
_target_: null
