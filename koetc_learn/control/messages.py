"""What travels on the link: little-endian doubles, after a sequence number if one is asked for."""

import math
from typing import Any

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.control.loop import Loop, Step
from koetc_learn.control.policy import Policy
from koetc_learn.data.coordinates import join
from koetc_learn.errors import ArgumentError

WIRE = np.dtype("<f8")
SEQUENCE_BYTES = 2
SEQUENCE_TURN = 256**SEQUENCE_BYTES


def encoded(numbers: Array, sequence: int | None = None) -> bytes:
    head = b"" if sequence is None else (sequence % SEQUENCE_TURN).to_bytes(SEQUENCE_BYTES, "little")
    return head + numbers.astype(WIRE, copy=False).tobytes()


def decoded(message: Any, count: int, numbered: bool) -> tuple[Array, int]:
    """The numbers, and the sequence number or 0."""
    head = SEQUENCE_BYTES * numbered
    size = head + count * WIRE.itemsize
    if not isinstance(message, (bytes, bytearray, memoryview)) or len(message) != size:
        raise ArgumentError(
            f"A message must be None or {size} bytes from the sensor side of the same controller, with the same "
            "settings of compact and sequence."
        )
    return finite(np.frombuffer(bytes(message[head:]), WIRE)), int.from_bytes(message[:head], "little")


def is_newer(sequence: int, last: int | None) -> bool:
    """The numbers wrap around, so those in the half turn after the last one count as newer."""
    return last is None or 0 < (sequence - last) % SEQUENCE_TURN < SEQUENCE_TURN // 2


def compacted(policy: Policy, step: Step, applied: Any) -> Any:
    """The numbers of a compact message, for arrays or tensors. `applied` is the input in the user's units."""
    return applied if policy.hold.constant_input else join([step.window, policy.target(step.signal)])


def expanded(policy: Policy, lift: Any, window_size: int, numbers: Any) -> Any:
    """The signal of a compact message that holds a window."""
    return policy.signal(lift(numbers[..., :window_size]), numbers[..., window_size:])


def finite(values: Array) -> Array:
    if not math.isfinite(values @ values):
        raise ArgumentError("The message holds NaN or infinity. Treat it as lost: call step(None).")
    return values


def numbers_in_a_message(loop: Loop, compact: bool) -> int:
    """The signal; or, if compact, the input where the hold keeps it constant, and else the signal before its lift."""
    policy = loop.policy
    if not compact:
        return policy.width
    return loop.coords.m if policy.hold.constant_input else len(loop.lift.scaling) + policy.target_width
