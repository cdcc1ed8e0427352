"""What the simulator closes the loop around: a function, the surrogate, or an environment."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.errors import ArgumentError
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.plants.batching import Batched
from koetc_learn.plants.gym import GymPlant


class SimulatedPlant(Protocol):
    """Holds a batch of plants. States are NaN for those that have failed."""

    size: int  # of the state that a disturbance acts on
    start: Array  # the measured states (N, n) at step 0

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array: ...

    def sensed(self, noise: Array) -> Array:
        """What the white `noise` (N, n) adds to this step's measurement."""
        return noise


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


class SurrogatePlant(SimulatedPlant):
    def __init__(self, controller: Controller, x0: Array) -> None:
        if controller.surrogate is None:
            raise ArgumentError("This controller carries no surrogate. Pass a plant.")
        self._model, self._coords = controller.surrogate, controller.coords
        self.size, self.start = x0.shape[1], x0
        self._window: Array | None = None

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array:
        coords, u = self._coords, u - self._coords.input
        window = coords.at_rest(coords.deviation(self.start)) if self._window is None else self._window
        x = self._model(torch.from_numpy(window), torch.from_numpy(u)).numpy() + disturbance
        self._window = coords.shift(window, u, x)
        return x + coords.state


class LinearSurrogatePlant(SimulatedPlant):
    """The log's noise and its disturbances are one signal in this model, so noise on the sensors brings both."""

    def __init__(self, controller: Controller, surrogate: LinearSurrogate, x0: Array) -> None:
        self._model, self._coords, self._logged_noise = surrogate.nominal(), controller.coords, controller.noise
        self.size, self.start = x0.shape[1], x0
        self._state: torch.Tensor | None = None
        self._noise = torch.zeros(1, *x0.shape, dtype=torch.float64)

    def sensed(self, noise: Array) -> Array:
        self._noise = self._model.coloured(torch.from_numpy(noise / self._logged_noise)[None])
        return self._noise[0].numpy()

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array:
        model, coords = self._model, self._coords
        state = model.first(torch.from_numpy(coords.deviation(self.start))) if self._state is None else self._state
        self._state = model.advance(state, torch.from_numpy(u - coords.input)[None], self._noise)
        if isinstance(disturbance, np.ndarray):
            self._state = self._state + model.first(torch.from_numpy(disturbance))
        return model.outputs(self._state)[0].numpy() + coords.state


def surrogate_plant(controller: Controller, x0: Array) -> SimulatedPlant:
    if isinstance(controller.surrogate, LinearSurrogate):
        return LinearSurrogatePlant(controller, controller.surrogate, x0)
    return SurrogatePlant(controller, x0)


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
