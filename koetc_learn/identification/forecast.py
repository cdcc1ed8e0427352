"""A model's predictions of a stretch of the log, to set beside what was measured."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.regression import rms
from koetc_learn.identification.predictors import Predictor


def predictions(model: Predictor, y: Array, u: Array, warmup: int) -> Iterator[Array]:
    """For h = 1, 2, ...: the rows from `warmup - 1 + h` on, each predicted from those up to h rows before it.

    y and u are episodes of equal length, with a row of u for each of y.
    """
    state, row = model.states(y, u)[:, warmup - 1 + model.lag :], warmup - 1 + model.lag
    if model.lag and state.size:
        yield model.outputs(state)
    while state.shape[1] > 1:
        state, row = model.advance(state[:, :-1], u[:, row:-1]), row + 1
        yield model.outputs(state)


def free_run(model: Predictor, y: Array, u: Array, warmup: int) -> Array:
    """The rows from `warmup` on, predicted from those before it."""
    row = warmup - 1 + model.lag
    states = [model.states(y[:, : row + 1], u[:, : row + 1])[:, -1]]
    for k in range(row, y.shape[1] - 1):
        states.append(model.advance(states[-1], u[:, k]))
    return model.outputs(np.stack(states, 1))[:, 1 - model.lag :]


class Forecast(NamedTuple):
    measured: Array  # (rows, n)
    predicted: Array  # (horizon, rows, n): entry [h, k] predicts row k from measurements up to row k - h - 1, or is NaN

    @classmethod
    def of(cls, model: Predictor, y: Array, u: Array, horizon: int, warmup: int) -> "Forecast":
        """Of one episode."""
        predicted = np.full((horizon, *y.shape), np.nan)
        for h, rows in zip(range(horizon), predictions(model, y[None], u[None], warmup), strict=False):
            predicted[h, warmup + h :] = rows[0]
        return cls(y, predicted)

    def fit(self, steps: int, spread: Array) -> float:
        """`1 - rms(error) / spread` of the worst output, so many steps ahead."""
        errors = (self.predicted[steps - 1] - self.measured) / spread
        return float(1 - (rms(errors[np.isfinite(errors[:, 0])])).max())
