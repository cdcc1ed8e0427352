"""What the lifted fit takes from the surrogate: its linearisation, and its answer to inputs that were not logged."""

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.data.anchors import MOST_WEIGHT, RADIUS, Anchors
from koetc_learn.data.pairs import Samples
from koetc_learn.data.regression import regress
from koetc_learn.data.statistics import Statistics
from koetc_learn.designing.problem import Problem
from koetc_learn.identification.lifted_fit import Batch
from koetc_learn.identification.surrogate import Surrogate


class StandIn:
    """With the anchors, no feature of second order can change the model's linear part, or be driven by it.

    The loop's modes then do not depend on the dictionary, and γ* moves smoothly with its weights.
    """

    def __init__(self, surrogate: Surrogate, problem: Problem, linear: Controller) -> None:
        samples, statistics = problem.samples, problem.statistics
        self._surrogate, self._linear = surrogate, linear
        self._coords, self._noisy = statistics.coords, bool(statistics.noise.any())
        probes = RADIUS * np.diag(np.r_[statistics.window_scale, statistics.input_scale])
        now, u = np.hsplit(probes, [self._coords.size])
        following = self._coords.shift(now, u, probes @ _slope(surrogate, samples, statistics))
        self.anchors = Anchors(Samples(now, u, following), MOST_WEIGHT / RADIUS)

    def batch(self, logged: Batch, closed_loop: bool) -> Batch:
        """The logged samples, or their windows under the linear design's inputs."""
        if not closed_loop:
            return logged
        u = self._linear.policy.input(self._linear.lift_windows(logged.windows[-2].numpy()))
        return self._answering(logged, torch.from_numpy(u))

    def without_noise(self, batch: Batch) -> Batch:
        """Which L-BFGS would fit."""
        return self._answering(batch, batch.inputs[-1]) if self._noisy else batch

    def _answering(self, batch: Batch, u: Tensor) -> Batch:
        """The windows of `batch`, with the inputs `u`. On clean data the surrogate only says what they change."""
        now, surrogate = batch.windows[-2], Surrogate(*(part.to(u) for part in self._surrogate.buffers()))
        following = surrogate(now, u)
        if not self._noisy:
            following = following + (batch.windows[-1, :, : self._coords.n] - surrogate(now, batch.inputs[-1]))
        return Batch(torch.stack([now, self._coords.shift(now, u, following)]), u[None], batch.weights)


def _slope(surrogate: Surrogate, samples: Samples, statistics: Statistics) -> Array:
    """The members' mean linear part. What it lays on redundant delays moves to the columns that determine them."""
    slope = surrogate.L.mean(0).numpy()
    if not statistics.redundant:
        return slope
    columns, scale = np.hstack([samples.now, samples.input]), np.r_[statistics.window_scale, statistics.input_scale]
    kept, moved = np.delete(np.arange(len(slope)), statistics.redundant), np.zeros_like(slope)
    moved[kept] = regress(columns[:, kept] / scale[kept], columns @ slope)[0] / scale[kept, None]
    return moved
