_target_: koetc_learn.make_plant
name: cone_tank
