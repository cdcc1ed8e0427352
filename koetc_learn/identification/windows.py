"""All stretches of one length in a log, compressed so that a fit takes the same time however long the log is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import Pairs

MOST_WINDOWS = 20_000  # a model of a few dozen numbers gains nothing from more
EPISODE_SHARE = 0.7
RESAMPLED_BLOCKS = 40
# White noise of this size, relative to each column's spread, is assumed on top. It keeps clean data regular.
NOISE_FLOOR = 1e-5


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
        rows = np.hstack([y.reshape(len(y), -1), u.reshape(len(u), -1)])
        rows -= weights @ rows
        rows *= np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(rows.T @ rows)
        root = np.sqrt(np.maximum(values, 0) + NOISE_FLOOR**2)[:, None] * vectors.T
        outputs, inputs = np.hsplit(root, [length * n])
        return cls(outputs.reshape(-1, length, n), inputs.reshape(len(root), -1, m), past, 1 / (weights @ weights))

    @property
    def future(self) -> int:
        return self.outputs.shape[1] - self.past

    @property
    def lead(self) -> int:
        return self.inputs.shape[1] - self.outputs.shape[1]

    def aligned(self, dead_times: Any) -> Array:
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
    return signals.reshape(len(signals), -1)


def log_volumes(regressors: Array, targets: Array) -> Array:
    """The log determinant of the residuals' covariance, when the first 0, 1, 2, ... regressors are used."""
    width = regressors.shape[1]
    triangle = np.asarray(np.linalg.qr(np.hstack([regressors, targets]), mode="r"))[:, width:]
    left = np.cumsum((triangle[:, :, None] * triangle[:, None])[::-1], 0)[::-1]
    return np.linalg.slogdet(left[: width + 1])[1]
