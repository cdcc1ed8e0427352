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
    """The base class of all dictionaries: a `torch.nn.Module` that lifts a state x to the observables `z = [x;
    features(x) - features(0)]`.

    A subclass implements `features`, and the other methods are optional. `train` learns its parameters, and `design`
    leaves them alone. Both work on a copy. Calling it maps states (..., n) to observables (..., p), and zero to zero.

    Args:
        n: the number of logged states. With delays or an observer, the dictionary is resized for you.

    Examples:
        >>> import torch
        >>> import koetc_learn as kl
        >>> class Sine(kl.Dictionary):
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
        """Compute the observables beyond the state itself. Those of second order at x = 0 train best.

        Args:
            x: deviations from the operating point, of shape (..., n). `design` passes them in your units. `train`, and
                `design(scale=True)`, scale each to size one.

        Returns:
            The features, of shape (..., q).
        """
        raise ArgumentError(f"{type(self).__name__} must implement features(x); see docs/guides/own-dictionary.md.")

    def adapt(self, states: Tensor) -> None:
        """Set centres or scales from the data. Keep them in buffers, so that they are saved and moved with the module.

        Args:
            states: a sample (N, n) of the states that `features` will see.
        """

    def penalty(self, x: Tensor) -> Tensor:
        """Compute a loss of the dictionary's own, which `train` weights by `Objective.reconstruction`.

        Args:
            x: states of shape (N, n), as `features` sees them.

        Returns:
            A scalar. The default is zero.
        """
        return x.new_zeros(())

    def widened(self, size: int) -> "Dictionary":
        """Make the dictionary for a state with delayed samples, or for an observer's estimate.

        Args:
            size: the number of values in that state.

        Returns:
            The dictionary to use. By default it is this one, which then sees the first n values: the newest outputs.
        """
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
