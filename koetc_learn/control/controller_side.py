"""The end of the link that acts."""

import math
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.control import messages
from koetc_learn.control.frames import Frame, Order
from koetc_learn.control.loop import Loop
from koetc_learn.control.operators import clipped
from koetc_learn.control.watchdog import Watchdog
from koetc_learn.data.labels import in_order
from koetc_learn.errors import ArgumentError


class ControllerSide:
    """Consumes messages and yields inputs. Until the first message it applies the operating input.

    Attributes:
        ignored: how many messages came late or twice, by their sequence numbers, or damaged, by their checksums.
        accepted: whether the last step took a message. That is what to acknowledge.
        timed_out: whether the last step applied the fallback.
    """

    def __init__(
        self,
        loop: Loop,
        compact: bool = False,
        sequence: bool = False,
        checksum: bool = False,
        watchdog: Watchdog | None = None,
    ) -> None:
        self._loop, self._watchdog = loop, watchdog
        self._frame = Frame(messages.numbers_in_a_message(loop, compact), bool(sequence), bool(checksum))
        self._inputs_arrive = compact and loop.policy.hold.constant_input
        self._lift = loop.array_lift() if compact and loop.sends_the_window else None
        self.reset()

    def reset(self) -> None:
        """Forget the last message and its number."""
        self._held, self._input = self._loop.policy.first_memory(np.float64(0)).held, self._loop.coords.input
        self._order, self._silence, self._last = Order(self._frame), 0, self._input
        self.ignored, self.accepted, self.timed_out = 0, False, False

    def step(self, message: bytes | None, applied: Any = None) -> Array:
        """Call once in every sample period, with the message or None. Returns the input (m,).

        With `input_rates`, that moves on from the last one, or from `applied` if another really acted.
        """
        loop, last = self._loop, self._last if applied is None else checked_input(self._loop, applied)
        values = None if message is None else self._received(message)
        self.accepted = values is not None
        self.ignored += message is not None and not self.accepted
        u, self._silence = self._acted(values, last), 0 if self.accepted else self._silence + 1
        if self._watchdog is not None:
            self.timed_out = self._silence >= self._watchdog.timeout
            u = self._watchdog.fallback.copy() if self.timed_out else u
        if (rates := loop.policy.rates) is not None:
            self._last = clipped(u, last - rates, last + rates)
            return self._last.copy()
        return u

    def _acted(self, values: Array | None, last: Array) -> Array:
        loop = self._loop
        if self._inputs_arrive:
            self._input = self._input if values is None else values
            return loop.limited(self._input.copy())
        signal = self._held[: loop.policy.width] if values is None else values
        held = (
            loop.policy.with_last_input(self._held, last - loop.coords.input) if loop.policy.rate_width else self._held
        )
        u, self._held = loop.policy.act(np.bool_(values is not None), signal, held)
        return loop.applied(u)

    def _received(self, message: Any) -> Array | None:
        if (found := self._frame.decoded(message)) is None:
            return None
        values = _finite(found[0])
        if self._lift is not None:
            values = _finite(messages.expanded(self._loop.policy, self._lift, len(self._loop.lift.scaling), values))
        return values if self._order.takes(found[1]) else None


def checked_input(loop: Loop, applied: Any) -> Array:
    return checks.vector("applied", in_order("applied", applied, loop.coords.input_names), loop.coords.m)


def _finite(values: Array) -> Array:
    if not math.isfinite(values @ values):
        raise ArgumentError("The message holds NaN or infinity. Treat it as lost: call step(None).")
    return values
