# @package _global_
noise: 0.0
disturbance: 0.0
pushes: null
evaluation:
  starts: 200
  steps: null
  x0: null
  drop_rate: 0.0
  losses: null
  seed: 0
