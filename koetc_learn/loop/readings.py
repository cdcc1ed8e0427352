"""What comes before a step on a real plant: a reading that is missing, wild or wrapped, and an overruled input.

Each is mended in the measurement or in the estimator's memory, so that the step itself stays as it is. All take
deviations from the operating point, as arrays or tensors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn._support.arrays import as_number, join, select
from koetc_learn.data.coordinates import within_half_a_turn
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.closed_loop import Loop, SensorStep
from koetc_learn.loop.estimator import Estimator
from koetc_learn.loop.policy import Memory, Policy

# A reading is wild if it is off by so many times its noise, and by this share of the logged range. The first has no
# expectation to go by, and must lie so many ranges from the log's middle.
WILD_NOISE, WILD_SHARE, WILD_FIRST = 8.0, 0.1, 2.0
OVERRULED = 0.01  # of the change that an input may make in a step: more is no rounding


@dataclass(frozen=True, eq=False)
class Readings:
    estimator: Estimator
    lift: Any
    policy: Policy
    late: int  # the link's delay
    readout: Any  # from z to the outputs, without an observer
    turns: Any
    gates: Any  # (3, n): how far a reading may be off; the middle of the log; how far the first may be from that
    placed: Any  # (tracked, n): from the set-points to their outputs

    @classmethod
    def of(cls, loop: Loop, lift: Any, convert: Callable[[Any], Any] = np.asarray) -> "Readings":
        coords, width = loop.coords, np.ptp(loop.state_range, axis=0)
        gate = np.maximum(WILD_NOISE * loop.policy.noise, WILD_SHARE * width)
        gates = np.array([gate, loop.state_range.mean(0) - coords.state, np.maximum(WILD_FIRST * width, gate)])
        return cls(
            loop.estimator.converted(convert), lift, loop.policy.converted(convert), loop.link.delay,
            convert(loop.lift.readout(coords.n)) if loop.estimator.expected is None else None,
            None if coords.turns is None else convert(coords.turns), convert(gates),
            convert(np.eye(coords.n)[list(loop.estimator.tracked)]),
        )  # fmt: skip

    def expected(self, past: Any) -> Any:
        """In place of a missing reading. An observer then skips its correction."""
        if self.readout is None:
            return self.estimator.shown(past)
        size, m = self.estimator.coords.size, self.estimator.coords.m  # type: ignore[union-attr]
        return self.policy.predict(self.lift(past[..., :size]), past[..., size : size + m]) @ self.readout

    def screened(self, y: Any, expected: Any, started: Any, last: Any) -> tuple[Any, Any]:
        """Whether y is a spike, and the next `last`: its surprise, and that verdict. Never two in a row."""
        surprise = self._short(y - select(started, expected, self.gates[1] + 0 * y))
        gate = select(started, self.gates[0] + 0 * y, self.gates[2] + 0 * y)
        # A filter that is still catching up with a jump has a large surprise, but a shrinking one.
        off = abs(surprise) > abs(last[..., :-1]) + gate
        wild = (as_number(off, y).sum(-1) > 0) & (last[..., -1] == 0)
        return wild, join([surprise * as_number(started, y), as_number(wild, y)[..., None]])

    def unwrapped(self, past: Any, y: Any, setpoint: Any) -> tuple[Any, Any]:
        """Angles within half a turn of their set-points, and the memory moved by whole turns to match."""
        if self.turns is None:
            return past, y
        if len(self.placed):
            y = (centre := setpoint @ self.placed) + self._short(y - centre)
        if self.readout is not None and not self.estimator.coords.delays:  # type: ignore[union-attr]
            return past, y
        apart = y - self.estimator.shown(past)
        return past + (self.estimator.first(y) - self.estimator.first(y - (apart - self._short(apart)))), y

    @property
    def acted_size(self) -> int:
        return (self.late + 2) * self.policy.K.shape[-2]

    def remembered(self, acted: Any, step: SensorStep) -> Any:
        """For `amended`: the levels from the one that acts now to the newest, and g - 1."""
        level, m = step.decision.level, self.policy.K.shape[-2]
        gain = step.signal[..., -2 * m : -m] if self.policy.coupled else 0 * level
        return join([acted[..., m:-m], level, gain] if self.late else [level, gain])

    def amended(self, past: Any, acted: Any, applied: Any) -> Any:
        """The memory, had it been fed the input that really acted. It is linear in that."""
        m, maps = self.policy.K.shape[-2], self.policy.maps
        change = ((applied if maps is None else maps.level(applied)) - acted[..., :m]) * (1 + acted[..., -m:])
        nothing, apart = 0 * past[..., :1], 0 * past
        w = join([nothing] * self.gates.shape[-1])
        for step in range(self.late + 1):
            apart = self.estimator.advance(apart, w, 0 * change if step else change, self._no_window(past))
        return past + apart

    def repositioned(self, held: Any, acted: Any, applied: Any) -> Any:
        """An input with a rate moves on from where it was put. Over a late link, only if that was another's doing."""
        policy, m = self.policy, self.policy.rate_width
        if m and self.late:
            overruled = abs(applied - policy.command(acted[..., :m])) > OVERRULED * policy.rates
            applied = select(overruled, applied, held[..., -m:])
        return policy.with_last_input(held, applied)

    def _no_window(self, past: Any) -> Any:
        return None if self.readout is None else 0 * past[..., : self.estimator.coords.size]  # type: ignore[union-attr]

    def _short(self, apart: Any) -> Any:
        return apart if self.turns is None else within_half_a_turn(apart, self.turns)


