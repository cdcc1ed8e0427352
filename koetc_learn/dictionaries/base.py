"""The base class of every dictionary."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given, Map
from koetc_learn._support.arrays import unchanged
from koetc_learn._support.devices import on_arrays
from koetc_learn._support.rebuildable import Rebuildable
from koetc_learn.errors import ArgumentError

LARGE_BATCH = 64  # rows, from which a function's speed counts more than the cost of calling it


class Dictionary(Rebuildable, nn.Module):
    """Observables `z = [x; features(x) - features(0)]` of a state with `n` columns.

    A subclass implements `features`; the other methods are optional. Its parameters are learned by
    `train` and left alone by `design`. Both work on a copy.

    >>> class Sine(Dictionary):
    ...     def features(self, x):
    ...         return torch.sin(x) - x
    >>> Sine(2)(torch.zeros(5, 2)).shape
    torch.Size([5, 4])
    """

    known: ClassVar[dict[str, Any]] = {}
    origin: Tensor

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = checks.whole("n, the number of states,", n, 1)
        self.register_buffer("origin", torch.zeros(1, self.n, dtype=torch.float64), persistent=False)

    @classmethod
    def numbers_for(cls, *args: Any, **config: Given) -> float:
        """About how many a built-in one would hold, so that a file cannot ask for more memory than it has content."""
        return 0

    def features(self, x: Tensor) -> Tensor:
        """The observables beyond the state itself: (..., n) -> (..., q). Best of second order at x = 0."""
        raise ArgumentError(f"{type(self).__name__} must implement features(x); see docs/extending.md.")

    def adapt(self, states: Tensor) -> None:
        """Set centres or scales from a sample (N, n) of the states that `features` will see."""

    def penalty(self, x: Tensor) -> Tensor:
        """A loss of the dictionary's own on states (N, n), weighted by `Objective.reconstruction`."""
        return x.new_zeros(())

    def widened(self, size: int) -> "Dictionary":
        """The dictionary for `size` delayed or estimated values. By default it sees their first n: the outputs."""
        return self

    def evaluator(self, convert: Map = unchanged) -> Map:
        """`features(x) - features(0)` of rows (N, n), with what does not depend on x computed once.

        With `convert=to_array` it is a function of arrays.
        """
        offset = self.features(self._like(self.origin))[0]

        def features(x: Tensor) -> Tensor:
            return self.features(x) - offset

        return features if convert is unchanged else on_arrays(features)

    def order(self) -> list[int] | None:
        """Indices into `[x; features(x)]` that give the observables, when they are not simply all."""
        return None

    def forward(self, x: Tensor) -> Tensor:
        """(..., n) -> (..., p)."""
        if x.ndim == 0 or x.shape[-1] != self.n:
            raise ArgumentError(f"Expected states of shape (..., {self.n}), got {tuple(x.shape)}.")
        flat = self._like(x).reshape(-1, self.n)
        z, order = torch.cat([flat, self.evaluator()(flat)], -1), self.order()
        z = z if order is None else z[:, order]
        return z.reshape(*x.shape[:-1], z.shape[-1])

    def _like(self, x: Tensor) -> Tensor:
        return x.to(next(self.parameters(), self.origin).dtype)


class Formula(Dictionary):
    """A built-in dictionary. Its `evaluator` is written for arrays and tensors alike, and gives its features too."""

    def features(self, x: Tensor) -> Tensor:
        return self.evaluator()(x.reshape(-1, self.n)).reshape(*x.shape[:-1], -1)


class Scaled(Formula):
    """One that sees each state in units of its rms value."""

    scale: Tensor

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.register_buffer("scale", torch.ones(n, dtype=torch.float64))

    def adapt(self, states: Tensor) -> None:
        self.scale.copy_(states.square().mean(0).sqrt())
