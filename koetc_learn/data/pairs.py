"""Snapshot pairs, cut from episodes on demand so that a long log is never copied whole, at its own or a slower rate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from koetc_learn._support.aliases import Array, Flags, Indices
from koetc_learn._support.arrays import join
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import DataError

CHUNK = 8192  # pairs: enough to keep the arithmetic busy, and a few megabytes when lifted
HELD_OUT_EVERY = 5
# A long episode is cut into blocks, so that the held-out ones fall in different phases of an experiment. They are
# no shorter than this, if the log allows, or too little would be left of them for predicting several steps.
BLOCKS, SHORTEST_BLOCK = 25, 50

PACE_SHARE = 0.3  # of a column's spread
USUAL_PACE, SHORTEST_EPISODE = 6, 20  # samples, for the checks of a log
PACE_SAMPLES = 2000
LAGS = np.unique(np.geomspace(1, 10_000, 60).round().astype(int))


class Samples(NamedTuple):
    """Windows (N, d), inputs (N, m) and the windows that followed (N, d), all as deviations."""

    now: Array
    input: Array
    next: Array
    # Stand-ins for `now` and `input` that do not share their noise; see `instrumented`.
    instruments: tuple[Array, Array] | None = None


class Pairs:
    """The transitions that start in the row ranges `spans`; by default, all of them."""

    def __init__(
        self,
        data: Trajectories,
        coords: Coordinates,
        spans: Indices | None = None,
        predictor: tuple[Array, Array] | None = None,
    ) -> None:
        if spans is None:
            spans = np.column_stack([data.bounds[:-1] + coords.delays, data.bounds[1:] - 1])
            if (spans[:, 1] <= spans[:, 0]).all():
                raise DataError(
                    f"Too few samples: delays={coords.delays} needs an episode of at least {coords.delays + 2} "
                    "rows. Log longer episodes or use fewer delays."
                )
        self.data, self.coords, self._predictor = data, coords, predictor
        self.spans = spans[spans[:, 1] > spans[:, 0]]
        self._counts = np.cumsum([0, *(self.spans[:, 1] - self.spans[:, 0])])

    def __len__(self) -> int:
        return int(self._counts[-1])

    def rows(self, most: int) -> Indices:
        """The rows of at most `most` pairs, in order and spread over the whole log."""
        if len(self) <= most:
            return self._rows(np.arange(len(self)))
        # One from each stretch, at random: a fixed stride could lock onto the episodes' length.
        edges = np.linspace(0, len(self), most + 1).astype(np.int64)
        return self._rows(np.random.default_rng(0).integers(edges[:-1], edges[1:]))

    def sample(self, most: int) -> Samples:
        return self.at(self.rows(most))

    def chunks(self, size: int = CHUNK) -> Iterator[Samples]:
        for start in range(0, len(self), size):
            yield self.at(self._rows(np.arange(start, min(start + size, len(self)))))

    def at(self, rows: Indices) -> Samples:
        samples = Samples(self.windows(rows), self.inputs(rows), self.windows(rows + 1))
        if self._predictor is None:
            return samples
        prediction, feedthrough = self._predictor
        surprise = samples.now - np.hstack([self.windows(rows - 1), self.inputs(rows - 1)]) @ prediction
        surprise[self._begins_episode(rows)] = 0
        return samples._replace(instruments=(samples.now - surprise, samples.input - surprise @ feedthrough))

    def windows(self, rows: Indices) -> Array:
        lags = range(self.coords.delays + 1)
        states = [self.data.state_rows.take(rows - lag, 0) - self.coords.state for lag in lags]
        return join(states + [self.inputs(rows - lag) for lag in lags[1:]])

    def episode_starts(self) -> Array:
        """The first window of every episode that begins in these spans."""
        starts = self.spans[:, 0]
        return self.windows(starts[self._begins_episode(starts)])

    def ahead(self, steps: int) -> "Pairs":
        """Those pairs from which the log goes on for `steps` steps."""
        return self._within(self.spans - np.array([0, steps - 1]))

    def split(self) -> tuple["Pairs", "Pairs"]:
        """Hold out every fifth episode; a long episode counts as several blocks of time."""
        longest = max(len(self) // BLOCKS, min(len(self) // HELD_OUT_EVERY, SHORTEST_BLOCK), 1)
        pieces = []
        for start, stop in self.spans:
            edges = np.linspace(start, stop, max((stop - start) // longest, 1) + 1).astype(np.int64)
            # Neighbouring blocks must not share a transition through their delays.
            edges_with_gap = np.r_[edges[:1], edges[1:-1] + self.coords.delays]
            pieces.append(np.column_stack([edges_with_gap, edges[1:]]))
        spans = np.vstack(pieces)
        # Of fewer than five, the last.
        held = np.arange(len(spans)) % HELD_OUT_EVERY == np.clip(len(spans) - 1, 1, HELD_OUT_EVERY - 1)
        return self._within(spans[~held]), self._within(spans[held])

    def _within(self, spans: Indices) -> "Pairs":
        return Pairs(self.data, self.coords, spans, self._predictor)

    def _begins_episode(self, rows: Indices) -> Flags:
        return np.isin(rows - self.coords.delays, self.data.bounds)

    def _rows(self, indices: Indices) -> Indices:
        span = np.searchsorted(self._counts, indices, side="right") - 1
        return self.spans[span, 0] + indices - self._counts[span]

    def inputs(self, rows: Indices) -> Array:
        return self.data.input_rows.take(rows, 0) - self.coords.input


def pace(pairs: Pairs) -> float:
    """The samples in which the fastest state moves by PACE_SHARE of its spread, beyond its noise."""
    states, moved = pairs.data.state_rows, []
    needed = PACE_SHARE**2 * states[pairs.rows(PACE_SAMPLES)].var(0) + 1e-300
    for lag in LAGS:
        if 2 * len(room := pairs.ahead(lag)) < len(pairs):
            break
        rows = room.rows(PACE_SAMPLES)
        moved.append(np.square(states[rows + lag] - states[rows]).mean(0))
        if (moved[-1] - moved[0] > needed).any():
            break
    return float(lag)


def stride(pairs: Pairs, usual_pace: float = USUAL_PACE, fewest: int = SHORTEST_EPISODE, most: float = np.inf) -> int:
    """How many samples make one of a log with the usual pace. Episodes keep `fewest` of those."""
    lengths = np.diff(pairs.spans)[:, 0]
    usual_length = np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf")
    return max(int(min(pace(pairs) / usual_pace, usual_length / fewest, most)), 1)


def thinned(pairs: Pairs, stride: int, smooth: bool = False) -> Pairs:
    """Every `stride`-th state, with the mean input until the next.

    `smooth` first takes the same moving average of both, which a linear plant passes unchanged, and its noise does not.
    """
    if stride == 1:
        return pairs
    data, states, inputs = pairs.data, [], []
    for start, stop in pairs.spans[np.diff(pairs.spans)[:, 0] > 3 * stride]:
        x, u = data.state_rows[start : stop + 1], data.input_rows[start:stop]
        x, u = (_averaged(x, stride), _averaged(u, stride)) if smooth else (x, u)
        states.append(x[::stride])
        inputs.append(_averaged(u, stride)[::stride])
    return Pairs(data.like(list(zip(states, inputs, strict=True))), pairs.coords)


def at_usual_pace(pairs: Pairs) -> Pairs:
    """For a check that counts in samples."""
    return thinned(pairs, stride(pairs))


def _averaged(values: Array, count: int) -> Array:
    sums = np.vstack([0 * values[:1], np.cumsum(values - values[0], 0)])
    return values[0] + (sums[count:] - sums[:-count]) / count
