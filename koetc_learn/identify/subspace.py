"""Predictor-based subspace identification: windows of a log, dead times, a long ARX fit, then an SVD."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import regress, spectral_radius
from koetc_learn.models.state_space import InnovationsModel

MOST_WINDOWS = 20_000  # a model of a few dozen numbers gains nothing from more
EPISODE_SHARE = 0.7
RESAMPLED_BLOCKS = 40
# White noise of this size, relative to each column's spread, is assumed on top. It keeps clean data regular.
NOISE_FLOOR = 1e-5

LONGEST_DEAD_TIME = 250  # samples. Beyond this, the loop is sampled far faster than it can act
OUTPUT_LAGS = 20  # enough to whiten the noise, so that feedback does not pass for an early effect
# The input enters as its sums over so many lags. Few coefficients find a weak effect that a coefficient for each lag
# would lose in the noise, and cannot extrapolate a smooth input to feign a dead time.
WIDTHS = (1, 3, 8, 20)
# In twice the log likelihood, per output: what chance does not gain at any of a few hundred dead times, and by how
# much a longer dead time must beat a shorter.
SIGNIFICANT, BETTER = 25.0, 4.0

SAMPLES_PER_COEFFICIENT = 5  # the fewest with which the ARX fit's residuals still resemble the noise


@dataclass(frozen=True, eq=False)
class Windows:
    """Rows with the same weighted covariance as the log's windows, so least squares gives the same on both.

    The mean is taken out, which gives every fit a free offset. Columns are in units of their spread.
    """

    outputs: Array  # (rows, past + future, n)
    inputs: Array  # (rows, lead + past + future, m): they begin earlier, to leave room for a dead time
    past: int
    count: float  # the number of equally weighted windows that would be worth as much

    @classmethod
    def of(
        cls, pairs: Pairs, scales: tuple[Array, Array], past: int, future: int, lead: int, seed: int | None = None
    ) -> "Windows":
        """The windows within the spans of `pairs`.

        With a `seed`, blocks of time get random weights, as if the experiment had been run again.
        """
        length, (n, m) = past + future, map(len, scales)
        starts = pairs.ahead(lead + length - 1).rows(MOST_WINDOWS)[:, None]
        y = (pairs.data.state_rows[starts + lead + np.arange(length)] - pairs.coords.state) / scales[0]
        u = pairs.inputs(starts + np.arange(lead + length)) / scales[1]
        # A linear fit of a nonlinear log is off at any one point, so windows near the operating point count most.
        # Only their past may decide that: choosing by the future would bias the fit.
        distance = np.square(y[:, :past]).mean((1, 2))
        weights = 1 / (1 + distance / (np.median(distance) + 1e-300)) ** 2
        if seed is not None:
            weights *= block_weights(len(weights), seed)
        weights /= weights.sum()
        rows = np.hstack([y.reshape(len(y), -1), flat(u)])
        rows -= weights @ rows
        rows *= np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(rows.T @ rows)
        root = np.sqrt(np.maximum(values, 0) + NOISE_FLOOR**2)[:, None] * vectors.T
        outputs, inputs = np.hsplit(root, [length * n])
        return cls(
            outputs.reshape(-1, length, n), inputs.reshape(len(root), lead + length, m), past, 1 / (weights @ weights)
        )

    @property
    def future(self) -> int:
        return self.outputs.shape[1] - self.past

    @property
    def lead(self) -> int:
        return self.inputs.shape[1] - self.outputs.shape[1]

    def aligned(self, dead_times: Iterable[float]) -> Array:
        """(rows, past + future, n + m): each output beside the input that acts then. Fractions are interpolated."""
        length, columns = self.outputs.shape[1], [self.outputs]
        for column, dead_time in enumerate(dead_times):
            whole, fraction = divmod(dead_time, 1)
            start, u = self.lead - int(whole), self.inputs[:, :, column, None]
            columns.append(u[:, start : start + length])
            if fraction:
                columns[-1] = (1 - fraction) * columns[-1] + fraction * u[:, start - 1 : start - 1 + length]
        return np.concatenate(columns, 2)


def block_weights(rows: int, seed: int) -> Array:
    """Random weights for blocks of time: a resample of the log."""
    return np.random.default_rng(seed).exponential(size=RESAMPLED_BLOCKS)[np.arange(rows) * RESAMPLED_BLOCKS // rows]


def window_room(pairs: Pairs) -> int:
    """The most samples that a window may take. Half of all samples lie in episodes that hold it many times."""
    lengths = np.diff(pairs.spans)[:, 0] + 1
    return int(EPISODE_SHARE * np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf"))


def flat(signals: Array) -> Array:
    """(rows, steps, columns) -> (rows, steps * columns)."""
    return signals.reshape(len(signals), signals.shape[1] * signals.shape[2])


def log_volumes(regressors: Array, targets: Array) -> Array:
    """The log determinant of the residuals' covariance, when the first 0, 1, 2, ... regressors are used."""
    width = regressors.shape[1]
    triangle = np.asarray(np.linalg.qr(np.hstack([regressors, targets]), mode="r"))[:, width:]
    left = np.cumsum((triangle[:, :, None] * triangle[:, None])[::-1], 0)[::-1]
    return np.linalg.slogdet(left[: width + 1])[1]


