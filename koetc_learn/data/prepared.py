"""A log as every fit takes it: checked, about its operating point, and with its statistics."""

import json
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.damage import check_columns_vary, refusing_degenerate_logs
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.operating_point import centred, make_coordinates
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.statistics import SAMPLE_LIMIT, SURROGATE_SAMPLES, Statistics, instrumented
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import DataError


@dataclass(frozen=True, eq=False)
class PreparedLog:
    pairs: Pairs
    samples: Samples  # a bounded sample of the pairs
    statistics: Statistics
    input_is_estimated: bool  # that of the operating point

    @classmethod
    def of(cls, data: Given, operating_point: Given = None, delays: int = 0) -> "PreparedLog":
        check_columns_vary(data := centred(data, operating_point))
        coords, estimated = make_coordinates(data, operating_point, delays)
        check_sample_count(len(pairs := Pairs(data, coords)), coords.size, coords.m)
        return cls(pairs, samples := pairs.sample(SAMPLE_LIMIT), Statistics.of(samples, coords), estimated)

    @classmethod
    def kept_for(cls, data: Given, operating_point: Given) -> "PreparedLog":
        """A training loop asks again in every step. The log keeps the last answer, until its numbers change."""
        rows = (
            checks.instance("data", data, Trajectories, "Trajectories(states, inputs)").state_rows,
            data.driven().input_rows,
        )
        key = [
            *(zlib.crc32(np.ascontiguousarray(part).data) for part in rows),
            json.dumps(operating_point, default=lambda part: np.asarray(part).tolist()),
        ]
        if data.prepared is None or data.prepared[0] != key:
            with refusing_degenerate_logs():
                data.prepared = key, cls.of(data, operating_point)
        return data.prepared[1]

    @property
    def coords(self) -> Coordinates:
        return self.pairs.coords

    @cached_property
    def instrumented(self) -> Pairs:
        """For a fit that takes the columns as the state."""
        return instrumented(self.pairs, self.statistics)

    @cached_property
    def prior(self) -> LinearisationPrior | None:
        """No held-out sample plays a part in it."""
        return LinearisationPrior.of(self.instrumented.split()[0].sample(SURROGATE_SAMPLES), self.statistics)

    @property
    def state_range(self) -> Array:
        """The rows (low, high) between which most logged states lie."""
        return np.quantile(self.samples.now[:, : self.coords.n], [0.05, 0.95], axis=0) + self.coords.state

    def about(self, coords: Coordinates) -> "PreparedLog":
        """For another operating input."""
        return replace(self, pairs=Pairs(self.pairs.data, coords))


def check_sample_count(samples: int, p: int, m: int) -> None:
    if samples < p + m:
        raise DataError(
            f"Too few samples: {p} observables and {m} inputs need at least {p + m} transitions for full rank, "
            f"and the data have {samples}. Log more, or use a smaller dictionary."
        )
