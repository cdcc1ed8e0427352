_target_: koetc_learn.make_plant
name: van_der_pol