def scan_dead_times(pairs: Pairs, scales: tuple[Array, Array], longest: int = LONGEST_DEAD_TIME) -> tuple[int, ...]:
    """For each input, the delay with which it adds most to a prediction from the outputs and the other inputs."""
    (n, m), room = map(len, scales), window_room(pairs)
    lags = min(OUTPUT_LAGS, room // 3)
    longest = min(longest, room - lags, len(pairs) // (10 * m) if m else 0)
    if lags < 2 or longest < 1:
        return (0,) * m
    windows, widths = Windows.of(pairs, scales, lags, 1, longest), np.unique(np.minimum(WIDTHS, lags))
    # Entry [:, d, j] is the sum of input j's d newest lags.
    sums = np.pad(windows.inputs[:, -2::-1].cumsum(1), ((0, 0), (1, 0), (0, 0)))
    dead_times = []
    for column in range(m):
        known = np.hstack([flat(windows.outputs[:, :-1]), flat(np.delete(sums[:, 1:], column, 2))])
        y, own = np.hsplit(regress(known, np.hstack([windows.outputs[:, -1], sums[:, :, column]]))[1], [n])
        volumes = np.array([log_volumes(own[:, d + widths] - own[:, [d]], y) for d in range(longest + 1)])
        gains = (volumes[:, 0] - volumes[:, -1]) * max(windows.count - known.shape[1], 1) / n
        dead_times.append(int(np.argmax(gains > gains.max() - BETTER)) if gains.max() > SIGNIFICANT else 0)
    return tuple(dead_times)


class Arx:
    """`y[k] = sum over the last lags of [y, u] @ coefficients + v`, with the lags that Akaike's criterion asks for."""

    def __init__(self, windows: Windows, dead_times: tuple[int, ...], least_lags: int) -> None:
        self.signals, self.dead_times, self.now = windows.aligned(dead_times), dead_times, windows.past
        self.n, width = windows.outputs.shape[2], self.signals.shape[2]
        most = int(np.clip(windows.count // (SAMPLES_PER_COEFFICIENT * width), 1, self.now))
        newest_first = flat(self.signals[:, self.now - most : self.now][:, ::-1])
        loss = log_volumes(newest_first, windows.outputs[:, self.now])[::width]
        used = width * np.arange(most + 1)
        criterion = loss + 2 * self.n * used / np.maximum(windows.count - used, 1)
        self.lags = min(max(int(criterion.argmin()), least_lags), most)
        self.coefficients, residuals = regress(self.history(self.now), windows.outputs[:, self.now])
        self.covariance = residuals.T @ residuals

    def history(self, step: int) -> Array:
        return flat(self.signals[:, step - self.lags : step])

    def innovations(self, steps: int) -> Array:
        """(rows, steps * n): what could not be predicted of each of the next outputs."""
        ahead = range(self.now, self.now + steps)
        return np.hstack([self.signals[:, k, : self.n] - self.history(k) @ self.coefficients for k in ahead])

    @cached_property
    def _companion(self) -> Array:
        own = self.coefficients.reshape(self.lags, -1, self.n)[:, : self.n].reshape(-1, self.n)
        return np.vstack([np.eye(len(own))[self.n :], own.T])

    def growth(self) -> float:
        """The modulus of the largest pole."""
        return spectral_radius(self._companion)

    def noise_ahead(self, steps: int) -> Array:
        """(steps, n, n): the covariance of the error 1, 2, ... steps ahead, under given inputs."""
        responses = [np.eye(len(self._companion))[:, -self.n :]]
        for _ in range(steps - 1):
            responses.append(self._companion @ responses[-1])
        impulse = np.array(responses)[:, -self.n :]
        return np.cumsum(impulse @ self.covariance @ impulse.mT, 0)

    def reduced(self, order: int) -> InnovationsModel:
        """The model whose state holds what the past says most about the future, in units of the noise."""
        width, whitened = self.signals.shape[2], self.coefficients @ whitening(self.covariance)
        # The part that today's past plays in the predictions 0, 1, 2, ... steps from now.
        later = [
            np.vstack([np.zeros((k * width, self.n)), whitened[: len(whitened) - k * width]]) for k in range(self.lags)
        ]
        _, sizes, directions = np.linalg.svd(self.history(self.now) @ np.hstack(later), full_matrices=False)
        to_state = np.hstack(later) @ directions[:order].T / sizes[:order]
        x, following = self.history(self.now) @ to_state, self.history(self.now + 1) @ to_state
        y, u = np.hsplit(self.signals[:, self.now], [self.n])
        C, v = regress(x, y)
        A, B, L = np.hsplit(regress(np.hstack([x, u, v]), following)[0].T, [order, order + u.shape[1]])
        return InnovationsModel(A, B, C.T, L, v.T @ v, self.dead_times)


def whitening(covariance: Array) -> Array:
    """W (..., n, n) such that rows with this covariance, times W, have the identity's."""
    return np.linalg.inv(np.linalg.cholesky(covariance)).mT
