"""What travels on the link: little-endian doubles, and nothing else."""

import math
from typing import Any

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.control.loop import Loop
from koetc_learn.errors import ArgumentError

WIRE = np.dtype("<f8")


def encoded(*parts: Array) -> bytes:
    return b"".join(part.astype(WIRE, copy=False).tobytes() for part in parts)


def decoded(message: Any, count: int) -> Array:
    size = count * WIRE.itemsize
    if not isinstance(message, (bytes, bytearray, memoryview)) or len(message) != size:
        raise ArgumentError(
            f"A message must be None or {size} bytes from the sensor side of the same controller, with the same "
            "setting of compact."
        )
    return finite(np.frombuffer(bytes(message), WIRE))


def finite(values: Array) -> Array:
    if not math.isfinite(values @ values):
        raise ArgumentError("The message holds NaN or infinity. Treat it as lost: call step(None).")
    return values


def numbers_in_a_message(loop: Loop, compact: bool) -> int:
    """The signal; or, if compact, the input where the hold keeps it constant, and else the signal before its lift."""
    policy = loop.policy
    if not compact:
        return policy.width
    return loop.coords.m if policy.hold.constant_input else len(loop.lift.scaling) + policy.width - policy.p
