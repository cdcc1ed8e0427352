"""A model's predictions of a stretch of the log, to set beside what was measured."""

from typing import NamedTuple

import numpy as np
import torch

from koetc_learn._support.checks import Array
from koetc_learn.data.regression import rms
from koetc_learn.identification.ensemble import Filtering


class Forecast(NamedTuple):
    measured: Array  # (rows, n)
    predicted: Array  # (horizon, rows, n): entry [h, k] predicts row k from measurements up to row k - h - 1, or is NaN

    @classmethod
    @torch.no_grad()
    def of(cls, model: Filtering, y: Array, u: Array, horizon: int, warm: int) -> "Forecast":
        """y and u are deviations, with a row of u for each of y. The first `warm` rows only start the filter."""
        outputs, inputs = torch.from_numpy(y)[None], torch.from_numpy(u)[None]
        states = [model.first(outputs[:, :1])]
        for k in range(len(y) - 1):
            states.append(model.advance(states[-1], inputs[:, [k]], model.innovation(states[-1], outputs[:, [k]])))
        x, predicted = torch.cat(states[warm:], 1), np.full((horizon, *y.shape), np.nan)
        for h in range(min(horizon, len(y) - warm)):
            predicted[h, warm + h :] = model.outputs(x)[0].numpy()
            x = model.advance(x[:, :-1], inputs[:, warm + h : -1], 0 * outputs[:, warm + h : -1])
        return cls(y, predicted)

    def fit(self, steps: int, spread: Array) -> float:
        """`1 - rms(error) / spread` of the worst output, so many steps ahead."""
        errors = (self.predicted[steps - 1] - self.measured) / spread
        return float(1 - (rms(errors[np.isfinite(errors[:, 0])])).max())
