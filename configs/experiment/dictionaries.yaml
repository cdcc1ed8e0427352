# @package _global_
# Each dictionary, fixed and learned. A cell's other keys override the run's settings.
cells:
  - {name: "baseline", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "learned metric only", method: learned, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "degree 2, fixed", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 2}}
  - {name: "degree 2, learned", method: learned, dictionary: {_target_: koetc_learn.Polynomial, degree: 2}}
  - {name: "degree 3, fixed", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 3}}
  - {name: "degree 3, learned", method: learned, dictionary: {_target_: koetc_learn.Polynomial, degree: 3}}
  - {name: "RBF, fixed", method: fixed, dictionary: {_target_: koetc_learn.RBF}}
  - {name: "RBF, learned", method: learned, dictionary: {_target_: koetc_learn.RBF}}
  - {name: "Fourier, fixed", method: fixed, dictionary: {_target_: koetc_learn.Fourier}}
  - {name: "Fourier, learned", method: learned, dictionary: {_target_: koetc_learn.Fourier}}
  - {name: "autoencoder, fixed", method: fixed}
  - {name: "autoencoder, learned", method: learned}
  - {name: "linear, fixed, predictive", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}, hold: predictive}
  - {name: "autoencoder, learned, predictive", method: learned, hold: predictive}
