"""The end of the link that measures."""

import math
import secrets
from typing import Any, NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.warning import warn
from koetc_learn.control import messages, setpoints
from koetc_learn.control.controller_side import checked_input
from koetc_learn.control.feedback import time_constant
from koetc_learn.control.frames import SESSION_BYTES, Frame, Stamp
from koetc_learn.control.loop import Loop, Step, sensor_step
from koetc_learn.control.policy import Memory
from koetc_learn.control.readings import Readings
from koetc_learn.data.labels import in_order
from koetc_learn.errors import ArgumentError

UNANSWERED = 100  # messages in a row, after which the user is asked whether the program acknowledges at all
LONG_GAP, SHORTEST_LONG_GAP = 1.0, 10  # time constants, and steps, without a reading


class _Given(NamedTuple):
    past: Array
    memory: Memory
    y: Array
    setpoint: Array
    acted: Array


class SensorSide:
    """Measures, decides, and emits a message when the trigger fires. It runs its own copy of the controller side.

    On an acknowledged link a message counts as lost until `acknowledge` says otherwise, and on any other as arrived.

    Attributes:
        missing: how many steps have had no reading.
        spikes: how many readings were skipped as wild.
    """

    def __init__(
        self,
        loop: Loop,
        compact: bool = False,
        sequence: bool = False,
        checksum: bool = False,
        skip_spikes: bool = False,
    ) -> None:
        self._loop, self._lift, self._compact, self._skip_spikes = loop, loop.array_lift(), compact, skip_spikes
        self._frame = Frame(messages.numbers_in_a_message(loop, compact), bool(sequence), bool(checksum))
        self._session, self._sequence = secrets.randbits(8 * SESSION_BYTES), -1  # of the last message
        self._readings = Readings.of(loop, self._lift)
        self._long_gap = max(math.ceil(LONG_GAP * time_constant(loop.policy.alpha)), SHORTEST_LONG_GAP)
        self.reset()

    def reset(self) -> None:
        """Forget the past and the set-point: the next step transmits. The sequence numbers count on."""
        loop = self._loop
        self._memory = loop.first_memory(np.zeros(())[()], loop.link.acknowledged)
        self._past: Array | None = None
        self._acted, self._last_reading = np.zeros(self._readings.acted_size), np.zeros(loop.coords.n + 1)
        self._watch = setpoints.Watch(np.zeros(len(loop.estimator.tracked)))
        self._pending: tuple[bytes, _Given] | None = None  # this step's message, and what it was made from
        self._unanswered = self._gap = self.missing = self.spikes = 0

    def step(self, x: Any, setpoint: Any = None, applied: Any = None) -> bytes | None:
        """Take the measurement (n,) or None, and a new set-point if there is one. Returns a message, or None.

        `applied` is the input that really acted since the last step, if that may not be the controller's own.
        A message is the lifted state as p little-endian doubles. With `track`, the m holding inputs follow.
        A compact one holds the inputs under a zero-order hold, and else the state before its lift.
        """
        loop, readings, past, memory = self._loop, self._readings, self._past, self._memory
        wanted = self._watch.setpoint if setpoint is None else setpoints.checked_setpoint(loop, setpoint)
        if applied is not None:
            applied = checked_input(loop, applied) - loop.coords.input
            past = None if past is None else readings.amended(past, self._acted, applied)
            memory = memory._replace(held=readings.repositioned(memory.held, self._acted, applied))
        y, wild, last_reading = self._reading(x, past)
        if y is None:  # nothing is known of the plant yet
            self._memory, self._watch = memory, self._watch._replace(setpoint=wanted)
            self._count(x, wild, last_reading, [])
            return None
        past, y = readings.unwrapped(loop.estimator.first(y) if past is None else past, y, wanted)
        step = self._stepped(given := _Given(past, memory, y, wanted, self._acted), not loop.link.acknowledged)
        _, signal, decision, _ = step
        if not math.isfinite(signal @ signal):
            raise ArgumentError(
                f"x = {_shown(x)} is NaN, infinite or too large to lift. The loop is unchanged: pass None for a step "
                "without a valid measurement."
            )
        if math.isnan(decision.error - decision.threshold):  # which compares as "do not send"
            raise ArgumentError(
                f"At x = {_shown(x)}, the trigger's compare gave NaN. The loop is unchanged; mend the trigger."
            )
        watch, doubts = self._watch, list[str]()
        if len(wanted):
            watch, doubts = watch.after(loop, wanted, loop.policy.holding_command(signal))
        self._count(x, wild, last_reading, doubts)
        self._watch, self._pending = watch, None
        self._take(step, given)
        return self._message(step, given) if decision.sent else None

    def last_input(self, applied: Any) -> Array:
        """From which the next one moves on at its rate, given the input that acted."""
        loop, m = self._loop, self._loop.coords.m
        held = self._readings.repositioned(
            self._memory.held, self._acted, checked_input(loop, applied) - loop.coords.input
        )
        return held[-m:] + loop.coords.input

    def acknowledge(self, arrived: bool = True, message: bytes | None = None) -> None:
        """Say whether this step's message got through. If not, the next step sends again.

        Call it before the next step. Where an answer can come later, pass the `message` that it is for: one for
        an earlier message is then ignored. So is any answer in a step that did not send.
        """
        arrived, self._unanswered = checks.flag("arrived", arrived), 0
        if self._pending is not None and (message is None or message == self._pending[0]):
            if arrived == bool(self._memory.unheard):
                self._take(self._stepped(self._pending[1], arrived), self._pending[1])
            self._pending = None if arrived else self._pending

    def _reading(self, x: Any, past: Array | None) -> tuple[Array | None, bool, Array]:
        """The deviation to go on with, whether x was wild, and what the next reading is compared with."""
        coords, readings, last = self._loop.coords, self._readings, self._last_reading
        if x is None:
            return None if past is None else readings.expected(past), False, last
        if type(x) is not np.ndarray or x.dtype != np.float64:
            x = checks.array("x", in_order("x", x, coords.state_names))
        if len(x := x.reshape(-1)) != coords.n:
            raise ArgumentError(f"x must hold {coords.n} values, for {list(coords.state_names)}; got {len(x)}.")
        y = coords.deviation(x)
        if not self._skip_spikes or not np.isfinite(y).all():
            return y, False, last
        expected = y if past is None else readings.expected(past)
        wild, last = readings.screened(y, expected, np.bool_(past is not None), last)
        return (None if past is None else expected) if wild else y, bool(wild), last

    def _count(self, x: Any, wild: bool, last_reading: Array, doubts: list[str]) -> None:
        """It warns before anything changes, in case warnings are errors."""
        gap = self._gap + 1 if x is None or wild else 0
        if gap == self._long_gap:
            self._gap = gap  # so that it is said once
            doubts.append(
                f"There has been no reading for {gap} steps, and the loop runs on the model's prediction alone. Check "
                "the sensor. If it is dead, stop calling step, so that the actuator's timeout can act."
            )
        if doubts:
            warn(doubts)
        self._gap, self._last_reading = gap, last_reading
        self.missing, self.spikes = self.missing + (x is None), self.spikes + wild

    def _take(self, step: Step, given: _Given) -> None:
        self._memory, self._past = step.decision.memory, step.past
        self._acted = self._readings.remembered(given.acted, step)

    def _stepped(self, given: _Given, heard: bool) -> Step:
        loop, (past, memory, y, wanted, _) = self._loop, given
        answer = None if heard and not loop.link.acknowledged else np.bool_(heard)
        return sensor_step(loop.estimator, self._lift, loop.policy, past, memory, y, wanted, heard=answer)

    def _message(self, step: Step, given: _Given) -> bytes:
        loop, numbers = self._loop, step.signal
        if self._compact:
            numbers = messages.compacted(loop, step, loop.applied(loop.policy.command(loop.policy.level(numbers))))
        self._sequence += 1
        message = self._frame.encoded(numbers, Stamp(self._session, self._sequence))
        self._pending, self._unanswered = (message, given), self._unanswered + loop.link.acknowledged
        if self._unanswered == UNANSWERED:
            warn([
                f"{UNANSWERED} messages in a row have had no answer, so each counts as lost and every step sends. "
                "This controller is for an acknowledged link: call acknowledge(True or False) after each message."
            ])  # fmt: skip
        return message


def _shown(x: Any) -> Any:
    return x.tolist() if hasattr(x, "tolist") else x
