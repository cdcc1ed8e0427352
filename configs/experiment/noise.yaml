# @package _global_
# Measurement noise as a share of the start box, in the data and in the loop.
cells:
  - {name: "noise 0.001, baseline", method: fixed, noise: 0.001, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "noise 0.001, learned", method: learned, noise: 0.001}
  - {name: "noise 0.01, baseline", method: fixed, noise: 0.01, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "noise 0.01, learned", method: learned, noise: 0.01}
  - {name: "noise 0.03, baseline", method: fixed, noise: 0.03, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "noise 0.03, learned", method: learned, noise: 0.03}
