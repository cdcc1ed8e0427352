# @package _global_
# Both holds with the event triggers.
cells:
  - {name: "linear, zoh, static", method: fixed, hold: zoh, trigger: static, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "linear, zoh, dynamic", method: fixed, hold: zoh, trigger: dynamic, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "linear, zoh, lyapunov", method: fixed, hold: zoh, trigger: lyapunov, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "linear, predictive, static", method: fixed, hold: predictive, trigger: static, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "linear, predictive, dynamic", method: fixed, hold: predictive, trigger: dynamic, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "learned, zoh, static", method: learned, hold: zoh, trigger: static}
  - {name: "learned, zoh, dynamic", method: learned, hold: zoh, trigger: dynamic}
  - {name: "learned, zoh, lyapunov", method: learned, hold: zoh, trigger: lyapunov}
  - {name: "learned, predictive, static", method: learned, hold: predictive, trigger: static}
  - {name: "learned, predictive, dynamic", method: learned, hold: predictive, trigger: dynamic}
