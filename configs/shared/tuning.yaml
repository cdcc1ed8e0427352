# @package _global_
tuning:
  gamma_cap: 0.9
  batch_samples: 1024
  gradient_clip: 5.0
  validation_runs: 192
  stress: 1.2
  population: 20
  feature_steps: 200
