"""The two ends of the link, and the loop that joins them."""

import math
from typing import Any

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.control.loop import Loop
from koetc_learn.control.policy import Memory
from koetc_learn.errors import ArgumentError

WIRE = np.dtype("<f8")


class SensorSide:
    """Measures, decides, and emits a message when the trigger fires.

    It runs its own copy of the controller side, so it needs no reply and assumes that every message arrives.
    """

    def __init__(self, loop: Loop) -> None:
        self._frame, self._policy = loop.frame, loop.policy
        with torch.no_grad():
            self._lift = loop.lift.evaluator()
        self.reset()

    def reset(self) -> None:
        """Forget the past: the next step transmits."""
        self._memory = Memory(np.zeros(len(self._policy.A)), np.float64(0), np.float64(0))
        self._past: tuple[Array, Array] | None = None

    def step(self, x: Any) -> bytes | None:
        """Take the measured state (n,). Returns the lifted state as p little-endian doubles, or None."""
        frame = self._frame
        x = (x if isinstance(x, np.ndarray) and x.dtype == np.float64 else checks.array("x", x)).reshape(-1)
        if len(x) != frame.n:
            raise ArgumentError(f"x must hold {frame.n} values, for {list(frame.state_names)}; got {len(x)}.")
        deviation = x - frame.state
        window = frame.at_rest(deviation) if self._past is None else frame.shift(*self._past, deviation)
        with torch.inference_mode():
            z = self._lift(torch.from_numpy(window[None])).numpy()[0]
        decision = self._policy.step(z, self._memory)
        if not math.isfinite(decision.error):
            raise ArgumentError(
                f"x = {x.tolist()} is NaN, infinite or too large to lift. The loop is unchanged: keep the last "
                "input and pass the next valid measurement."
            )
        self._memory, self._past = decision.memory, (window, decision.u)
        return z.astype(WIRE, copy=False).tobytes() if decision.sent else None


class ControllerSide:
    """Consumes messages and yields inputs. Until the first message it applies the operating input."""

    def __init__(self, loop: Loop) -> None:
        self._policy, self._applied = loop.policy, loop.applied
        self.reset()

    def reset(self) -> None:
        self._held = np.zeros(len(self._policy.A))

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

    def step(self, x: Any) -> tuple[Array, bool]:
        """Measured values in, actuator values out, in the user's units. Returns `(u, sent)`."""
        message = self._sensor.step(x)
        return self._controller.step(message), message is not None
