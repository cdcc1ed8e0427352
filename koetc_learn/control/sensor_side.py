"""The end of the link that measures."""

import math
import secrets
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.warning import warn
from koetc_learn.control import messages, setpoints
from koetc_learn.control.frames import SESSION_BYTES, Frame, Stamp
from koetc_learn.control.loop import Loop, Step, sensor_step
from koetc_learn.data.labels import in_order
from koetc_learn.errors import ArgumentError

UNANSWERED = 100  # messages in a row, after which the user is asked whether the program acknowledges at all


class SensorSide:
    """Measures, decides, and emits a message when the trigger fires. It runs its own copy of the controller side.

    On an acknowledged link a message counts as lost until `acknowledge` says otherwise, and on any other as arrived.
    """

    def __init__(self, loop: Loop, compact: bool = False, sequence: bool = False, checksum: bool = False) -> None:
        self._loop, self._lift, self._compact = loop, loop.array_lift(), compact
        self._frame = Frame(messages.numbers_in_a_message(loop, compact), bool(sequence), bool(checksum))
        self._session, self._sequence = secrets.randbits(8 * SESSION_BYTES), -1  # of the last message
        self.reset()

    def reset(self) -> None:
        """Forget the past and the set-point: the next step transmits. The sequence numbers count on."""
        self._memory = self._loop.first_memory(np.zeros(())[()], self._loop.link.acknowledged)
        self._past: Array | None = None
        self._watch = setpoints.Watch(np.zeros(len(self._loop.estimator.tracked)))
        self._pending: tuple[bytes, tuple[Any, ...]] | None = None  # this step's message, and what it was made from
        self._unanswered = 0

    def step(self, x: Any, setpoint: Any = None) -> bytes | None:
        """Take the measurement (n,), and a new set-point if there is one. Returns a message, or None.

        A message is the lifted state as p little-endian doubles. With `track`, the m holding inputs follow.
        A compact one holds the inputs under a zero-order hold, and else the state before its lift.
        """
        loop, coords = self._loop, self._loop.coords
        if type(x) is not np.ndarray or x.dtype != np.float64:
            x = checks.array("x", in_order("x", x, coords.state_names))
        x = x.reshape(-1)
        if len(x) != coords.n:
            raise ArgumentError(f"x must hold {coords.n} values, for {list(coords.state_names)}; got {len(x)}.")
        wanted = self._watch.setpoint if setpoint is None else setpoints.checked_setpoint(loop, setpoint)
        y = coords.deviation(x)
        given = loop.estimator.first(y) if self._past is None else self._past, self._memory, y, wanted
        step = self._stepped(given, not loop.link.acknowledged)
        _, signal, decision, _ = step
        if not math.isfinite(signal @ signal):
            raise ArgumentError(
                f"x = {x.tolist()} is NaN, infinite or too large to lift. The loop is unchanged: keep the last "
                "input and pass the next valid measurement."
            )
        if math.isnan(decision.error - decision.threshold):  # which compares as "do not send"
            raise ArgumentError(
                f"At x = {x.tolist()}, the trigger's compare gave NaN. The loop is unchanged; mend the trigger."
            )
        if len(wanted):
            watch, doubts = self._watch.after(loop, wanted, loop.policy.holding_command(signal))
            if doubts:
                warn(doubts)  # before anything changes, in case warnings are errors
            self._watch = watch
        self._memory, self._past, self._pending = decision.memory, step.past, None
        return self._message(step, given) if decision.sent else None

    def acknowledge(self, arrived: bool = True, message: bytes | None = None) -> None:
        """Say whether this step's message got through. If not, the next step sends again.

        Call it before the next step. Where an answer can come later, pass the `message` that it is for: one for
        an earlier message is then ignored. So is any answer in a step that did not send.
        """
        arrived, self._unanswered = checks.flag("arrived", arrived), 0
        if self._pending is not None and (message is None or message == self._pending[0]):
            if arrived == bool(self._memory.unheard):
                step = self._stepped(self._pending[1], arrived)
                self._memory, self._past = step.decision.memory, step.past
            self._pending = None if arrived else self._pending

    def _stepped(self, given: tuple[Any, ...], heard: bool) -> Step:
        loop, (past, memory, y, wanted) = self._loop, given
        answer = None if heard and not loop.link.acknowledged else np.bool_(heard)
        return sensor_step(loop.estimator, self._lift, loop.policy, past, memory, y, wanted, heard=answer)

    def _message(self, step: Step, given: tuple[Any, ...]) -> bytes:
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
