"""Choosing the decay rate α from a linear model of the data."""

import math
from contextlib import suppress

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.pairs import Samples
from koetc_learn.data.regression import rms, spectral_radius
from koetc_learn.data.statistics import Statistics
from koetc_learn.errors import InfeasibleError
from koetc_learn.lmi.gains import lqr
from koetc_learn.lmi.riccati import check_decay_rate
from koetc_learn.models.edmd import linear_fit

# A design may ask for inputs up to this many times the size of the logged ones.
TOLERATED_DEMAND = 3.0


class LinearModel:
    """A weighted linear fit, in coordinates where each column has size one."""

    def __init__(self, samples: Samples, statistics: Statistics, prior: LinearisationPrior | None = None) -> None:
        self.windows = samples.now / statistics.window_scale
        self.A, self.B = linear_fit(samples, statistics, prior)
        self.Q = np.diag(np.where(np.arange(len(self.A)) < statistics.coords.n, 1.0, 1e-8))

    def demand(self, alpha: float) -> float:
        """The size of the inputs that the rate asks for on the logged states, relative to the logged inputs."""
        with suppress(InfeasibleError):
            check_decay_rate(self.A, self.B, alpha)
            return float(rms(self.windows @ lqr(self.A, self.B, self.Q, 1.0, alpha).T).max())
        return math.inf

    def natural_alpha(self) -> float:
        return natural_alpha(self.A, self.B, self.Q)

    def fastest_alpha(self) -> float:
        """The smallest α, by bisection, whose inputs stay within reach of the logged ones."""
        fast, slow = 0.05, self.natural_alpha()
        for _ in range(14):
            middle = 1 - math.sqrt((1 - fast) * (1 - slow))
            fast, slow = (fast, middle) if self.demand(middle) <= TOLERATED_DEMAND else (middle, slow)
        return slow


def natural_alpha(A: Array, B: Array, Q: Array) -> float:
    """A little slower than plain LQR with equal weights decays: a rate that costs no extra input."""
    check_decay_rate(A, B, 1.0)
    gap = 1 - max(spectral_radius(A + B @ lqr(A, B, Q, 1.0, 1.0)) ** 1.5, 0.5)
    return 1 - float(f"{gap:.1e}")
