device: cpu
precision: float64
steps: 120
refine: 30
learning_rate: 0.03
progress: true
tensorboard: false
