# @package _global_
# Each dictionary's static nonlinearities, by design and by train, on a rig with a wide range: titration, cone_tank or mixing_tank.
hold: predictive
evaluation:
  starts: 8
cells:
  - {name: "linear, design", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "linear, train", method: learned, dictionary: {_target_: koetc_learn.Polynomial, degree: 1}}
  - {name: "polynomial, design", method: fixed, dictionary: {_target_: koetc_learn.Polynomial, degree: 3}}
  - {name: "polynomial, train", method: learned, dictionary: {_target_: koetc_learn.Polynomial, degree: 3}}
  - {name: "RBF, design", method: fixed, dictionary: {_target_: koetc_learn.RBF}}
  - {name: "RBF, train", method: learned, dictionary: {_target_: koetc_learn.RBF}}
  - {name: "autoencoder, design", method: fixed}
  - {name: "autoencoder, train", method: learned}
