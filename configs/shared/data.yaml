# @package _global_
data:
  path: null
  states: null
  inputs: null
  exogenous: null  # measured disturbances
  time: null
  episode: null
  rows: null
  sample_time: null
  delimiter: null
  decimal: null
  encoding: null
  sheet: 0
  time_unit: null
  resample: null
  inputs_late: 0
  error_values: null
  keep_spikes: false
  angles: null
operating_point: null
rank: null  # the number of directions to reduce many states to
