"""The surrogates as plants that a loop can be closed around."""

from typing import Any, Protocol

import numpy as np
import torch

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.errors import ArgumentError
from koetc_learn.identification.ensemble import Ensemble, MeasuredEnsemble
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
    """Steps an ensemble of one member. Its noise has the size `logged_noise`, to which the simulator's is related."""

    def __init__(self, ensemble: Ensemble, coords: Coordinates, logged_noise: Array, x0: Array) -> None:
        self._ensemble, self._coords, self._logged_noise = ensemble, coords, logged_noise
        self.size, self.start = x0.shape[1], x0
        self._state: torch.Tensor | None = None
        self._noise = torch.zeros(1, *x0.shape, dtype=torch.float64)

    def sensed(self, noise: Array) -> Array:
        self._noise = self._ensemble.coloured(torch.from_numpy(noise / self._logged_noise)[None])
        return self._noise[0].numpy()

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array:
        ensemble, coords = self._ensemble, self._coords
        if self._state is None:
            self._state = ensemble.first(torch.from_numpy(coords.at_rest(coords.deviation(self.start)))[None])
        self._state = ensemble.advance(self._state, torch.from_numpy(u - coords.input)[None], self._noise)
        if isinstance(disturbance, np.ndarray):
            self._state = ensemble.pushed(self._state, torch.from_numpy(disturbance)[None])
        return ensemble.outputs(self._state)[0].numpy() + coords.state


def surrogate_plant(
    surrogate: Surrogate | LinearSurrogate | None, coords: Coordinates, noise: Array, x0: Array
) -> SimulatedPlant:
    """The first of the linear models, or the networks' mean. `noise` is that of the log."""
    if surrogate is None:
        raise ArgumentError("This controller carries no surrogate. Pass a plant.")
    if isinstance(surrogate, LinearSurrogate):
        return SurrogatePlant(surrogate.nominal().ensemble(), coords, noise, x0)
    unit = np.ones(coords.n)
    return SurrogatePlant(MeasuredEnsemble(surrogate, coords, torch.from_numpy(unit)), coords, unit, x0)
