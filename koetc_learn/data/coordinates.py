"""The coordinates in which a controller sees the plant: operating point and delays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn._support.arrays import join


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Defines the window `[x[k], ..., x[k-d], u[k-1], ..., u[k-d]]`, as deviations from the operating point.

    Past inputs belong to the window because past outputs alone do not determine the plant's state.
    """

    state: Array
    input: Array
    delays: int
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    sample_time: float | None
    turns: Array | None = None  # if a state wraps around: the period of each, or 0

    @property
    def n(self) -> int:
        return len(self.state)

    @property
    def m(self) -> int:
        return len(self.input)

    @property
    def size(self) -> int:
        return self.n + self.delays * (self.n + self.m)

    def deviation(self, x: Array) -> Array:
        """Of states (..., n) from the operating point. An angle goes the short way round."""
        return x - self.state if self.turns is None else within_half_a_turn(x - self.state, self.turns)

    def nearest(self, x: Array) -> Array:
        """The same states, with each angle within half a turn of the operating point."""
        return x if self.turns is None else self.state + self.deviation(x)

    def spread(self, per_state: Array, per_input: Array) -> Array:
        """Repeat one value per column over the window."""
        return np.concatenate([np.tile(per_state, self.delays + 1), np.tile(per_input, self.delays)])

    def at_rest(self, x: Any) -> Any:
        """The window of a plant that has stayed at deviation `x` under the operating input."""
        if not self.delays:
            return x
        return join([x] * (self.delays + 1) + [0 * x[..., :1]] * (self.delays * self.m))

    def shift(self, window: Any, u: Any, x: Any) -> Any:
        """The next window, after input `u` has led to state `x`. Takes arrays or tensors."""
        if not self.delays:
            return x
        inputs_from = self.n * (self.delays + 1)
        return join([x, window[..., : inputs_from - self.n], u, window[..., inputs_from : self.size - self.m]])


def within_half_a_turn(deviations: Any, turns: Any) -> Any:
    """For arrays or tensors. A turn of 0 marks a state that is no angle."""
    return deviations - turns * (deviations / (turns + (turns == 0))).round()
