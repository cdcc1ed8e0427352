"""Faults of a log that spoil a model without showing in its fit: spikes, wrapped angles, late or constant inputs."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.aliases import Array, Flags
from koetc_learn._support.display import places
from koetc_learn.data.coordinates import within_half_a_turn
from koetc_learn.data.regression import regress, rms
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import DataError

SAMPLED, FEWEST_PER_COLUMN = 4000, 10
EXTREME = 1e100
CLEARLY_BETTER = 0.75  # the error of predicting with the next row's input, against that with the row's own

FEWEST_FOR_SPIKES = 30  # samples, to know what is usual
# A spike leaves and comes back within so many rows, by so many usual steps and this share of the column's spread.
# Around it, the column moves by less than this share of the jump.
LONGEST, USUAL_STEPS, SPREAD_SHARE, CALM = 3, 10.0, 0.25, 0.2
AROUND = 3  # rows
# An error value lies so many times the range of all others away from them. An input may be stepped far on purpose.
APART = {False: 1.0, True: 30.0}
MOST_SHARE, FEWEST_LEVELS = 0.3, 5  # a commoner value, or one of fewer, is a level of the signal
SCANNED = 100_000

TURNS = (2 * math.pi, 360.0)
ENCODERS = (1024.0, 2048.0, 4096.0, 8192.0, 16384.0, 65536.0)  # counts in a turn
NEARLY_A_TURN, SMOOTH = 0.75, 0.3  # of a turn: a wrap jumps by more than the first, and no other step by the second
OVERSHOOT = 1.02  # noise that was added after the wrap


def damage_warnings(data: Trajectories) -> list[str]:
    """For arrays. `read_log` has mended or named these already."""
    if data.examined:
        return []
    begins, warnings = np.zeros(len(data.state_rows), dtype=bool), []
    begins[data.bounds[:-1]] = True

    def where(row: int) -> str:
        episode = int(np.searchsorted(data.bounds, row, "right")) - 1
        return f"row {row - data.bounds[episode]}" + f" of episode {episode}" * (len(data.states) > 1)

    for name, column in zip(data.state_names, data.state_rows.T, strict=True):
        if name not in data.angles and (turn := wrapping_period(column, begins)):
            warnings.append(f"{name!r} seems to wrap around. If so, give Trajectories angles={{{name!r}: {turn:.6g}}}.")
        if len(rows := spikes_in(column, begins, data.input_rows)):
            warnings.append(
                f"{name!r} jumps to {column[rows[0]]:g} at {places(rows, where)}, like a sensor's spike or error "
                "value. Split the episode there, or pass a DataFrame to read_log, which does."
            )
    return warnings + _switched_inputs(data) + _late_inputs(data)


@np.errstate(all="ignore")
def input_damage(data: Trajectories, may_be_late: bool) -> list[str]:
    return _constant_inputs(data) or _switched_inputs(data) + (_late_inputs(data) if may_be_late else [])


def check_columns_vary(data: Trajectories) -> None:
    if faults := _constant_inputs(data):
        raise DataError(faults[0])
    for rows, names in ((data.state_rows, data.state_names), (data.input_rows, data.input_names)):
        for name, column in zip(names, rows.T, strict=True):
            if (low := column.min()) == (high := column.max()) and data.samples > 1:
                raise DataError(
                    f"State {name!r} is constant, {low:g} throughout, so the log shows nothing of it. Check that it is "
                    "the right column, or leave it out."
                )
            if low < high and not 1 / EXTREME < max(-low, high) < EXTREME:
                raise DataError(f"{name!r} reaches {max(-low, high):.3g}, whose powers no number can hold. Rescale it.")


@contextmanager
def refusing_degenerate_logs() -> Iterator[None]:
    """For those that no check foresees."""
    try:
        with np.errstate(divide="ignore", invalid="ignore"):  # the NaN ends in the error below, which says more
            yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"The log is too degenerate to fit a model to ({error}). Look for columns that hardly vary, or that copy "
            "another. `koetc inspect` draws them."
        ) from error


def _constant_inputs(data: Trajectories) -> list[str]:
    applied = np.ones(len(data.input_rows), dtype=bool)
    applied[data.bounds[1:] - 1] = False
    low, high = (
        pick(data.input_rows, 0, where=applied[:, None], initial=end)
        for pick, end in ((np.min, np.inf), (np.max, -np.inf))
    )
    return [
        f"Input {name!r} is constant, {low[index]:g} throughout, so it has no excitation and its effect cannot be "
        "learned. Check that it is the right column, leave it out, or log again while it varies."
        for index, name in enumerate(data.input_names)
        if low[index] == high[index] and data.samples > 1
    ]


def _switched_inputs(data: Trajectories) -> list[str]:
    warnings, applied = [], np.delete(np.arange(len(data.input_rows)), data.bounds[1:] - 1)
    for name, column in zip(data.input_names[: data.m - data.uncontrolled], data.input_rows.T, strict=False):
        few = len(np.unique(column[applied[:: len(applied) // SAMPLED + 1]])) <= 2 and data.samples > FEWEST_PER_COLUMN
        if few and len(levels := np.unique(column[applied])) == 2:
            warnings.append(
                f"Input {name!r} has two levels only, {levels[0]:g} and {levels[1]:g}, and the controller will ask for "
                "values between them. If it can only be on or off, that output is a duty cycle: switch it within each "
                "sample period, and give the two levels as input_limits."
            )
    return warnings


def _late_inputs(data: Trajectories) -> list[str]:
    """Whether the next row's input explains a step better than the row's own."""
    rows = np.arange(0, len(data.state_rows) - 2, len(data.state_rows) // SAMPLED + 1)
    rows = rows[~(np.isin(rows + 1, data.bounds) | np.isin(rows + 2, data.bounds))]
    if len(rows) < FEWEST_PER_COLUMN * (data.n + data.m + 1) or data.angles or data.m == data.uncontrolled:
        return []
    known, following = np.c_[data.state_rows[rows], np.ones(len(rows))], data.state_rows[rows + 1]
    own, late = (rms(regress(np.c_[known, data.input_rows[rows + shift]], following)[1]) for shift in (0, 1))
    ratios = (late + 1e-9 * following.std(0) + 1e-300) / (own + 1e-9 * following.std(0) + 1e-300)
    # Feedback also ties the next input to the next state, but leaves less of the input unexplained than that ratio.
    free = rms(regress(known, data.input_rows[rows])[1]) / (data.input_rows[rows].std(0) + 1e-300)
    if ratios.min() > min(CLEARLY_BETTER, CLEARLY_BETTER * free.min()) or ratios.max() > 1 / CLEARLY_BETTER:
        return []
    return [
        f"The inputs seem to be logged one row late: the next row's input predicts "
        f"{data.state_names[ratios.argmin()]!r} with {ratios.min():.0%} of the error. If each row holds the input that "
        "led to its state, read the log with inputs_late=1."
    ]


def spikes_in(values: Array, begins: Flags, inputs: Array | None = None, is_input: bool = False) -> NDArray[np.intp]:
    """Their rows. `begins` marks the first rows of episodes, and a jump that follows a rare one of `inputs` is real."""
    steps = np.where(begins[1:], np.nan, np.diff(values))
    if np.isfinite(steps).sum() < FEWEST_FOR_SPIKES or not (usual := _usual_step(steps)):
        return np.zeros(0, dtype=np.intp)
    if not np.nanmax(np.abs(steps)) > USUAL_STEPS * _usual_step(steps, 0.5):
        return np.zeros(0, dtype=np.intp)
    if turn := wrapping_period(values, begins):
        values = np.r_[0, np.nancumsum(steps := within_half_a_turn(steps, turn))]
    wrong = _error_values(values, steps, APART[is_input])
    if not is_input:
        rest = np.where(wrong, np.nan, values)
        steps = np.where(wrong[1:] | wrong[:-1], np.nan, steps)
        spread = np.ptp(np.nanquantile(rest[:: len(rest) // SCANNED + 1], [0.05, 0.95]))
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
    sizes = np.abs(steps[:: len(steps) // SCANNED + 1])
    moving = sizes[sizes > 0]
    return max(float(np.nanquantile(sizes, quantile)), float(moving.min())) if len(moving) else 0.0


def _error_values(values: Array, steps: Array, apart: float) -> Flags:
    wrong = np.zeros(len(values), dtype=bool)
    for extreme in (np.nanmin(values), np.nanmax(values)):
        same = values == extreme
        others = values[~same & ~wrong & np.isfinite(values)]
        if same.mean() > MOST_SHARE or len(np.unique(others[:SCANNED])) < (2 if apart > 1 else FEWEST_LEVELS):
            continue
        # By quantiles, as there may be a second error value at the other end.
        low, high = np.quantile(others[:: len(others) // SCANNED + 1], [0.02, 0.98])
        gap, touching = np.abs(others - extreme).min(), same[1:] | same[:-1]
        beside = np.convolve(touching, np.ones(2 * AROUND + 1), "same").astype(bool) & ~touching & np.isfinite(steps)
        # The first sample of a fast decay is far from the rest too, but its neighbours move fast as well.
        if gap > apart * (high - low) and beside.any() and np.quantile(np.abs(steps[beside]), 0.9) < CALM * gap / 4:
            wrong |= same
    return wrong


def _pushed(inputs: Array, rows: NDArray[np.intp]) -> Flags:
    """Whether an input gave a pulse just before each of the rows."""
    pulses = np.zeros(len(inputs) + AROUND + 1, dtype=bool)
    for steps in np.abs(np.diff(inputs, axis=0)).T:
        large = steps > USUAL_STEPS * np.nanquantile(np.r_[steps, 0], 0.9)
        pulses[: len(steps) - 1] |= large[1:] & large[:-1]
    return np.any([pulses[rows - lag] for lag in range(1, AROUND + 1)], 0)


def wrapping_period(values: Array, begins: Flags | None = None) -> float:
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
