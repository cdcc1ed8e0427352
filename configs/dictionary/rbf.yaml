_target_: koetc_learn.RBF
centres: 6
width: 1.0
