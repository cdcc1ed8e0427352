"""State-space models of rising order for one log, and whether its columns need one."""

from dataclasses import replace
from functools import partial

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.data.diagnostics import hidden_states
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.pairs import Pairs, Samples, stride, thinned
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics
from koetc_learn.errors import DataError
from koetc_learn.identify.prediction_error import Fit, PredictionError
from koetc_learn.identify.subspace import EPISODE_SHARE, LONGEST_DEAD_TIME, Arx, Windows, scan_dead_times, window_room
from koetc_learn.models.edmd import linear_fit
from koetc_learn.models.state_space import InnovationsModel, kalman

# In samples. A log is thinned as far as it keeps this pace, the loop this time constant, and the log this length.
USUAL_PACE, USUAL_TIME_CONSTANT, FEWEST_THINNED = 12, 20, 500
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

# A residual that noise on the measurements explains in full still counts as a disturbance with this share.
LEAST_DISTURBANCE = 0.01

PLAIN_DEAD_TIME = 5  # samples at the usual pace. The scan can take a gentle start for a shorter one


class Identification:
    """A fast log is fitted at a slower rate, so that windows and horizons span the same time. Models are for the log's.

    Args:
        time_constant: of the loop, in samples, if it is known.
        dead_times: are kept, if they are given.
    """

    def __init__(
        self,
        pairs: Pairs,
        scales: tuple[Array, Array],
        time_constant: float = np.inf,
        dead_times: tuple[int, ...] | None = None,
    ) -> None:
        self.n, self.m = n, m = len(scales[0]), len(scales[1])
        most = min(time_constant / USUAL_TIME_CONSTANT, len(pairs) / FEWEST_THINNED)
        self.logged, self.stride = pairs, stride(pairs, USUAL_PACE, LONGEST_WINDOW, most)
        if self.stride > 1:
            lags = min(LONGEST_WINDOW // 3, WINDOW_NUMBERS // (n + m))
            self._noise = Arx(Windows.of(pairs, scales, lags, 1, 0), (0,) * m, LEAST_LAGS).covariance
        pairs = thinned(pairs, self.stride, smooth=True)
        self.as_fitted: dict[int, InnovationsModel] = {}  # by order, at the slower rate
        room = window_room(pairs)
        if min(room, WINDOW_SHARE * len(pairs)) < SHORTEST_WINDOW:
            raise DataError(
                f"Too few samples for an observer: it needs at least {SHORTEST_WINDOW / WINDOW_SHARE:.0f}, in episodes "
                f"of {SHORTEST_WINDOW / EPISODE_SHARE:.0f} or more, and the data have {len(pairs)} in "
                f"{len(pairs.spans)}. Log longer."
            )
        self.pinned = dead_times is not None
        self.dead_times = (
            scan_dead_times(pairs, scales, LONGEST_DEAD_TIME // self.stride)
            if dead_times is None
            else tuple(round(dead_time / self.stride) for dead_time in dead_times)
        )
        # The scan finds where a weak effect lies only roughly, so the fit may lengthen a dead time.
        longest = max(self.dead_times, default=0)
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
            fit = self.criterion.refined(self.arx.reduced(order).with_stable_predictor(), self.pinned)
            self.as_fitted[order] = fit.model.with_stable_predictor(LEAST_SENSOR_NOISE)
            return fit._replace(model=self.for_the_log(fit.model))
        except (np.linalg.LinAlgError, ValueError):
            return None

    def for_the_log(self, model: InnovationsModel) -> InnovationsModel:
        """From a model at the rate of the fit."""
        model = model if self.stride == 1 else model.faster(self.stride, self._noise)
        return model.with_stable_predictor(LEAST_SENSOR_NOISE)

    def resampled(self, order: int, seed: int) -> InnovationsModel | None:
        """The model as another run of the same experiment might have given it."""
        return self._fitted_again(order, self._cut(self.pairs, seed=seed))

    def refitted(self, order: int, before: int) -> InnovationsModel | None:
        """The model as the rows up to `before` alone give it."""
        pairs = Pairs(self.logged.data, self.logged.coords, np.minimum(self.logged.spans, before - 1))
        return self._fitted_again(order, self._cut(thinned(pairs, self.stride, smooth=True)))

    def _fitted_again(self, order: int, windows: Windows) -> InnovationsModel | None:
        try:
            criterion = PredictionError(windows, Arx(windows, self.dead_times, LEAST_LAGS))
            return self.for_the_log(criterion.refined(self.as_fitted[order], self.pinned).model)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def fits(self, also: int | None = None, lowest: int = 1) -> list[Fit]:
        """Until more states stop helping, and for the order `also`."""
        found: list[Fit] = []
        for order in range(max(self.n - 2, lowest), min(max(2 * self.n + 5, lowest), self.highest_order) + 1):
            found += filter(None, [self.fit(order)])
            losses = [fit.loss for fit in found]
            if order >= self.n + 2 and len(found) > 2 and min(losses[-2:]) > min(losses[:-2]) - LEAST_GAIN:
                break
        if also is not None and all(fit.model.order != also for fit in found):
            found += filter(None, [self.fit(also)])
        return sorted(found, key=lambda fit: fit.model.order)


def measured_state_model(samples: Samples, statistics: Statistics, scales: tuple[Array, Array]) -> InnovationsModel:
    """Its state is the window of delays, in the units `scales`."""
    coords, (outputs, inputs) = statistics.coords, scales
    size = coords.spread(outputs, inputs)
    A, B = linear_fit(samples, statistics, LinearisationPrior.of(samples, statistics))
    change = statistics.window_scale / size
    A, B = A * change[:, None] / change, B * change[:, None] * inputs / statistics.input_scale

    residuals = samples.next / size - samples.now / size @ A.T - samples.input / inputs @ B.T
    weights = statistics.weights(samples) ** 2
    covariance = (residuals.T * weights) @ residuals / weights.sum()
    noise = np.diag((statistics.window_noise / size) ** 2)
    from_noise = np.trace(noise + A @ noise @ A.T) / max(np.trace(covariance), 1e-300)
    C, sensor = np.eye(coords.n, coords.size), noise[: coords.n, : coords.n] + LEAST_SENSOR_NOISE**2 * np.eye(coords.n)
    _, L, innovations = kalman(A, C, covariance * max(1 - from_noise, LEAST_DISTURBANCE), sensor, 0 * C.T)
    return InnovationsModel(A, B, C, L, innovations, (0,) * coords.m)


def signs_of_missing_state(pairs: Pairs) -> list[str]:
    """The reasons to think that the window of `pairs` is not a state."""
    coords, samples, every = pairs.coords, pairs.sample(SAMPLE_LIMIT), stride(pairs)
    scales = samples.now[:, : coords.n].std(0) + 1e-300, samples.input.std(0) + 1e-300
    dead_times = scan_dead_times(thinned(Pairs(pairs.data, replace(coords, delays=0)), every), scales)
    signs = [
        f"{name!r} acts only after about {every * dead_time} samples"
        for name, dead_time in zip(coords.input_names, dead_times, strict=True)
        if every * dead_time >= coords.delays + PLAIN_DEAD_TIME * every
    ]
    if not coords.delays and (names := hidden_states(pairs)):
        signs.insert(0, f"past samples predict {', '.join(map(repr, names))} far better than the present one does")
    return signs


def state_warnings(pairs: Pairs) -> list[str]:
    if not (signs := signs_of_missing_state(pairs)):
        return []
    return [
        f"The logged columns are not a state of the plant: {', and '.join(signs)}. The controller may well fail. "
        'Use observer="auto" in place of delays, or log the missing states.'
    ]
