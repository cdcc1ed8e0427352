"""How well the observer's model predicts the end of the log."""

from typing import NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.designing.estimation import Estimation
from koetc_learn.identification.estimates import stretches
from koetc_learn.identification.forecast import Forecast
from koetc_learn.identification.predictors import CorePredictor

HELD_OUT = 0.2  # of the log, at its end
MOST_ROWS, MOST_VALUES = 5000, 1_000_000  # the filter runs row by row, and each row has a prediction for each horizon
SHOWN_STRETCHES = 5
MEASURED_HORIZON = 10  # steps, where the columns are the state


class Check(NamedTuple):
    forecast: Forecast  # in the user's units
    one_step: float
    many_steps: float
    held_out: bool
    kind: str  # of the model

    def describe(self) -> str:
        how = "fitted again without it" if self.held_out else "which was fitted to it too"
        return (
            f"On the end of the log the {self.kind} model, {how}, explains {self.one_step:.1%} of the worst output's "
            f"spread one step ahead, and {self.many_steps:.1%} at {len(self.forecast.predicted)} steps."
        )


def checked(found: Estimation) -> Check | None:
    """A linear model is fitted again without the end, where that can be done."""
    (data, coords), models, model = (found.logged.data, found.logged.coords), found.models, found.choice.model
    cut, identification = len(data.state_rows) - int(HELD_OUT * len(data.state_rows)), models.identification
    refitted = identification.refitted(model.order, cut) if identification and not models.maps else None
    horizon = _horizon(found)
    # The longest piece of an episode after the cut. Inputs before it may be used, since they are only given.
    starts, stops, late = data.bounds[:-1], data.bounds[1:], max((refitted or model).dead_times)
    episode = int(np.argmax(stops - np.maximum(starts, cut)))
    first = max(starts[episode], cut - late)
    rows = slice(first, min(stops[episode], first + late + min(MOST_ROWS, MOST_VALUES // horizon)))
    y, u = data.state_rows[rows] - coords.state, data.input_rows[rows] - coords.input
    if (horizon := min(horizon, (len(y) - late) // 4)) < 2:
        return None
    forecast = Forecast.of(CorePredictor(models.surrogate([refitted or model])), y, u, horizon, late + horizon)
    fits = (max(forecast.fit(steps, models.scales[0]), 0) for steps in (1, horizon))
    in_units = Forecast._make(part + coords.state for part in forecast)
    return Check(in_units, next(fits), next(fits), refitted is not None, "nonlinear" if models.maps else "linear")


def far_predictions(found: Estimation) -> tuple[Array, Array]:
    """Rows from all over the log, and what the model predicted for them at its longest horizon. Both are deviations."""
    (data, coords), model = (found.logged.data, found.logged.coords), found.models.surrogate([found.choice.model])
    horizon, measured, predicted = _horizon(found), [], []
    for x, u in stretches(data, MOST_ROWS // SHOWN_STRETCHES, MOST_ROWS):
        if (steps := min(horizon, (len(u) - found.dead_time) // 4)) > 0:
            y, warm = x[:-1] - coords.state, found.dead_time + steps
            predicted.append(Forecast.of(CorePredictor(model), y, u - coords.input, steps, warm).predicted[-1])
            measured.append(y)
    return np.vstack(measured), np.vstack(predicted)


def _horizon(found: Estimation) -> int:
    identification = found.models.identification
    return identification.stride * (identification.criterion.horizons[-1] + 1) if identification else MEASURED_HORIZON
