"""Random Fourier features."""

import numpy as np
import torch
from torch import nn

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given, Map, Named, Values
from koetc_learn._support.arrays import library, unchanged
from koetc_learn.dictionaries.base import Scaled


class Fourier(Scaled):
    """A dictionary of the state and of random Fourier features `cos(w'x + b)`, each less its value and slope at the
    origin.

    They are Rahimi and Recht's features of a Gaussian kernel. `fit` and `train` move their frequencies and phases.

    Args:
        n: the number of logged states.
        features: the number of waves. There are `n + features` observables.
        width: the kernel's width, as in `RBF`.
        seed: the seed of the first frequencies and phases.

    Raises:
        KoetcError: if a number is not positive.
    """

    def __init__(self, n: int, features: int = 8, width: float = 1.0, seed: int = 0) -> None:
        super().__init__(n)
        self.width, self.seed = checks.number("width", width, positive=True), checks.whole("seed", seed)
        rng, count = np.random.default_rng(seed), checks.whole("features", features, 1)
        self.frequencies = nn.Parameter(torch.tensor(rng.normal(size=(n, count)) / (self.width * np.sqrt(n))))
        self.phases = nn.Parameter(torch.tensor(rng.uniform(0, 2 * np.pi, count)))

    @classmethod
    def numbers_for(cls, n: int, features: int = 8, **others: Given) -> float:
        return float(n) * float(features)

    def evaluator(self, convert: Map = unchanged) -> Map:
        frequencies, even, odd = map(
            convert, (self.frequencies / self.scale[:, None], -2 * self.phases.cos(), self.phases.sin())
        )

        def features(x: Values) -> Values:
            angle, sin = x @ frequencies, library(x).sin
            # With the half angle, the term of second order keeps its digits as x goes to 0.
            return even * sin(angle / 2) ** 2 + odd * (angle - sin(angle))

        return features

    def widened(self, size: int) -> "Fourier":
        return self if size == self.n else Fourier(size, len(self.phases), self.width, self.seed)

    def config(self) -> Named:
        return {"n": self.n, "features": len(self.phases), "width": self.width, "seed": self.seed}
