"""What the simulator closes the loop around: a function or an environment."""

from collections.abc import Callable
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.errors import ArgumentError
from koetc_learn.identification.surrogate_plants import SimulatedPlant
from koetc_learn.plants.batching import Batched
from koetc_learn.plants.gym import GymPlant


class FunctionPlant(SimulatedPlant):
    def __init__(self, step: Callable[..., Any], x0: Array, measure: Callable[..., Any] | None) -> None:
        self._step, self._x, self.size = Batched(step, "The plant"), x0, x0.shape[1]
        self._measure = np.asarray if measure is None else Batched(measure, "measure")
        self.start = self._measure(x0)

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array:
        # The user's function never sees the overflowed state of a failed run.
        rows = slice(None) if alive.all() else alive
        moved = self._step(self._x[rows], u[rows])
        if moved.shape[1] != self.size:
            raise ArgumentError(f"The plant returned {moved.shape[1]} states for a state of {self.size}.")
        self._x = np.full_like(self._x, np.nan)
        self._x[rows] = moved
        self._x += disturbance
        return self._measure(self._x)


class GymEpisode(SimulatedPlant):
    """One episode. Termination counts as failure; the time limit must not cut the run short."""

    def __init__(self, plant: GymPlant, seed: int, steps: int) -> None:
        self._plant, self._left = plant, steps
        self.start = plant.reset(seed)[None]
        self.size = self.start.shape[1]

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array:
        if np.any(disturbance):
            raise ArgumentError("A GymPlant takes no disturbance here. Add it with a Gymnasium wrapper.")
        state, terminated, truncated = self._plant.advance(u[0])
        self._left -= 1
        if truncated and self._left:
            raise ArgumentError(
                f"The environment's time limit ended the episode {self._left} steps early. Use fewer steps."
            )
        return np.full_like(self.start, np.nan) if terminated else state[None]


def starts(x0: Any) -> Array:
    values = np.atleast_1d(checks.array("x0", x0))
    if values.ndim > 2 or not values.size or not np.isfinite(values).all():
        raise ArgumentError(f"x0 must be a finite state (n,) or batch (N, n), got shape {values.shape}: {x0!r:.60}.")
    return np.atleast_2d(values).copy()
