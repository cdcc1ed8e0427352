"""Running a model along a log and on from it. All arrays are deviations, and episodes are (episodes, rows, columns)."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import torch

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.identification.linear_surrogate import LinearSurrogate


class Predictor(Protocol):
    lag: ClassVar[int]  # the state of row k has seen the rows up to k - lag

    @property
    def A(self) -> Array:
        """Of the leading entries of the state."""

    def states(self, y: Array, u: Array) -> Array:
        """One for each row. The plant is taken to have rested before the first."""

    def advance(self, state: Array, u: Array) -> Array:
        """Without a measurement."""

    def outputs(self, state: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class LiftedPredictor:
    """`z+ = A z + B u`. A prediction is not lifted again, since a controller's is not."""

    lag: ClassVar[int] = 0
    coords: Coordinates
    lift: Lift
    A: Array
    B: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "_readout", self.lift.readout(self.coords.n))

    @torch.no_grad()
    def states(self, y: Array, u: Array) -> Array:
        rows, lags = np.arange(y.shape[1]), range(self.coords.delays + 1)
        past = [y[:, np.maximum(rows - lag, 0)] for lag in lags]
        past += [u[:, np.maximum(rows - lag, 0)] * (rows >= lag)[:, None] for lag in lags[1:]]
        return self.lift(torch.from_numpy(np.concatenate(past, -1))).numpy()

    def advance(self, state: Array, u: Array) -> Array:
        return state @ self.A.T + u @ self.B.T

    def outputs(self, state: Array) -> Array:
        return state @ self._readout  # type: ignore[attr-defined]


class CorePredictor:
    """The first member of an ensemble of state-space models, with its Kalman filter and any maps."""

    lag: ClassVar[int] = 1

    def __init__(self, cores: LinearSurrogate) -> None:
        self._model, self._n = cores.nominal().ensemble(), cores.noise.shape[-1]
        self.A = cores.models()[0].A

    @torch.no_grad()
    def states(self, y: Array, u: Array) -> Array:
        model, (outputs, inputs) = self._model, (torch.tensor(part)[None].unbind(2) for part in (y, u))
        states = [model.first(outputs[0])]
        for seen, applied in zip(outputs[:-1], inputs, strict=False):
            states.append(model.advance(states[-1], applied, model.innovation(states[-1], seen)))
        return torch.stack(states, 2)[0].numpy()

    def advance(self, state: Array, u: Array) -> Array:
        batch = _batch(state)
        return (
            self._model.advance(batch, _batch(u), batch.new_zeros(1, batch.shape[1], self._n))
            .numpy()
            .reshape(state.shape)
        )

    def outputs(self, state: Array) -> Array:
        return self._model.outputs(_batch(state)).numpy().reshape(*state.shape[:-1], -1)


def _batch(rows: Array) -> torch.Tensor:
    return torch.tensor(rows.reshape(1, -1, rows.shape[-1]))
