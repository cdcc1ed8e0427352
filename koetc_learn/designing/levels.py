"""The set-points that a log covers and that the input can hold."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from koetc_learn._support.checks import Array
from koetc_learn.identification.observer import Observer

RARE = 0.01  # the share of the log that is left out at each end of the range
ROOM = 0.05  # of the span between an input's limits, that a holding input leaves free at each
TOUR = (0.7, 0.95, 0.6, 0.3, 0.05, 0.35, 0.65)  # shares of the range: up, all the way down, and back


@dataclass(frozen=True, eq=False)
class Levels:
    """Logged outputs, as deviations. Those that are tracked make a set-point."""

    rows: Array
    tracked: list[int]

    @classmethod
    def of(cls, y: Array, observer: Observer, limits: Array | None) -> "Levels":
        """The operating point is always among them."""
        tracked = list(observer.tracked)
        if limits is not None:
            holding, room = observer.holding_input(y[:, tracked]), ROOM * np.nan_to_num(limits[1] - limits[0], posinf=0)
            y = y[((holding > limits[0] + room) & (holding < limits[1] - room)).all(1)]
        return cls(np.vstack([y, np.zeros(y.shape[1])]), tracked)

    def drawn(self, count: int, rng: np.random.Generator) -> Array:
        """Evenly over the range, however seldom the log was there."""
        return self._nearest(rng.uniform(size=(count, len(self.tracked))))

    def tour(self) -> Array:
        """Each tracked output makes the same round, one stop later than the one before it."""
        return self._nearest(np.column_stack([np.roll(TOUR, index) for index in range(len(self.tracked))]))

    def _nearest(self, shares: Array) -> Array:
        setpoints = self.rows[:, self.tracked]
        low, high = np.quantile(setpoints, [RARE, 1 - RARE], axis=0)
        return self.rows[KDTree((setpoints - low) / (high - low + 1e-300)).query(shares)[1]]
