_target_: koetc_learn.make_plant
name: heated_room
