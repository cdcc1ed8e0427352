# @package _global_
# For koetc train: 12 states, 6 inputs and 52 observables.
defaults:
  - override /plant: pendulum_ring

dictionary:
  latent: 40
  hidden: [64]
