# @package _global_
seed: 0
collect:
  episodes: 100
  steps: null
alpha: null
time_constant: null
settling_time: null
Q: null
R: null
hold: zoh
trigger: static
period: null
deadband: null
heartbeat: null
delays: 0
observer: null
track: null
input_limits: null
input_rates: null
link:
  loss: 0.0
  burst: null
  delay: 0
  acknowledged: false
  lost_acknowledgements: 0.0
backend: auto
