"""A model's predictions of a stretch of the log, to set beside what was measured."""

from typing import NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.regression import rms
from koetc_learn.identification.state_space import InnovationsModel, acting_inputs


class Forecast(NamedTuple):
    measured: Array  # (rows, n)
    predicted: Array  # (horizon, rows, n): entry [h, k] predicts row k from measurements up to row k - h - 1, or is NaN

    @classmethod
    def of(cls, model: InnovationsModel, y: Array, u: Array, horizon: int) -> "Forecast":
        """y and u are in the model's units, with a row of u for each of y. The first rows only start the filter."""
        y, u = y[max(model.dead_times) :], acting_inputs(u, model.dead_times)
        x = np.tile(model.nearest_rest() @ y[0], (len(y), 1))
        for k in range(len(y) - 1):
            x[k + 1] = model.A @ x[k] + model.B @ u[k] + model.L @ (y[k] - model.C @ x[k])
        predicted, warm = np.full((horizon, *y.shape), np.nan), min(horizon, len(y) // 4)
        for h in range(min(horizon, len(y))):
            predicted[h, h + warm :] = x[warm : len(y) - h] @ model.C.T
            x = x[:-1] @ model.A.T + u[h : len(y) - 1] @ model.B.T
        return cls(y, predicted)

    def fit(self, steps: int) -> float:
        """`1 - rms(error) ` of the worst output, in units of its spread, so many steps ahead."""
        errors = self.predicted[steps - 1] - self.measured
        return float(1 - (rms(errors[np.isfinite(errors[:, 0])])).max())
