# @package _global_
# Trained for impulse disturbances at random times, under both holds.
cells:
  - {name: "for pushes", method: learned, hold: predictive, deadband: auto, pushes: auto}
  - {name: "for pushes, zoh", method: learned, trigger: lyapunov, deadband: auto, pushes: auto}
