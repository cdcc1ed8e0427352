# @package _global_
# A lift trained for prediction and then designed, against one trained end to end.
cells:
  - {name: "baseline", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "trained for prediction, zoh", method: prediction, hold: zoh}
  - {name: "trained end to end, zoh", method: learned, hold: zoh}
  - {name: "trained for prediction, predictive", method: prediction, hold: predictive}
  - {name: "trained end to end, predictive", method: learned, hold: predictive}
