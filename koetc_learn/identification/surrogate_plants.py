"""The surrogates as plants that a loop can be closed around."""

from typing import Any, Protocol

import numpy as np
import torch

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.errors import ArgumentError
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.surrogate import Surrogate


class SimulatedPlant(Protocol):
    """Holds a batch of plants. States are NaN for those that have failed."""

    size: int  # of the state that a disturbance acts on
    start: Array  # the measured states (N, n) at step 0

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array: ...

    def sensed(self, noise: Array) -> Array:
        """What the white `noise` (N, n) adds to this step's measurement."""
        return noise


class SurrogatePlant(SimulatedPlant):
    def __init__(self, surrogate: Surrogate, coords: Coordinates, x0: Array) -> None:
        self._model, self._coords = surrogate, coords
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

    def __init__(self, surrogate: LinearSurrogate, coords: Coordinates, noise: Array, x0: Array) -> None:
        self._model, self._coords, self._logged_noise = surrogate.nominal(), coords, noise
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


def surrogate_plant(
    surrogate: Surrogate | LinearSurrogate | None, coords: Coordinates, noise: Array, x0: Array
) -> SimulatedPlant:
    """`noise` is that of the log."""
    if surrogate is None:
        raise ArgumentError("This controller carries no surrogate. Pass a plant.")
    if isinstance(surrogate, LinearSurrogate):
        return LinearSurrogatePlant(surrogate, coords, noise, x0)
    return SurrogatePlant(surrogate, coords, x0)
