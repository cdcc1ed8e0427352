# @package _global_
# The cells behind the table in docs/benchmarks.md.
cells:
  - {name: "baseline", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "degree 3, fixed", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 3}}
  - {name: "linear, dynamic trigger", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}, trigger: dynamic}
  - {name: "linear, predictive hold", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}, hold: predictive}
  - {name: "learned", method: learned}
  - {name: "learned, dynamic trigger", method: learned, trigger: dynamic}
  - {name: "learned, Lyapunov trigger", method: learned, trigger: lyapunov}
  - {name: "learned, predictive hold", method: learned, hold: predictive}
  - {name: "learned, noise", method: learned, noise: 0.01}
  - {name: "learned, predictive hold, disturbance", method: learned, hold: predictive, disturbance: 0.002}
