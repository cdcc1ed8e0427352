"""The coordinates in which a controller sees the plant: operating point and delays."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.angles import within_half_a_turn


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


@dataclass(frozen=True, eq=False)
class DelayWindow:
    """What stands in the observer's place when the columns are the state.

    Its memory is `[window, inputs]`: the one that acted last and, on a link that is `late`, those on their way.
    """

    coords: Coordinates
    late: int = 0
    tracked: tuple[int, ...] = ()
    maps: ClassVar[None] = None
    reading: ClassVar[None] = None
    expected: ClassVar[None] = None

    @property
    def size(self) -> int:
        return self.coords.size + (1 + self.late) * self.coords.m

    def converted(self, convert: Any) -> "DelayWindow":
        return self

    def first(self, y: Any) -> Any:
        return join([self.coords.at_rest(y)] + [0 * y[..., :1]] * ((1 + self.late) * self.coords.m))

    def lifted(self, y: Any, setpoint: Any) -> tuple[Any, Any, None]:
        return y, setpoint, None

    def read(self, memory: Any, y: Any, setpoint: Any) -> tuple[Any, None]:
        if not self.coords.delays:
            return y, None
        size = self.coords.size
        return self.coords.shift(memory[..., :size], memory[..., size : size + self.coords.m], y), None

    def shown(self, memory: Any) -> Any:
        """The last outputs."""
        return memory[..., : self.coords.n]

    def on_their_way(self, memory: Any) -> list[Any]:
        """The inputs that will act before a message of this step does, in their order."""
        m = self.coords.m
        return [memory[..., start : start + m] for start in range(self.coords.size + m, self.size, m)]

    def advance(self, memory: Any, y: Any, u: Any, window: Any) -> Any:
        return join([window, *self.on_their_way(memory), u])


def join(parts: list[Any]) -> Any:
    """Side by side, for arrays or tensors."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts, -1)
    import torch  # reading a log should not wait for torch

    return torch.cat(parts, -1)
