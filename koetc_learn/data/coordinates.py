"""The coordinates in which a controller sees the plant: operating point and delays."""

from dataclasses import dataclass, replace

import numpy as np

from koetc_learn._support.aliases import Array, Values
from koetc_learn._support.arrays import Convertible, join
from koetc_learn.data.labels import numbered


@dataclass(frozen=True, eq=False)
class Coordinates(Convertible):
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
    uncontrolled: int = 0  # so many of the last inputs are measured disturbances; see `Trajectories.driven`

    @property
    def n(self) -> int:
        return len(self.state)

    @classmethod
    def unnamed(cls, state: Array, held_by: Array, delays: int = 0) -> "Coordinates":
        return cls(state, held_by, delays, numbered("x", len(state)), numbered("u", len(held_by)), None)

    @property
    def m(self) -> int:
        return len(self.input)

    @property
    def size(self) -> int:
        return self.n + self.delays * (self.n + self.m)

    @property
    def controlled(self) -> "Coordinates":
        """Without the measured disturbances."""
        m = self.m - self.uncontrolled
        return replace(self, input=self.input[:m], input_names=self.input_names[:m], uncontrolled=0)

    def deviation(self, x: Array) -> Array:
        """Of states (..., n) from the operating point."""
        return self.short(x - self.state)

    def short(self, apart: Values, columns: Values = slice(None)) -> Values:
        """Differences of states, in which an angle goes the short way round."""
        return apart if self.turns is None else within_half_a_turn(apart, self.turns[columns])

    def nearest(self, x: Array) -> Array:
        """The same states, with each angle within half a turn of the operating point."""
        return x if self.turns is None else self.state + self.deviation(x)

    def spread(self, per_state: Array, per_input: Array) -> Array:
        """Repeat one value per column over the window."""
        return np.concatenate([np.tile(per_state, self.delays + 1), np.tile(per_input, self.delays)])

    def at_rest(self, x: Values) -> Values:
        """The window of a plant that has stayed at deviation `x` under the operating input."""
        if not self.delays:
            return x
        return join([x] * (self.delays + 1) + [0 * x[..., :1]] * (self.delays * self.m))

    def shift(self, window: Values, u: Values, x: Values) -> Values:
        """The next window, after input `u` has led to state `x`. Takes arrays or tensors."""
        if not self.delays:
            return x
        inputs_from = self.n * (self.delays + 1)
        return join([x, window[..., : inputs_from - self.n], u, window[..., inputs_from : self.size - self.m]])


def within_half_a_turn(deviations: Values, turns: Values) -> Values:
    """For arrays or tensors. A turn of 0 marks a state that is no angle."""
    return deviations - turns * (deviations / (turns + (turns == 0))).round()
