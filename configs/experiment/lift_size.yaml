# @package _global_
# The number of learned features, under both holds.
cells:
  - {name: "baseline", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "2 features, zoh", method: learned, dictionary: {latent: 2}, hold: zoh}
  - {name: "6 features, zoh", method: learned, dictionary: {latent: 6}, hold: zoh}
  - {name: "16 features, zoh", method: learned, dictionary: {latent: 16}, hold: zoh}
  - {name: "2 features, predictive", method: learned, dictionary: {latent: 2}, hold: predictive}
  - {name: "6 features, predictive", method: learned, dictionary: {latent: 6}, hold: predictive}
  - {name: "16 features, predictive", method: learned, dictionary: {latent: 16}, hold: predictive}
