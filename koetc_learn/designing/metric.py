"""A metric for the trigger's error. An error matters only as far as it moves the input, now or soon."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.identification.state_space import powers

IGNORED_WEIGHT = 0.1  # that is left to a direction which the gain ignores


def responses(K: Array, A: Array, time_constant: float) -> Array:
    """(steps, m, p): what K makes of an error as the model carries it on, for half a time constant."""
    return K @ powers(A, int(time_constant / 2) + 2)


def turned(responses: Array, ignored: float = IGNORED_WEIGHT) -> Array:
    """log W, without trace, for `W'W` like the sum of squares of `responses` (steps, m, p)."""
    values, vectors = np.linalg.eigh((responses.mT @ responses).sum(0))
    logarithm = np.log((1 - ignored**2) * np.maximum(values / values[-1], 0) + ignored**2) / 2
    return (vectors * (logarithm - logarithm.mean())) @ vectors.T
