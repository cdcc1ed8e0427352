_target_: koetc_learn.Polynomial
degree: 3
