# @package _global_
# Where the saving comes from; see docs/method/benchmarks.md. The torch backend gives the same numbers sooner.
seeds: [0]
cells:
  - {name: "Lyapunov, design", method: fixed, dictionary: &linear {_target_: koetc_learn.Polynomial, degree: 1}, trigger: lyapunov}
  - {name: "predictive, design", method: fixed, dictionary: *linear, hold: predictive}
  - {name: "static, linear lift", method: learned, dictionary: *linear, backend: torch}
  - {name: "Lyapunov, linear lift", method: learned, dictionary: *linear, trigger: lyapunov, backend: torch}
  - {name: "predictive, linear lift", method: learned, dictionary: *linear, hold: predictive, backend: torch}
  - {name: "Lyapunov", method: learned, trigger: lyapunov}
  - {name: "predictive", method: learned, hold: predictive}
  - {name: "static, steps=0", method: learned, trainer: {steps: 0}}
  - {name: "Lyapunov, steps=0", method: learned, trigger: lyapunov, trainer: {steps: 0}}
  - {name: "predictive, steps=0", method: learned, hold: predictive, trainer: {steps: 0}}
  - {name: "static, noise", method: learned, noise: 0.01}
