# @package _global_
# One Slurm job each. Needs the submitit extra; set hydra.launcher.partition for your cluster.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  launcher:
    cpus_per_task: 1
    mem_gb: 4
    timeout_min: 60
