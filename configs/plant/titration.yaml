_target_: koetc_learn.make_plant
name: titration
