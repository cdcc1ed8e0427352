# @package _global_
# The cells behind the first table of docs/benchmarks.md. The torch backend gives the same numbers sooner.
cells:
  - {name: "static", method: learned}
  - {name: "Lyapunov", method: learned, trigger: lyapunov}
  - {name: "predictive", method: learned, hold: predictive}
  - {name: "static, linear lift", method: learned, dictionary: &linear {_target_: koetc_learn.Polynomial, degree: 1}, backend: torch}
  - {name: "predictive, linear lift", method: learned, dictionary: *linear, hold: predictive, backend: torch}
  - {name: "static, noise", method: learned, noise: 0.01}
