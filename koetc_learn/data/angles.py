"""States that wrap around."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.checks import Array

TURNS = (2 * math.pi, 360.0)
ENCODERS = (1024.0, 2048.0, 4096.0, 8192.0, 16384.0, 65536.0)  # counts in a turn
NEARLY_A_TURN, SMOOTH = 0.75, 0.3  # of a turn: a wrap jumps by more than the first, and no other step by the second
OVERSHOOT = 1.02  # noise that was added after the wrap


def wrapping_period(values: Array, begins: NDArray[np.bool_] | None = None) -> float:
    """The turn at which a column wraps, or 0. `begins` marks the first rows of episodes."""
    steps = np.abs(np.diff(values))
    steps = steps[np.isfinite(steps) & (True if begins is None else ~begins[1:])]
    if not len(steps) or steps.max() < NEARLY_A_TURN * TURNS[0]:
        return 0.0
    low, high = np.nanmin(values), np.nanmax(values)
    counted = bool(np.nanmax(np.abs(values % 1)) == 0)
    for turn in TURNS + ENCODERS * counted:
        jumps = steps > NEARLY_A_TURN * turn
        # It wraps at zero or at half a turn, and moves on there as it does elsewhere.
        placed = any(low >= edge - 0.02 * turn and high <= edge + OVERSHOOT * turn for edge in (0, -turn / 2))
        smooth = placed and jumps.any() and not jumps.all() and steps[~jumps].max() < SMOOTH * turn
        if smooth and np.abs(turn - steps[jumps]).max() <= 3 * steps[~jumps].max():
            return turn
    return 0.0


def within_half_a_turn(deviations: Any, turns: Any) -> Any:
    """For arrays or tensors. A turn of 0 marks a state that is no angle."""
    return deviations - turns * (deviations / (turns + (turns == 0))).round()
