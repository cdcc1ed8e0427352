# @package _global_
data:
  path: null
  states: null
  inputs: null
  time: null
  episode: null
  rows: null
  sample_time: null
  delimiter: null
  decimal: null
  encoding: null
  sheet: 0
operating_point: null
