"""What the simulator closes the loop around, a function or an environment, and where it starts and is pushed to."""

from collections.abc import Callable
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.designing.pushes import drawn_pushes, mean_interval
from koetc_learn.errors import ArgumentError
from koetc_learn.identification.surrogate_plants import SimulatedPlant
from koetc_learn.plants.batching import Batched
from koetc_learn.plants.gym import GymPlant
from koetc_learn.plants.plant import Plant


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
            raise ArgumentError("A GymPlant takes no disturbance or push here. Add it with a Gymnasium wrapper.")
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


def jumps(
    pushes: Any, size: Any, plant: Any, controller: Controller, shape: tuple[int, int, int], seed: int
) -> Array | None:
    """(runs, steps, states), from those arguments of `simulate`."""
    if pushes is None or np.ndim(pushes):
        if size is not None:
            raise ArgumentError('push_size is that of random pushes. Add pushes="auto", or their mean interval.')
        if pushes is None:
            return None
        if (rows := checks.array("pushes", pushes)).shape not in (shape, shape[1:]) or not np.isfinite(rows).all():
            raise ArgumentError(f"pushes must be finite, with shape {shape[1:]} or {shape}; got {rows.shape}.")
        return np.broadcast_to(rows, shape)
    if size is None:
        size = plant.box if isinstance(plant, Plant) else np.ptp(controller.state_range, axis=0) / 2
        if len(size) != shape[2]:
            raise ArgumentError(f"The plant has {shape[2]} states, and not all are logged. Give push_size for each.")
    interval, rng = mean_interval(pushes, controller.alpha), np.random.default_rng(seed).spawn(6)[5]
    return drawn_pushes(interval, checks.vector("push_size", size, shape[2]), shape[:2], rng)
