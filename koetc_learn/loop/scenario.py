"""What the runs of a rollout start from, and what they meet."""

from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.feedback import time_constant

USUAL_INTERVAL = 4  # time constants: one settling time
FEWEST_STEPS, MOST_STEPS = 50, 1000


def checked_interval(given: Any) -> int | str | None:
    if isinstance(given, str) and given != "auto":
        raise ArgumentError(f'pushes must be the mean number of steps between two pushes, or "auto"; got {given!r}.')
    return given if given is None or isinstance(given, str) else checks.whole("pushes", given, 2)


def mean_interval(given: int | str, alpha: float) -> int:
    """In steps."""
    usual = np.clip(USUAL_INTERVAL * time_constant(alpha), FEWEST_STEPS, MOST_STEPS)
    return int(usual if checked_interval(given) == "auto" else given)


def drawn_pushes(interval: int, size: Array, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """(runs, steps, n), each within ±size. The last interval has none, which shows whether a run recovers.

    Gaps are half to one and a half intervals. A run's pushes do not depend on how many runs follow it.
    """
    runs, steps = shape
    if steps < 2 * interval:
        raise ArgumentError(f"A push every {interval} steps needs runs of {2 * interval} steps or more, not {steps}.")
    chance = rng.random((runs, 2 * steps // interval, 1 + len(size)))
    times = (interval * ((chance[..., 0] + 0.5).cumsum(1) - 0.5)).astype(int)
    run, count = np.nonzero(times < steps - interval)
    pushes = np.zeros((runs, steps, len(size)))
    pushes[run, times[run, count]] = size * (2 * chance[run, count, 1:] - 1)
    return pushes
