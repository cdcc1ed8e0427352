"""The sensing of a plant whose state is logged, with no observer in between."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import DelayWindow
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.statistics import Statistics
from koetc_learn.designing.events import PUSH, Events


@dataclass(frozen=True, eq=False)
class MeasuredState:
    """It answers what `Estimation` does, so that no code beyond the set-up needs to tell the two apart."""

    logged: Pairs  # the user's own columns
    logged_statistics: Statistics
    samples: Samples
    output_weight: Array  # the user's Q
    dead_time: int = 0  # the link's

    has_units: ClassVar[bool] = True  # whether what the dictionary sees is in the user's units
    filter_settings: ClassVar[int] = 0  # how many factors `estimators` takes
    usual_deadband_share: ClassVar[float] = 1.0

    @property
    def observer(self) -> DelayWindow:
        return DelayWindow(self.logged.coords, self.dead_time)

    @property
    def noise(self) -> Array:
        return self.logged_statistics.noise

    @property
    def spread(self) -> tuple[Array, Array]:
        """Of each output and each input in the log."""
        return self.samples.now[:, : self.logged.coords.n].std(0), self.samples.input.std(0)

    @property
    def clean(self) -> bool:
        return not self.noise.any()

    @property
    def events(self) -> Events:
        return Events(PUSH * self.spread[0], np.zeros(0), 0 * self.spread[1])

    def estimators(self, factors: Array) -> DelayWindow:
        """For a batch of candidates, each with a row of factors on the noises that its filter expects."""
        return self.observer

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with the run that resumes it."""
        return {"observer": None, "track": None}
