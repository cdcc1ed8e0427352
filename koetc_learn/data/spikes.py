"""Samples that a sensor got wrong."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.checks import Array
from koetc_learn.data.angles import within_half_a_turn, wrapping_period

FEWEST = 30  # samples, to know what is usual
# A spike leaves and comes back within so many rows, by so many usual steps and this share of the column's spread.
# Around it, the column moves by less than this share of the jump.
LONGEST, USUAL_STEPS, SPREAD_SHARE, CALM = 3, 10.0, 0.25, 0.2
AROUND = 3  # rows
# An error value lies so many times the range of all others away from them. An input may be stepped far on purpose.
APART = {False: 1.0, True: 30.0}
MOST_SHARE, FEWEST_LEVELS = 0.3, 5  # a commoner value, or one of fewer, is a level of the signal
SAMPLED = 100_000


def spikes_in(
    values: Array, begins: NDArray[np.bool_], inputs: Array | None = None, is_input: bool = False
) -> NDArray[np.intp]:
    """Their rows. `begins` marks the first rows of episodes, and a jump that follows a rare one of `inputs` is real."""
    steps = np.where(begins[1:], np.nan, np.diff(values))
    if np.isfinite(steps).sum() < FEWEST or not (usual := _usual_step(steps)):
        return np.zeros(0, dtype=np.intp)
    if not np.nanmax(np.abs(steps)) > USUAL_STEPS * _usual_step(steps, 0.5):
        return np.zeros(0, dtype=np.intp)
    if turn := wrapping_period(values, begins):
        values = np.r_[0, np.nancumsum(steps := within_half_a_turn(steps, turn))]
    wrong = _error_values(values, steps, APART[is_input])
    if not is_input:
        rest = np.where(wrong, np.nan, values)
        steps = np.where(wrong[1:] | wrong[:-1], np.nan, steps)
        spread = np.ptp(np.nanquantile(rest[:: len(rest) // SAMPLED + 1], [0.05, 0.95]))
        usual = _usual_step(steps) if wrong.any() else usual
        jumps = np.flatnonzero(np.abs(steps) > max(USUAL_STEPS * usual, SPREAD_SHARE * spread))
        for out, back in pairwise(jumps):
            size, near = abs(steps[out]), np.r_[steps[max(out - AROUND, 0) : out], steps[back + 1 : back + 1 + AROUND]]
            returns = back - out <= LONGEST and abs(rest[back + 1] - rest[out]) < CALM * size
            if returns and not wrong[out] and np.nanmedian(np.r_[np.abs(near), 0]) < CALM * size:
                wrong[out + 1 : back + 1] = True
    rows = np.flatnonzero(wrong)
    return rows if inputs is None or is_input or not len(rows) else rows[~_pushed(inputs, rows)]


def _usual_step(steps: Array, quantile: float = 0.9) -> float:
    """No less than the resolution, for a signal that mostly rests on one value."""
    sizes = np.abs(steps[:: len(steps) // SAMPLED + 1])
    moving = sizes[sizes > 0]
    return max(float(np.nanquantile(sizes, quantile)), float(moving.min())) if len(moving) else 0.0


def _error_values(values: Array, steps: Array, apart: float) -> NDArray[np.bool_]:
    wrong = np.zeros(len(values), dtype=bool)
    for extreme in (np.nanmin(values), np.nanmax(values)):
        same = values == extreme
        others = values[~same & ~wrong & np.isfinite(values)]
        if same.mean() > MOST_SHARE or len(np.unique(others[:SAMPLED])) < (2 if apart > 1 else FEWEST_LEVELS):
            continue
        # By quantiles, as there may be a second error value at the other end.
        low, high = np.quantile(others[:: len(others) // SAMPLED + 1], [0.02, 0.98])
        gap, touching = np.abs(others - extreme).min(), same[1:] | same[:-1]
        beside = np.convolve(touching, np.ones(2 * AROUND + 1), "same").astype(bool) & ~touching & np.isfinite(steps)
        # The first sample of a fast decay is far from the rest too, but its neighbours move fast as well.
        if gap > apart * (high - low) and beside.any() and np.quantile(np.abs(steps[beside]), 0.9) < CALM * gap / 4:
            wrong |= same
    return wrong


def _pushed(inputs: Array, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Whether an input gave a pulse just before each of the rows."""
    pulses = np.zeros(len(inputs) + AROUND + 1, dtype=bool)
    for steps in np.abs(np.diff(inputs, axis=0)).T:
        large = steps > USUAL_STEPS * np.nanquantile(np.r_[steps, 0], 0.9)
        pulses[: len(steps) - 1] |= large[1:] & large[:-1]
    return np.any([pulses[rows - lag] for lag in range(1, AROUND + 1)], 0)
