"""The two ends of the link, and the loop that joins them."""

import math
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.warning import warn
from koetc_learn.control import setpoints
from koetc_learn.control.loop import Loop, sensor_step
from koetc_learn.control.policy import Memory
from koetc_learn.errors import ArgumentError

WIRE = np.dtype("<f8")


class SensorSide:
    """Measures, decides, and emits a message when the trigger fires.

    It runs its own copy of the controller side, so it needs no reply and assumes that every message arrives.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop, self._lift = loop, loop.array_lift()
        self.reset()

    def reset(self) -> None:
        """Forget the past and the set-point: the next step transmits."""
        self._memory = Memory(np.zeros(self._loop.policy.width), np.float64(0), np.float64(0))
        self._past: Array | None = None
        self._watch = setpoints.Watch(np.zeros(len(self._loop.estimator.tracked)))

    def step(self, x: Any, setpoint: Any = None) -> bytes | None:
        """Take the measurement (n,), and a new set-point if there is one. Returns a message, or None.

        A message is the lifted state as p little-endian doubles. With `track`, the m holding inputs follow.
        """
        loop, frame = self._loop, self._loop.frame
        x = (x if isinstance(x, np.ndarray) and x.dtype == np.float64 else checks.array("x", x)).reshape(-1)
        if len(x) != frame.n:
            raise ArgumentError(f"x must hold {frame.n} values, for {list(frame.state_names)}; got {len(x)}.")
        wanted = self._watch.setpoint if setpoint is None else setpoints.checked_setpoint(loop, setpoint)
        y = x - frame.state
        past = loop.estimator.first(y) if self._past is None else self._past
        signal, decision, past = sensor_step(loop.estimator, self._lift, loop.policy, past, self._memory, y, wanted)
        if not math.isfinite(decision.error):
            raise ArgumentError(
                f"x = {x.tolist()} is NaN, infinite or too large to lift. The loop is unchanged: keep the last "
                "input and pass the next valid measurement."
            )
        if len(wanted):
            watch, doubts = self._watch.after(loop, wanted, signal[-frame.m :])
            if doubts:
                warn(doubts)  # before anything changes, in case warnings are errors
            self._watch = watch
        self._memory, self._past = decision.memory, past
        return signal.astype(WIRE, copy=False).tobytes() if decision.sent else None


class ControllerSide:
    """Consumes messages and yields inputs. Until the first message it applies the operating input."""

    def __init__(self, loop: Loop) -> None:
        self._policy, self._applied = loop.policy, loop.applied
        self.reset()

    def reset(self) -> None:
        self._held = np.zeros(self._policy.width)

    def step(self, message: bytes | None) -> Array:
        """Call once in every sample period, with the message or None. Returns the input (m,)."""
        z = self._held if message is None else self._decode(message)
        u, self._held = self._policy.act(np.bool_(message is not None), z, self._held)
        return self._applied(u)

    def _decode(self, message: bytes) -> Array:
        size = self._held.nbytes
        if not isinstance(message, (bytes, bytearray, memoryview)) or len(message) != size:
            raise ArgumentError(f"A message must be None or {size} bytes from the sensor side of the same controller.")
        z = np.frombuffer(bytes(message), WIRE)
        if not math.isfinite(z @ z):
            raise ArgumentError("The message holds NaN or infinity. Treat it as lost: call step(None).")
        return z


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
