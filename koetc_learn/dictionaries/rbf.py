"""Gaussian radial basis functions."""

import warnings

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given, Map, Named, Values
from koetc_learn._support.arrays import library, unchanged
from koetc_learn.dictionaries.base import Scaled


class RBF(Scaled):
    """A dictionary of the state and of Gaussian radial basis functions, each less its value and slope at the origin.

    The centres are placed by k-means on the first data that the dictionary meets, with each column scaled to size one.
    `fit` and `train` then move the centres and the widths.

    Args:
        n: the number of logged states.
        centres: the number of Gaussians. There are `n + centres` observables.
        width: their width in the scaled coordinates, as a multiple of the root of n.
        seed: the seed of k-means.

    Raises:
        KoetcError: if a number is not positive.
    """

    placed: Tensor

    def __init__(self, n: int, centres: int = 6, width: float = 1.0, seed: int = 0) -> None:
        super().__init__(n)
        self.width = checks.number("width", width, positive=True)
        self.seed = checks.whole("seed", seed)
        spots = np.random.default_rng(seed).normal(size=(checks.whole("centres", centres, 1), n))
        self.centres = nn.Parameter(torch.tensor(spots))
        self.log_widths = nn.Parameter(torch.tensor(np.full(centres, np.log(self.width * np.sqrt(n)))))
        self.register_buffer("placed", torch.tensor(False))

    @classmethod
    def numbers_for(cls, n: int, centres: int = 6, **others: Given) -> float:
        return float(n) * float(centres)

    @torch.no_grad()
    def adapt(self, states: Tensor) -> None:
        super().adapt(states)
        if self.placed:
            return
        from scipy.cluster.vq import kmeans2  # slow to import, and loading a controller does not need it

        points = checks.array("states", states / self.scale)
        with warnings.catch_warnings(action="ignore"):  # an empty cluster keeps its start, which is fine
            spots, _ = kmeans2(points, len(self.centres), minit="++", seed=np.random.default_rng(self.seed))
        self.centres.copy_(torch.from_numpy(spots))
        self.placed.fill_(True)

    def evaluator(self, convert: Map = unchanged) -> Map:
        distance = self.centres.square().sum(1)
        # The bound keeps exp() finite for a narrow Gaussian far from the origin.
        precision = torch.minimum(torch.exp(-2 * self.log_widths), 100 / (distance + 1e-9))
        at_origin = convert(torch.exp(-0.5 * precision * distance))
        slope = convert(self.centres.T * precision / self.scale[:, None])
        curvature = convert(0.5 * precision / self.scale[:, None] ** 2)

        def features(x: Values) -> Values:
            # Written with expm1, so that nothing cancels as x goes to 0.
            linear = x @ slope
            return at_origin * (library(x).expm1(linear - (x * x) @ curvature) - linear)

        return features

    def widened(self, size: int) -> "RBF":
        return self if size == self.n else RBF(size, len(self.centres), self.width, self.seed)

    def config(self) -> Named:
        return {"n": self.n, "centres": len(self.centres), "width": self.width, "seed": self.seed}
