# @package _global_
# With the cells of headline, these tell where the saving comes from; see docs/benchmarks.md.
seeds: [0]
cells:
  - {name: "Lyapunov, design", method: fixed, dictionary: &linear {_target_: koetc_learn.Polynomial, degree: 1}, trigger: lyapunov}
  - {name: "predictive, design", method: fixed, dictionary: *linear, hold: predictive}
  - {name: "Lyapunov, linear lift", method: learned, dictionary: *linear, trigger: lyapunov, backend: torch}
  - {name: "static, steps=0", method: learned, trainer: {steps: 0}}
  - {name: "Lyapunov, steps=0", method: learned, trigger: lyapunov, trainer: {steps: 0}}
  - {name: "predictive, steps=0", method: learned, hold: predictive, trainer: {steps: 0}}
  - {name: "static, refine=0", method: learned, trainer: {refine: 0}}
  - {name: "static, no gamma term", method: learned, objective: {gamma: 0}}
  - {name: "Lyapunov, refine=0", method: learned, trigger: lyapunov, trainer: {refine: 0}}
  - {name: "predictive, refine=0", method: learned, hold: predictive, trainer: {refine: 0}}
  - {name: "Lyapunov, no gamma term", method: learned, trigger: lyapunov, objective: {gamma: 0}}
  - {name: "predictive, no gamma term", method: learned, hold: predictive, objective: {gamma: 0}}
