"""The estimators on the sensor's side, which turn measurements into what the dictionary sees.

On a link that loses acknowledgements, the observer is fed the inputs that act if those messages were lost. If they did
arrive, that would drive a stiff loop into oscillation. So a *delivery detector* keeps the recent squared surprises of
the observer as it is and as it would be had all arrived, and then the difference of those two memories.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from koetc_learn._support.aliases import Array, Named, Values
from koetc_learn._support.arrays import Convertible, as_number, join, squared
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.regression import spectral_radius
from koetc_learn.models.hammerstein_wiener import Curves, StaticMaps
from koetc_learn.models.state_space import shifted_in

MATRICES = ("start", "transition", "readout", "resting")
LEAST_SHARE = 1 / 32  # of the deadband, where its table is continued

# The other memory is taken once the own surprises, in units of the noise, exceed its own so many times, and by so much.
CLEARLY, BEYOND_NOISE = 2.0, 6.0
FADING = 0.8  # of the surprises, in each step


@dataclass(frozen=True, eq=False)
class Observer(Convertible):
    """A Kalman filter, a predictor across the dead time and the calculation of the target, as one linear system.

    It acts on rows of deviations from the operating point, as arrays or tensors. Its memory holds the predicted
    state, the estimated loads and the inputs that are still on their way. With maps it is linear in w and v,
    which `read` and `advance` take in place of y and u.
    """

    start: Values  # (n, memory): the memory of a plant first seen at rest
    transition: (
        Values  # (memory + n + m, states): the past inputs that follow the states in the memory are only shifted
    )
    readout: Values  # (memory + n + tracked, order + m)
    resting: Values  # (memory + n + tracked, n)
    tracked: tuple[int, ...]
    maps: StaticMaps | None = None
    reading: Values = None  # (order, k): from the estimate to what coupled maps read
    expected: Values = None  # (memory, n): the w that the filter predicts
    _curves: Curves | None = field(init=False, default=None)  # for what `lifted` returns

    def __post_init__(self) -> None:
        if self.maps is not None:
            (knots, values), tracked = self.maps.sensor, list(self.tracked)
            tables = (
                join([knots.T, knots.T, knots[tracked].T]),
                join([values.T, self.maps.steepness().T, values[tracked].T]),
            )
            object.__setattr__(self, "_curves", Curves(*(table.T for table in tables)))

    @property
    def size(self) -> int:
        """Of the memory."""
        return self.start.shape[-1]

    @property
    def order(self) -> int:
        """The size of the estimate."""
        return self.readout.shape[-1] - (self.transition.shape[-2] - self.size - self.start.shape[-2])

    @property
    def decay_rate(self) -> float:
        """The factor by which the squared error of the estimate shrinks in a step, to compare with α."""
        return spectral_radius(self.transition[: self.transition.shape[1]]) ** 2

    def matrices(self) -> Named:
        return {
            name: getattr(self, name) for name in (*MATRICES, "reading", "expected") if getattr(self, name) is not None
        }

    @classmethod
    def stacked(cls, observers: list["Observer"]) -> "Observer":
        """One for a batch (..., observers, N, columns)."""
        matrices: Named = {name: np.stack([getattr(one, name) for one in observers]) for name in MATRICES}
        return replace(observers[0], **matrices)

    def lifted(self, y: Values, setpoint: Values) -> tuple[Values, Values, Values]:
        """φ of both, and the share of the deadband that applies at y, or None for all of it.

        That share is φ's slope over its steepest, so that the deadband has one width in y at every level.
        """
        if self._curves is None:
            return y, setpoint, None
        n, found = y.shape[-1], self._curves(join([y, y, setpoint] if self.tracked else [y, y]))
        share = found[..., n : 2 * n].clip(LEAST_SHARE, 1)
        return found[..., :n], found[..., 2 * n :], share[..., 0] if n == 1 else share.sum(-1) / n

    def first(self, y: Values) -> Values:
        return (y if self.maps is None else self.maps.lifted(y)) @ self.start

    def read(self, memory: Values, w: Values, setpoint: Values) -> tuple[Values, Values]:
        """The estimated state less its target, and the input that holds the target, or None without tracking.

        For coupled maps, the target's outputs follow that input.
        """
        if not self.tracked and self.reading is None:
            return join([memory, w]) @ self.readout[..., : self.order], None
        known = join([memory, w, setpoint] if self.tracked else [memory, w])
        both = known @ self.readout
        estimate, holding = both[..., : self.order], both[..., self.order :]
        return estimate, holding if self.reading is None else join([holding, known @ self.resting])

    def shown(self, memory: Values) -> Values:
        """The outputs that the memory stands for."""
        w = memory @ self.expected
        return w if self.maps is None else self.maps.measured(w)

    def with_expected(self, A: Array, B: Array) -> "Observer":
        """For a file that lacks it. A reading that is as expected lets the estimate follow its own model, A and B."""
        size, n, states = self.size, len(self.start), self.transition.shape[1]
        memory, w, u = np.hsplit(np.eye(len(self.transition)), [size, size + n])
        estimate, holding = np.hsplit(np.hstack([memory, w]) @ self.readout[: size + n], [self.order])
        following, (of_memory, of_w) = (
            self.advance(memory, w, u),
            np.vsplit(self.readout[: size + n, : self.order], [size]),
        )
        left = estimate @ A.T + (u - holding) @ B.T - following @ of_memory
        expected = np.linalg.pinv(following[:, :states]) @ left @ np.linalg.pinv(of_w)
        return replace(self, expected=np.pad(expected, ((0, size - states), (0, 0))))

    def on_their_way(self, memory: Values) -> list[Values]:
        """No input is, since the estimate has looked ahead across them."""
        return []

    def target(self, memory: Values, y: Values, setpoint: Values) -> Values:
        """The outputs at which the loop is to come to rest."""
        w = join([memory, *self.lifted(y, setpoint)[:2]]) @ self.resting
        return w if self.maps is None else self.maps.measured(w)

    def holding_input(self, setpoint: Array) -> Array:
        """That the model expects for set-points (N, tracked), without a load."""
        y, count = np.zeros((len(setpoint), len(self.start))), len(self.tracked)
        wanted = self.lifted(y, setpoint)[1]
        v, w = wanted @ self.readout[-count:, self.order :], wanted @ self.resting[-count:]
        return v if self.maps is None else self.maps.holding_input(v, w)

    def advance(self, memory: Values, y: Values, u: Values, window: Values = None) -> Values:
        """`u` is the input that was applied, after the limits, so nothing winds up."""
        return shifted_in(join([memory, y, u]) @ self.transition, u, memory)

    def in_units(self, outputs: Array, inputs: Array, estimate: Array) -> "Observer":
        """For outputs and inputs that are so many times larger, and for the estimate times the matrix `estimate`."""
        states = self.transition.shape[1]
        memory, columns = (
            np.r_[np.ones(states), np.resize(inputs, self.size - states)],
            np.diag(np.r_[np.ones(self.order), inputs]),
        )
        columns[: self.order, : self.order] = estimate
        rows = np.r_[memory, outputs, outputs[list(self.tracked)]][:, None]
        return Observer(
            self.start / outputs[:, None],
            self.transition / np.r_[memory, outputs, inputs][:, None],
            self.readout / rows @ columns,
            self.resting / rows * outputs,
            self.tracked,
            expected=self.expected / memory[:, None] * outputs,
        )


@dataclass(frozen=True, eq=False)
class DelayWindow:
    """The estimator of a measured state, which has nothing to estimate and only keeps the delayed samples.

    Its memory is `[window, inputs]`: the one that acted last and, on a link that is `late`, those on their way.
    """

    coords: Coordinates
    late: int = 0
    tracked: tuple[int, ...] = ()
    maps: ClassVar[None] = None
    reading: ClassVar[None] = None
    expected: ClassVar[None] = None

    @property
    def size(self) -> int:
        return self.coords.size + (1 + self.late) * self.coords.m

    def first(self, y: Values) -> Values:
        return join([self.coords.at_rest(y)] + [0 * y[..., :1]] * ((1 + self.late) * self.coords.m))

    def lifted(self, y: Values, setpoint: Values) -> tuple[Values, Values, None]:
        return y, setpoint, None

    def read(self, memory: Values, y: Values, setpoint: Values) -> tuple[Values, None]:
        if not self.coords.delays:
            return y, None
        size = self.coords.size
        return self.coords.shift(memory[..., :size], memory[..., size : size + self.coords.m], y), None

    def shown(self, memory: Values) -> Values:
        """The last outputs."""
        return memory[..., : self.coords.n]

    def on_their_way(self, memory: Values) -> list[Values]:
        """The inputs that will act before a message of this step does, in their order."""
        if not self.late:
            return []
        m = self.coords.m
        return [memory[..., start : start + m] for start in range(self.coords.size + m, self.size, m)]

    def advance(self, memory: Values, y: Values, u: Values, window: Values) -> Values:
        return join([window, *self.on_their_way(memory), u])


Estimator = Observer | DelayWindow


def detector_size(estimator: Estimator) -> int:
    return 0 if estimator.expected is None else 2 + estimator.size


def weighed(
    observer: Observer, detector: Values, past: Values, w: Values, noise: Values
) -> tuple[Values, Values, Values]:
    """With this step's measurement: whether they have arrived, the observer's memory, and the next detector."""
    apart = detector[..., 2:]
    surprises = [squared((w - memory @ observer.expected) / noise)[..., None] for memory in (past, past + apart)]
    sums = FADING * detector[..., :2] + join(surprises)
    arrived = sums[..., 0] > CLEARLY * sums[..., 1] + BEYOND_NOISE
    switch = as_number(arrived, w)[..., None]
    return arrived, past + switch * apart, (1 - switch) * join([sums, apart])


def carried(observer: Observer, detector: Values, unheard: Values, w: Values, further_input: Values) -> Values:
    """To the next step. `further_input` is what this step's message would add to the one that is believed."""
    apart = observer.advance(detector[..., 2:], 0 * w, further_input)
    return as_number(unheard, w)[..., None] * join([detector[..., :2], apart])