class Faults(NamedTuple):
    """The arguments of `simulate`."""

    applied: Any = None
    missing: Any = None
    misread: Any = None
    skip_spikes: bool = False


class PlantFloor:
    """Does for batches (policies, runs, columns) what `SensorSide` does. `shape` is (runs, steps)."""

    def __init__(self, loop: Loop, faults: Faults, shape: tuple[int, int], seed: int) -> None:
        self._loop, self._readings, self._skip_spikes = loop, Readings.of(loop, loop.array_lift()), faults.skip_spikes
        self._by_hand = _rows("applied", faults.applied, shape[1], loop.coords.m)
        self._misread = _rows("misread", faults.misread, shape[1], loop.coords.n)
        self._missing = None if faults.missing is None else _missing(faults.missing, shape, seed)
        self._started: Any = np.False_
        self._last: Any = None
        self._acted: Any = None

    def read(self, k: int, past: Array | None, y: Array, setpoint: Array) -> tuple[Array, Array, Any]:
        """The memory and the deviations to step with, and True or those runs that have had a reading yet."""
        readings, first = self._readings, self._loop.estimator.first
        if self._misread is not None:
            y = np.where(np.isnan(self._misread[k]), y, self._loop.coords.deviation(self._misread[k]))
        if self._missing is None and not self._skip_spikes:
            return *readings.unwrapped(first(y) if past is None else past, y, setpoint), True
        present = np.broadcast_to(True if self._missing is None else ~self._missing[:, k], y.shape[:-1])
        past, started = first(y) if past is None else past, self._started & np.ones_like(present)
        expected = readings.expected(past)
        if self._skip_spikes:
            last = np.zeros((*present.shape, y.shape[-1] + 1)) if self._last is None else self._last
            wild, following = readings.screened(y, expected, started[..., None], last)
            present, self._last = present & ~wild, np.where(present[..., None], following, last)
        self._started, y = started | present, np.where(present[..., None], y, expected)
        return *readings.unwrapped(np.where(started[..., None], past, first(y)), y, setpoint), self._started

    def waiting(self, step: SensorStep, usable: Any, before: Memory) -> SensorStep:
        """Runs that have had no reading yet send nothing, and stay as they were."""
        if usable.all():
            return step

        def kept(new: Any, old: Any) -> Any:
            if new is None:
                return None
            wide = usable.reshape(*usable.shape, *[1] * (new.ndim - usable.ndim))
            return np.where(wide, new, np.zeros_like(new) if old is None else old)

        decision = step.decision
        memory = Memory._make(map(kept, decision.memory, before))
        return step._replace(
            decision=decision._replace(sent=decision.sent & usable, u=kept(decision.u, None), memory=memory)
        )

    def acted(self, k: int, u: Array, step: SensorStep, received: Array) -> tuple[Array, Array, Memory, Array]:
        """The input that acts in place of u, and what the two ends make of it."""
        memory, readings = step.decision.memory, self._readings
        if self._by_hand is None:
            return u, step.past, memory, received
        before = np.zeros((*u.shape[:-1], readings.acted_size)) if self._acted is None else self._acted
        self._acted = readings.remembered(before, step)
        if np.isnan(self._by_hand[k]).all():
            return u, step.past, memory, received
        u = np.where(np.isnan(self._by_hand[k]), u, self._by_hand[k])
        applied, policy = u - self._loop.coords.input, readings.policy
        memory = memory._replace(held=readings.repositioned(memory.held, self._acted, applied))
        return u, readings.amended(step.past, self._acted, applied), memory, policy.with_last_input(received, applied)


def _rows(name: str, given: Any, steps: int, size: int) -> Array | None:
    if given is None:
        return None
    rows = checks.array(name, given)
    if rows.shape not in ((steps, size), (steps,) if size == 1 else None) or np.isinf(rows).any():
        raise ArgumentError(
            f"{name} must have shape ({steps}, {size}), with NaN for the usual steps; got {rows.shape}."
        )
    return rows.reshape(steps, size)


def _missing(given: Any, shape: tuple[int, int], seed: int) -> Any:
    if np.ndim(given) == 0:
        return np.random.default_rng(seed).spawn(5)[4].random(shape) < checks.number("missing", given, at_most=1)
    if np.shape(given) not in (shape, shape[1:]) or not np.isin(given, (0, 1)).all():
        raise ArgumentError(f"missing must be a share, or True or False for each of the {shape[1]} steps.")
    return np.broadcast_to(np.asarray(given, dtype=bool), shape)
