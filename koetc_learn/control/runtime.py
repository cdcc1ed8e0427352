"""The two ends of the link, and the loop that joins them."""

import math
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.warning import warn
from koetc_learn.control import messages, setpoints
from koetc_learn.control.loop import Loop, sensor_step
from koetc_learn.data.labels import in_order
from koetc_learn.errors import ArgumentError


class SensorSide:
    """Measures, decides, and emits a message when the trigger fires.

    It runs its own copy of the controller side, so it needs no reply and assumes that every message arrives.
    """

    def __init__(self, loop: Loop, compact: bool = False, sequence: bool = False) -> None:
        self._loop, self._lift, self._compact = loop, loop.array_lift(), compact
        self._sequence = -1 if sequence else None  # of the last message
        self.reset()

    def reset(self) -> None:
        """Forget the past and the set-point: the next step transmits. The sequence numbers count on."""
        self._memory = self._loop.policy.first_memory(np.float64(0))
        self._past: Array | None = None
        self._watch = setpoints.Watch(np.zeros(len(self._loop.estimator.tracked)))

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
        past = loop.estimator.first(y) if self._past is None else self._past
        step = sensor_step(loop.estimator, self._lift, loop.policy, past, self._memory, y, wanted)
        _, signal, decision, past = step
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
        self._memory, self._past = decision.memory, past
        if not decision.sent:
            return None
        if self._sequence is not None:
            self._sequence += 1
        numbers = messages.compacted(loop.policy, step, loop.applied(decision.u)) if self._compact else signal
        return messages.encoded(numbers, self._sequence)


class ControllerSide:
    """Consumes messages and yields inputs. Until the first message it applies the operating input.

    With sequence numbers, `ignored` counts the messages that came late or twice.
    """

    def __init__(self, loop: Loop, compact: bool = False, sequence: bool = False) -> None:
        self._loop, self._count, self._numbered = loop, messages.numbers_in_a_message(loop, compact), bool(sequence)
        self._inputs_arrive = compact and loop.policy.hold.constant_input
        self._lift = loop.array_lift() if compact and not self._inputs_arrive else None
        self.reset()

    def reset(self) -> None:
        """Forget the last message and its number."""
        self._held, self._input = self._loop.policy.first_memory(np.float64(0)).held, self._loop.coords.input
        self._sequence: int | None = None
        self.ignored = 0

    def step(self, message: bytes | None) -> Array:
        """Call once in every sample period, with the message or None. Returns the input (m,)."""
        loop, values = self._loop, None if message is None else self._received(message)
        if self._inputs_arrive:
            self._input = self._input if values is None else values
            return loop.limited(self._input.copy())
        signal = self._held[: loop.policy.width] if values is None else values
        u, self._held = loop.policy.act(np.bool_(values is not None), signal, self._held)
        return loop.applied(u)

    def _received(self, message: bytes) -> Array | None:
        values, sequence = messages.decoded(message, self._count, self._numbered)
        if self._lift is not None:
            values = messages.finite(
                messages.expanded(self._loop.policy, self._lift, len(self._loop.lift.scaling), values.copy())
            )
        if self._numbered and not messages.is_newer(sequence, self._sequence):
            self.ignored += 1
            return None
        self._sequence = sequence
        return values


class Runtime:
    """Both ends in one program."""

    def __init__(self, loop: Loop) -> None:
        self._sensor, self._controller = SensorSide(loop), ControllerSide(loop)

    def reset(self) -> None:
        self._sensor.reset()
        self._controller.reset()

    def step(self, x: Any, setpoint: Any = None) -> tuple[Array, bool]:
        """Measured values in, actuator values out, in the user's units. Returns `(u, sent)`.

        `setpoint` has a value for each tracked output. Left out, the last one holds, at first the operating point.
        """
        message = self._sensor.step(x, setpoint)
        return self._controller.step(message), message is not None
