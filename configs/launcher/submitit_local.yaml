# @package _global_
# The Slurm route, tried out on this machine: all jobs start at once. Needs the submitit extra.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  mode: MULTIRUN
