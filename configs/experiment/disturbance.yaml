# @package _global_
# The predictive hold against periodic transmission with the same hold, under disturbances.
cells:
  - {name: "disturbance 0.0, linear", method: fixed, disturbance: 0.0, hold: predictive, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "disturbance 0.0, learned", method: learned, disturbance: 0.0, hold: predictive}
  - {name: "disturbance 0.002, linear", method: fixed, disturbance: 0.002, hold: predictive, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "disturbance 0.002, learned", method: learned, disturbance: 0.002, hold: predictive}
