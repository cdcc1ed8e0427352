_target_: koetc_learn.make_plant
name: stiff_van_der_pol
