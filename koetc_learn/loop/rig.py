"""The closed loop on a real plant: a reading may be missing, wild or wrapped, and an input may be overruled.

Each is mended here, once, in the measurement or in the estimator's memory, so that the step itself stays as it is. The
runtime, the simulator and the exports all call this, with arrays or tensors.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from koetc_learn._support.aliases import Array, Values
from koetc_learn._support.arrays import as_number, column, is_tensor, join, library, select, zeros
from koetc_learn.loop.closed_loop import ClosedLoop, Sensor, SensorStep
from koetc_learn.loop.estimator import detector_size
from koetc_learn.loop.feedback import holding_error
from koetc_learn.loop.policy import Memory, Policy

# A reading is wild if it is off by so many times its noise, and by this share of the logged range. The first has no
# expectation to go by, and must lie so many ranges from the log's middle.
WILD_NOISE, WILD_SHARE, WILD_FIRST = 8.0, 0.1, 2.0
OVERRULED = 0.01  # of the change that an input may make in a step: more is no rounding


class RigLoop(ClosedLoop):
    """A controller's loop. Both ranges are rows (low, high): of most logged states, and with an observer of all."""

    def __init__(self, law: ClosedLoop, state_range: Array, logged_range: Array | None) -> None:
        vars(self).update(vars(law.replaced()))
        coords, width = law.coords, np.ptp(state_range, axis=0)
        self.state_range, self.logged_range = state_range, logged_range
        gate = np.maximum(WILD_NOISE * law.policy.noise, WILD_SHARE * width)
        # How far a reading may be off; the middle of the log; how far the first may be from that.
        self._gates = np.array([gate, state_range.mean(0) - coords.state, np.maximum(WILD_FIRST * width, gate)])
        self._placed = np.eye(coords.n)[list(law.estimator.tracked)]  # from the set-points to their outputs
        self._readout = law.lift_module.readout(coords.n) if law.estimator.expected is None else None
        self.policy = self.fed_forward(law.policy)

    def fed_forward(self, policy: Policy) -> Policy:
        """A policy of the feedback alone, whose messages are to carry the feedforward too."""
        if self.feedforward is None:
            return policy
        step = self.feedforward.held_step() if policy.hold.runs_model else None
        return replace(policy, holding_error=holding_error(policy.K), target_step=step)

    @cached_property
    def tracked_names(self) -> list[str]:
        return [self.coords.state_names[index] for index in self.estimator.tracked]

    @property
    def parts(self) -> str:
        """The classes of the dictionary, the trigger and the hold, for an exporter's error."""
        parts = self.lift_module.dictionary, self.policy.trigger, self.policy.hold
        return ", ".join(type(part).__name__ for part in parts)

    def first_sensor(self, past: Values, acknowledged: bool = False, skip_spikes: bool = False) -> Sensor:
        memory, batch = super().first_sensor(past).memory, past.shape[:-1]
        if size := detector_size(self.estimator) * acknowledged:
            memory = memory._replace(detector=zeros((*batch, size), past))
        acted = zeros((*batch, (self.link.delay + 2) * self.coords.m), past)
        screening = zeros((*batch, self.coords.n + 1), past) if skip_spikes else None
        return Sensor(past, memory, acted, screening, self.feedforward and zeros((*batch, self.feedforward.size), past))

    def sense(
        self,
        sensor: Sensor,
        y: Values,
        setpoint: Values,
        present: Values = None,
        heard: Values = None,
        jitter: Callable[[Values], Values] | None = None,
        exogenous: Values = None,
    ) -> SensorStep:
        """`present` is whether y is a reading. Until there has been one, nothing is sent and nothing changes.

        `exogenous` is in the user's units. The estimator sees the plant less the feedforward's references.
        """
        (past, memory, acted, screening, reference), feedforward = sensor, self.feedforward
        started = memory.silence > 0
        if present is not None or screening is not None:
            expected, present = self.expected(sensor), started | ~started if present is None else present
            if screening is not None:
                wild, following = self.screened(y, expected, started, screening)
                present, screening = present & ~wild, select(column(present), following, screening)
            y = select(column(present), y, expected)
        if feedforward is not None:
            d = exogenous - feedforward.operating
            reference = select(column(started), reference, feedforward.at_rest(d))
            y, reference = feedforward.shifted_outputs(y, reference, -1), feedforward.told(reference, d)
        under_way = not is_tensor(y) and (started.all() if started.ndim else started)  # a traced step cannot know
        past, y = self._unwrapped(
            past if under_way else select(column(started), past, self.estimator.first(y)), y, setpoint
        )
        step = super().sense(Sensor(past, memory, reference=reference), y, setpoint, heard=heard, jitter=jitter)
        decision, after = step.decision, step.sensor.memory
        levels = None if acted is None else self._remembered(acted, step)
        if present is not None and not under_way:
            kept = partial(_kept, usable := present | started)
            after, levels = Memory._make(map(kept, after, memory)), kept(levels, acted)
            decision = decision._replace(
                sent=decision.sent & usable, u=kept(decision.u, self.resting_input(memory.held))
            )
        return SensorStep(
            step.window,
            step.signal,
            decision,
            Sensor(step.sensor.past, after, levels, screening, feedforward and reference @ feedforward.step),
            step.read,
        )

    def expected(self, sensor: Sensor) -> Values:
        """In place of a missing reading. An observer then skips its correction."""
        past, size, m = sensor.past, self.coords.size, self.coords.m
        if self._readout is None:
            y = self.estimator.shown(past)
        else:
            y = self.policy.advanced(self.lift(past[..., :size]), past[..., size : size + m]) @ self._readout
        return y if self.feedforward is None else self.feedforward.shifted_outputs(y, sensor.reference, 1)

    def target(self, step: SensorStep, setpoint: Values) -> Values:
        """The outputs at which the loop is to come to rest. Disturbances move those that the inputs cannot hold."""
        y = self.estimator.target(*step.read, setpoint) if self.estimator.tracked else 0 * step.read[1]
        if self.feedforward is None:
            return y
        settled = step.sensor.reference * (np.arange(self.feedforward.size) >= self.feedforward.order)
        return self.feedforward.shifted_outputs(y, settled, 1)

    def screened(self, y: Values, expected: Values, started: Values, last: Values) -> tuple[Values, Values]:
        """Whether y is a spike, and the next `last`: its surprise, and that verdict. Never two in a row."""
        surprise = self.coords.short(y - select(column(started), expected, self._gates[1] + 0 * y))
        gate = select(column(started), self._gates[0] + 0 * y, self._gates[2] + 0 * y)
        # A filter that is still catching up with a jump has a large surprise, but a shrinking one.
        off = abs(surprise) > abs(last[..., :-1]) + gate
        wild = (as_number(off, y).sum(-1) > 0) & (last[..., -1] == 0) & (abs(y).sum(-1) < math.inf)
        return wild, join([surprise * column(as_number(started, y)), as_number(wild, y)[..., None]])

    def resting_input(self, held: Values) -> Values:
        """Before the first reading. An input with a rate stays where it is."""
        return held[..., -self.coords.m :] if self.policy.rate_width else 0 * held[..., :1] + 0 * self.coords.input

    def overruled(self, sensor: Sensor, applied: Values) -> Sensor:
        """The sensor, once it is told the input that really acted since its last step. Its memory is linear in that."""
        policy, m, (past, memory, acted, *others) = self.policy, self.coords.m, sensor
        level = applied if policy.maps is None else policy.maps.level(applied)
        change, apart, w = (
            (level - acted[..., :m]) * (1 + acted[..., -m:]),
            0 * past,
            join([0 * past[..., :1]] * self.coords.n),
        )
        for step in range(self.link.delay + 1):
            apart = self.estimator.advance(apart, w, 0 * change if step else change, 0 * past[..., : self.coords.size])
        # An input with a rate moves on from where it was put. Over a late link, only if that was another's doing.
        if policy.rate_width and self.link.delay:
            by_another = abs(applied - policy.command(acted[..., :m])) > OVERRULED * policy.rates
            applied = select(by_another, applied, memory.held[..., -m:])
        return Sensor(past + apart, memory._replace(held=policy.with_last_input(memory.held, applied)), acted, *others)

    @property
    def sends_the_window(self) -> bool:
        """Whether a compact message holds the state before its lift. A prediction across a delay has none.

        Reduced states are fewer after their lift.
        """
        predicted = self._readout is not None and self.link.delay
        return not (self.policy.hold.constant_input or predicted or self.lift_module.encoder is not None)

    def message_size(self, compact: bool) -> int:
        """The signal; or, if compact, the input where the hold keeps it, and else the signal before its lift."""
        if compact and self.sends_the_window:
            return len(self.lift_module.scaling) + self.policy.target_width
        return self.coords.m if compact and self.policy.hold.constant_input else self.policy.width

    def compacted(self, step: SensorStep, applied: Values = None) -> Values:
        """The numbers of a compact message. `applied` is the input that it asks for, if that is at hand."""
        policy = self.policy
        if not policy.hold.constant_input:
            return join([step.window, policy.target(step.signal)]) if self.sends_the_window else step.signal
        return self.applied(policy.command(policy.level(step.signal))) if applied is None else applied

    def expanded(self, numbers: Values) -> Values:
        """What the actuator's side makes of a compact message."""
        if not self.sends_the_window:
            return numbers
        size = len(self.lift_module.scaling)
        return self.policy.signal(self.lift(numbers[..., :size]), numbers[..., size:])

    def _unwrapped(self, past: Values, y: Values, setpoint: Values) -> tuple[Values, Values]:
        """Angles within half a turn of their set-points, and the memory moved by whole turns to match."""
        if self.coords.turns is None:
            return past, y
        if len(self._placed):
            y = (centre := setpoint @ self._placed) + self.coords.short(y - centre)
        if self._readout is not None and not self.coords.delays:
            return past, y
        apart = y - self.estimator.shown(past)
        return past + (self.estimator.first(y) - self.estimator.first(y - (apart - self.coords.short(apart)))), y

    def _remembered(self, acted: Values, step: SensorStep) -> Values:
        """For `overruled`: the levels from the one that acts now to the newest, and g - 1."""
        level, m = step.decision.level, self.coords.m
        gain = step.signal[..., -2 * m : -m] if self.policy.coupled else 0 * level
        return join([acted[..., m:-m], level, gain] if self.link.delay else [level, gain])


def _kept(usable: Values, new: Values, old: Values) -> Values:
    if new is None:
        return None
    return select(
        usable if new.ndim == usable.ndim else column(usable), new, library(new).zeros_like(new) if old is None else old
    )
