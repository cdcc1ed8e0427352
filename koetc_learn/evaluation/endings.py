"""How runs end. A small last sample is not enough: a loop may be growing again, or have stalled."""

from typing import NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.evaluation.record import Flags, Record
from koetc_learn.evaluation.settling import SETTLED, deviations_of, norm_weights, upset_of

PARTS = 8  # of a run. The largest distance in the last is compared with those before it
GROWTH, NOISY_GROWTH = 1.02, 2.0  # over the two parts before
STALLED = 0.9  # a run that keeps more than this over a quarter of its length has stopped approaching
ROUNDING = 1e-9  # of the largest distance


class Endings(NamedTuple):
    """One entry for each run."""

    growing: Flags
    offset: Flags  # it rests, or cycles, further off than 1 % of its start and than the noise explains
    converged: Flags  # as `Run.converged`, and neither of those
    distance: Array  # the largest deviation of any state at the end, in the user's units
    moved: Flags  # whether it ever was off its target. If not, it shows nothing


def endings_of(run: Record) -> Endings:
    deviations = deviations_of(run).reshape(-1, *run.states.shape[-2:])
    weighted = deviations * np.sqrt(norm_weights(run.controller.Q))
    norm, near = np.linalg.norm(weighted, axis=-1), run.converged.reshape(-1)
    part, largest = max(norm.shape[1] // PARTS, 1), norm.max(1)
    growing = offset = np.zeros(len(norm), dtype=bool)
    if norm.shape[1] >= 3 * part:
        earlier, before, last = norm[:, -3 * part :].reshape(-1, 3, part).max(2).T
        upset = upset_of(run, norm) if run.controller.observer is None else largest
        settled = np.maximum(SETTLED * np.where(upset > 0, upset, largest), run.noise_level)
        # Within a deadband's band a loop drifts and is pulled back, which is no growth.
        calm = settled if run.controller.deadband else np.maximum(ROUNDING * largest, run.noise_level)
        growth = NOISY_GROWTH if run.noise_level else GROWTH
        growing = ((last > calm) & (last > growth * np.maximum(earlier, before))) | _runs_away(weighted, calm)
        resting = np.linalg.norm(weighted[:, -part:].mean(1), axis=-1) if run.noise_level else last
        offset = (resting > settled) & (last > STALLED * earlier) & ~growing
    growing, offset = growing & near, offset & near
    return Endings(growing, offset, near & ~growing & ~offset, np.abs(deviations[:, -1]).max(1), largest != 0)


def _runs_away(weighted: Array, calm: Array) -> Flags:
    """Whether one state grows ever faster over the second half, though larger ones that decay may still hide it."""
    size = np.abs(weighted[:, weighted.shape[1] // 2 :])
    steps = np.diff(size, axis=1)
    faster = (steps > 0).all(1) & (np.diff(steps, axis=1) > 0).all(1) & (size.shape[1] > PARTS)
    return (faster & (size[:, -1] > calm[:, None])).any(1)
