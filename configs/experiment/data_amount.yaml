# @package _global_
# The number of logged episodes.
cells:
  - {name: "5 episodes, baseline", method: fixed, collect: {episodes: 5}, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "5 episodes, learned", method: learned, collect: {episodes: 5}}
  - {name: "20 episodes, baseline", method: fixed, collect: {episodes: 20}, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "20 episodes, learned", method: learned, collect: {episodes: 20}}
  - {name: "100 episodes, baseline", method: fixed, collect: {episodes: 100}, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "100 episodes, learned", method: learned, collect: {episodes: 100}}
  - {name: "400 episodes, baseline", method: fixed, collect: {episodes: 400}, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "400 episodes, learned", method: learned, collect: {episodes: 400}}
