"""Plants beside the built-in ones, on which the recommended settings are checked."""

from functools import partial

import numpy as np

import koetc_learn as kl
from koetc_learn.plants.plant import runge_kutta


def _compressor(x, u):
    """Moore and Greitzer's surge model."""
    flow, pressure = x[..., 0], x[..., 1]
    return np.stack([-pressure - 1.5 * flow**2 - 0.5 * flow**3, flow - u[..., 0]], -1)


def _predators(x, u):
    """Lotka and Volterra's, with the predators' death rate as the input, which thus multiplies a state."""
    prey, predators = 1 + x[..., 0], 1 + x[..., 1]
    return np.stack([prey * (1 - predators), predators * (prey - 1 - u[..., 0])], -1)


def _reactor(x, u):
    """An exothermic reaction in a cooled tank, at its unstable steady state."""
    reaction = (1 + x[..., 0]) * np.exp(x[..., 1] / (1 + x[..., 1] / 20)) - 1
    return np.stack([-x[..., 0] - reaction, -1.3 * x[..., 1] + 4 * reaction + u[..., 0]], -1)


def _pivot(x, u):
    """A pendulum that is balanced by accelerating its pivot, which has ever less effect as it leans."""
    return np.stack([x[..., 1], 6 * np.sin(x[..., 0]) + np.cos(x[..., 0]) * u[..., 0]], -1)


def _flexible_joint(x, u):
    """An upright link on a stiffening spring, whose other end is moved at the speed u."""
    twist = x[..., 2] - x[..., 0]
    return np.stack([x[..., 1], 3 * np.sin(x[..., 0]) + 6 * twist + 2 * twist**3 - 0.3 * x[..., 1], u[..., 0]], -1)


def _sampled(derivative, box, **settings) -> kl.Plant:
    return kl.Plant(partial(runge_kutta, derivative, dt=0.05), box, sample_time=0.05, **settings)


OTHER_PLANTS = {
    "compressor": _sampled(_compressor, [1, 1], alpha=0.95, dither=1.5, steps=120),
    "predators": _sampled(_predators, [0.5, 0.5], alpha=0.96, dither=1, steps=140),
    "reactor": _sampled(_reactor, [0.3, 0.6], alpha=0.93, dither=2),
    "pivot": _sampled(_pivot, [0.8, 1], dither=2),
    "flexible_joint": _sampled(_flexible_joint, [0.6, 1, 0.6], dither=2, steps=120),
    "van_der_pol": kl.make_plant("van_der_pol"),
    "cart_pole": kl.make_plant("cart_pole"),
}
