"""Sample pairs cut from episodes on demand, so that a long log is never copied whole."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.checks import Array
from koetc_learn.data.frame import Frame
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import DataError

Rows = NDArray[np.int64]


class Samples(NamedTuple):
    """Windows (N, d), inputs (N, m) and the windows that followed (N, d), all as deviations."""

    now: Array
    input: Array
    next: Array
    # Stand-ins for `now` and `input` that do not share their noise; see instruments.py.
    instruments: tuple[Array, Array] | None = None


class Pairs:
    """The transitions that start in the row ranges `spans`; by default, all of them."""

    def __init__(
        self,
        data: Trajectories,
        frame: Frame,
        spans: Rows | None = None,
        predictor: tuple[Array, Array] | None = None,
    ) -> None:
        if spans is None:
            spans = np.column_stack([data.bounds[:-1] + frame.delays, data.bounds[1:] - 1])
            if (spans[:, 1] <= spans[:, 0]).all():
                raise DataError(
                    f"Too few samples: delays={frame.delays} needs an episode of at least {frame.delays + 2} "
                    "rows. Log longer episodes or use fewer delays."
                )
        self.data, self.frame, self._predictor = data, frame, predictor
        self.spans = spans[spans[:, 1] > spans[:, 0]]
        self._counts = np.cumsum([0, *(self.spans[:, 1] - self.spans[:, 0])])

    def __len__(self) -> int:
        return int(self._counts[-1])

    def rows(self, most: int) -> Rows:
        """The rows of at most `most` pairs, in order and spread over the whole log."""
        if len(self) <= most:
            return self._rows(np.arange(len(self)))
        # One from each stretch, at random: a fixed stride could lock onto the episodes' length.
        edges = np.linspace(0, len(self), most + 1).astype(np.int64)
        return self._rows(np.random.default_rng(0).integers(edges[:-1], edges[1:]))

    def sample(self, most: int) -> Samples:
        return self.at(self.rows(most))

    def chunks(self, size: int = 8192) -> Iterator[Samples]:
        for start in range(0, len(self), size):
            yield self.at(self._rows(np.arange(start, min(start + size, len(self)))))

    def at(self, rows: Rows) -> Samples:
        samples = Samples(self.windows(rows), self.inputs(rows), self.windows(rows + 1))
        if self._predictor is None:
            return samples
        prediction, feedthrough = self._predictor
        surprise = samples.now - np.hstack([self.windows(rows - 1), self.inputs(rows - 1)]) @ prediction
        surprise[self._begins_episode(rows)] = 0
        return samples._replace(instruments=(samples.now - surprise, samples.input - surprise @ feedthrough))

    def windows(self, rows: Rows) -> Array:
        lags = range(self.frame.delays + 1)
        states = [self.data.state_rows.take(rows - lag, 0) - self.frame.state for lag in lags]
        return np.hstack(states + [self.inputs(rows - lag) for lag in lags[1:]])

    def episode_starts(self) -> Array:
        """The first window of every episode that begins in these spans."""
        starts = self.spans[:, 0]
        return self.windows(starts[self._begins_episode(starts)])

    def ahead(self, steps: int) -> "Pairs":
        """Those pairs from which the log goes on for `steps` steps."""
        return self._within(self.spans - np.array([0, steps - 1]))

    def split(self) -> tuple["Pairs", "Pairs"]:
        """Hold out every fifth episode; a long episode counts as several blocks of time."""
        # Blocks are short enough for the held-out ones to fall in different phases of an experiment.
        longest = max(len(self) // 25, min(len(self) // 5, 50), 1)
        pieces = []
        for start, stop in self.spans:
            edges = np.linspace(start, stop, max((stop - start) // longest, 1) + 1).astype(np.int64)
            # Neighbouring blocks must not share a transition through their delays.
            edges_with_gap = np.r_[edges[:1], edges[1:-1] + self.frame.delays]
            pieces.append(np.column_stack([edges_with_gap, edges[1:]]))
        spans = np.vstack(pieces)
        held = np.arange(len(spans)) % 5 == np.clip(len(spans) - 1, 1, 4)  # of fewer than five, the last
        return self._within(spans[~held]), self._within(spans[held])

    def _within(self, spans: Rows) -> "Pairs":
        return Pairs(self.data, self.frame, spans, self._predictor)

    def _begins_episode(self, rows: Rows) -> NDArray[np.bool_]:
        return np.isin(rows - self.frame.delays, self.data.bounds)

    def _rows(self, indices: Rows) -> Rows:
        span = np.searchsorted(self._counts, indices, side="right") - 1
        return self.spans[span, 0] + indices - self._counts[span]

    def inputs(self, rows: Rows) -> Array:
        return self.data.input_rows.take(rows, 0) - self.frame.input
