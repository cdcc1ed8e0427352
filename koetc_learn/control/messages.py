"""The numbers that a message holds, for arrays or tensors."""

from typing import Any

from koetc_learn.control.loop import Loop, Step
from koetc_learn.control.policy import Policy
from koetc_learn.data.coordinates import join


def compacted(loop: Loop, step: Step, applied: Any) -> Any:
    """`applied` is the input in the user's units."""
    if loop.sends_the_window:
        return join([step.window, loop.policy.target(step.signal)])
    return applied if loop.policy.hold.constant_input else step.signal


def expanded(policy: Policy, lift: Any, window_size: int, numbers: Any) -> Any:
    """The signal of a compact message that holds a window."""
    return policy.signal(lift(numbers[..., :window_size]), numbers[..., window_size:])


def numbers_in_a_message(loop: Loop, compact: bool) -> int:
    """The signal; or, if compact, the input where the hold keeps it constant, and else the signal before its lift."""
    if compact and loop.sends_the_window:
        return len(loop.lift.scaling) + loop.policy.target_width
    return loop.coords.m if compact and loop.policy.hold.constant_input else loop.policy.width
