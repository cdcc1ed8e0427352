_target_: koetc_learn.Fourier
features: 8
width: 1.0
