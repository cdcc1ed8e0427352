"""What a loop is taken to meet in operation: pushes, set-points and loads, as large as its log suggests."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from koetc_learn._support.aliases import Array
from koetc_learn.loop.estimator import Observer

# As shares of each column's spread in the log, which is the only scale that the data give.
PUSH, STEP, LOAD, BIAS = 0.5, 1.0, 0.4, 0.1
COSTLY, LEAST_SHARE = 2.0, 0.3  # no event is larger than what costs as much as twice the logged inputs, within reason
HEADROOM = 0.5  # the share of the way to an input's limit that holding a set-point or a load may take
EVENT_SPACING = 8  # time constants from one event to the next: twice the settling time

RARE = 0.01  # the share of the log that is left out at each end of the range
ROOM = 0.05  # of the span between an input's limits, that a holding input leaves free at each
TOUR = (0.7, 0.95, 0.6, 0.3, 0.05, 0.35, 0.65)  # shares of the range: up, all the way down, and back


class Events(NamedTuple):
    """Their largest usual sizes, in the user's units."""

    push: Array  # (n,): how far from the operating point the plant is found
    step: Array  # (tracked,)
    load: Array  # (m,), added to the input; zero without tracking


def usual_events(observer: Observer, scales: tuple[Array, Array], limits: Array | None, Q: Array, R: Array) -> Events:
    """`limits` are deviations from the operating input. Q and R are for columns in units of their spread."""
    (outputs, inputs), tracked = scales, list(observer.tracked)
    # A log may swing an output much further than the cost says matters.
    outputs = outputs * np.clip(COSTLY * np.sqrt(np.diag(R).mean() / (np.diag(Q) + 1e-300)), LEAST_SHARE, 1)
    if not tracked:
        return Events(PUSH * outputs, np.zeros(0), 0 * inputs)
    # The operating point may lie at a limit, and the loop still has the other side.
    room = np.inf if limits is None else HEADROOM * np.maximum(np.abs(limits).min(0), 0.2 * inputs)
    step = STEP * outputs[tracked]
    holding = step[:, None] * observer.readout[-len(tracked) :, observer.order :]
    shrink = 1 / max((np.linalg.norm(holding, axis=0) / room).max(), 1)
    return Events(shrink * PUSH * outputs, shrink * step, np.minimum(LOAD * inputs, HEADROOM * room))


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
