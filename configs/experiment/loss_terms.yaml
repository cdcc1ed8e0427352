# @package _global_
# Each term switched off in turn. There is no refinement, which would hide what a term does.
cells:
  - {name: "baseline", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "all terms", method: learned, trainer: {refine: 0}}
  - {name: "all terms, refined", method: learned}
  - {name: "no gamma term", method: learned, trainer: {refine: 0}, objective: {gamma: 0}}
  - {name: "no cost term", method: learned, trainer: {refine: 0}, objective: {cost: 0}}
  - {name: "no transmissions term", method: learned, trainer: {refine: 0}, objective: {transmissions: 0}}
  - {name: "no residual term", method: learned, trainer: {refine: 0}, objective: {residual: 0}}
  - {name: "no decay term", method: learned, trainer: {refine: 0}, objective: {decay: 0}}
  - {name: "no coverage term", method: learned, trainer: {refine: 0}, objective: {coverage: 0}}
  - {name: "no reconstruction term", method: learned, trainer: {refine: 0}, objective: {reconstruction: 0}}
  - {name: "gamma* alone", method: learned, objective: {cost: 0, transmissions: 0, residual: 0, decay: 0, coverage: 0, reconstruction: 0, safeguards: false}}
