"""Choosing the decay rate α from a linear model of the data."""

import math
from contextlib import suppress

import numpy as np
import torch

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import Samples
from koetc_learn.data.statistics import Statistics, regress, rms
from koetc_learn.errors import InfeasibleError
from koetc_learn.identification.lifted_fit import Batch, resolved
from koetc_learn.synthesis.layers import GainLayer
from koetc_learn.synthesis.modes import check_decay_rate

# A design may ask for inputs up to this many times the size of the logged ones.
TOLERATED_DEMAND = 3.0


class LinearModel:
    """A weighted linear fit, in coordinates where each column has size one."""

    def __init__(self, samples: Samples, statistics: Statistics) -> None:
        self.windows = samples.now / statistics.window_scale
        size, m = statistics.frame.size, statistics.frame.m
        rows = Batch.weighted(samples, statistics).rows(lambda windows: windows)
        scale = np.r_[statistics.window_scale, statistics.input_scale, statistics.window_scale]
        table = resolved(rows, size, m).numpy() / scale
        model = regress(table[:, :-size], table[:, -size:])[0].T
        self.A, self.B = model[:, : len(model)], model[:, len(model) :]
        self.Q = np.where(np.arange(len(model)) < statistics.frame.n, 1.0, 1e-8)

    def gain(self, alpha: float) -> Array:
        check_decay_rate(self.A, self.B, alpha)
        return GainLayer(alpha, "torch", Q=self.Q)(torch.from_numpy(self.A), torch.from_numpy(self.B)).numpy()

    def demand(self, alpha: float) -> float:
        """The size of the inputs that the rate asks for on the logged states, relative to the logged inputs."""
        with suppress(InfeasibleError):
            return float(rms(self.windows @ self.gain(alpha).T).max())
        return math.inf

    def natural_alpha(self) -> float:
        """A little slower than plain LQR with equal weights decays: a rate that costs no extra input."""
        slowest = np.abs(np.linalg.eigvals(self.A + self.B @ self.gain(1.0))).max()
        gap = 1 - max(slowest**1.5, 0.5)
        return 1 - float(f"{gap:.1e}")

    def fastest_alpha(self) -> float:
        """The smallest α, by bisection, whose inputs stay within reach of the logged ones."""
        fast, slow = 0.05, self.natural_alpha()
        for _ in range(14):
            middle = 1 - math.sqrt((1 - fast) * (1 - slow))
            fast, slow = (fast, middle) if self.demand(middle) <= TOLERATED_DEMAND else (middle, slow)
        return slow
