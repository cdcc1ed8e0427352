"""Models of rising order for one log. The choice among them is made by how they control, in `designing`."""

from functools import partial

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import Pairs
from koetc_learn.errors import DataError
from koetc_learn.identification.dead_time import scan_dead_times
from koetc_learn.identification.prediction_error import Fit, PredictionError
from koetc_learn.identification.state_space import InnovationsModel
from koetc_learn.identification.subspace import Arx
from koetc_learn.identification.windows import EPISODE_SHARE, Windows, window_room

WINDOW_NUMBERS = 400  # the most values in a window; the fit's work grows with the square
LONGEST_WINDOW = 150
WINDOW_SHARE = 1 / 8  # of the log, so that a short one still holds many different windows
FUTURE_SHARE = 0.4  # of a window; the rest is the past, from which the state is estimated
SHORTEST_WINDOW = 6
HIGHEST_ORDER = 20  # no log determines more states, and the work grows with the fourth power
LEAST_LAGS = 10  # of the ARX model, even on clean data, to leave room for the orders that are tried
SAMPLES_PER_PARAMETER = 5
# Of each output's spread. On clean data a filter would otherwise differentiate without restraint.
LEAST_SENSOR_NOISE = 1e-3
LEAST_GAIN = 0.02  # in the log of the error. Two orders in a row that gain less end the search


class Identification:
    def __init__(self, pairs: Pairs, scales: tuple[Array, Array]) -> None:
        self.n, self.m = n, m = len(scales[0]), len(scales[1])
        room = window_room(pairs)
        if min(room, WINDOW_SHARE * len(pairs)) < SHORTEST_WINDOW:
            raise DataError(
                f"Too few samples for an observer: it needs at least {SHORTEST_WINDOW / WINDOW_SHARE:.0f}, in episodes "
                f"of {SHORTEST_WINDOW / EPISODE_SHARE:.0f} or more, and the data have {len(pairs)} in "
                f"{len(pairs.spans)}. Log longer."
            )
        self.dead_times = scan_dead_times(pairs, scales)
        # The scan finds where a weak effect lies only roughly, so the fit may lengthen a dead time.
        longest = max(self.dead_times)
        lead = min(int(1.2 * longest) + 14, (room + longest) // 2, room - 4) if longest else 0
        self.dead_times = tuple(min(dead_time, max(lead - 1, 0)) for dead_time in self.dead_times)
        length = int(min(max(WINDOW_NUMBERS / (n + m), 12), LONGEST_WINDOW, WINDOW_SHARE * len(pairs), room - lead))
        future = max(int(FUTURE_SHARE * length), 2)
        self._cut = partial(Windows.of, scales=scales, past=length - future, future=future, lead=lead)
        self.pairs, self.windows = pairs, self._cut(pairs)
        self.arx = Arx(self.windows, self.dead_times, LEAST_LAGS)
        self.criterion = PredictionError(self.windows, self.arx)

    @property
    def highest_order(self) -> int:
        """That the data can carry."""
        by_samples = self.windows.count * self.n // (SAMPLES_PER_PARAMETER * (self.m + 2 * self.n))
        return int(min(self.arx.lags * self.n, by_samples, max(HIGHEST_ORDER, 2 * self.n)))

    def fit(self, order: int) -> Fit | None:
        """None if the order is so far beyond the plant's that the equations are singular."""
        try:
            return _finished(self.criterion.refined(self.arx.reduced(order).with_stable_predictor()))
        except (np.linalg.LinAlgError, ValueError):
            return None

    def resampled(self, model: InnovationsModel, seed: int) -> InnovationsModel | None:
        """The model as another run of the same experiment might have given it."""
        return self._fitted_again(model, self._cut(self.pairs, seed=seed))

    def refitted(self, model: InnovationsModel, before: int) -> InnovationsModel | None:
        """The model as the rows up to `before` alone give it."""
        pairs = Pairs(self.pairs.data, self.pairs.coords, np.minimum(self.pairs.spans, before - 1))
        return self._fitted_again(model, self._cut(pairs))

    def _fitted_again(self, model: InnovationsModel, windows: Windows) -> InnovationsModel | None:
        try:
            criterion = PredictionError(windows, Arx(windows, self.dead_times, LEAST_LAGS))
            return _finished(criterion.refined(model)).model
        except (np.linalg.LinAlgError, ValueError):
            return None

    def fits(self, also: int | None = None) -> list[Fit]:
        """Until more states stop helping, and for the order `also`."""
        found: list[Fit] = []
        for order in range(max(self.n - 2, 1), min(2 * self.n + 5, self.highest_order) + 1):
            found += filter(None, [self.fit(order)])
            losses = [fit.loss for fit in found]
            if order >= self.n + 2 and len(found) > 2 and min(losses[-2:]) > min(losses[:-2]) - LEAST_GAIN:
                break
        if also is not None and all(fit.model.order != also for fit in found):
            found += filter(None, [self.fit(also)])
        return sorted(found, key=lambda fit: fit.model.order)


def _finished(fit: Fit) -> Fit:
    return fit._replace(model=fit.model.with_stable_predictor(LEAST_SENSOR_NOISE))
