# @package _global_
# The cells behind the first table of docs/method/benchmarks.md.
cells:
  - {name: "recommended", method: learned, hold: predictive, objective: {region: 1}, deadband: auto}
  - {name: "recommended, zoh", method: learned, trigger: lyapunov, objective: {region: 1, transmissions: 3}, deadband: auto, trainer: {steps: 400}}
  - {name: "static", method: learned}
