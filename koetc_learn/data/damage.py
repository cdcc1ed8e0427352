"""Faults of a log that spoil a model without showing in its fit."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from koetc_learn._support.display import places
from koetc_learn.data.angles import wrapping_period
from koetc_learn.data.regression import regress, rms
from koetc_learn.data.spikes import spikes_in
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import DataError

SAMPLED, FEWEST_PER_COLUMN = 4000, 10
EXTREME = 1e100
CLEARLY_BETTER = 0.75  # the error of predicting with the next row's input, against that with the row's own


def doubts_about(data: Trajectories) -> list[str]:
    """For arrays. `read_log` has mended or named these already."""
    if data.examined:
        return []
    begins, doubts = np.zeros(len(data.state_rows), dtype=bool), []
    begins[data.bounds[:-1]] = True

    def where(row: int) -> str:
        episode = int(np.searchsorted(data.bounds, row, "right")) - 1
        return f"row {row - data.bounds[episode]}" + f" of episode {episode}" * (len(data.states) > 1)

    for name, column in zip(data.state_names, data.state_rows.T, strict=True):
        if name not in data.angles and (turn := wrapping_period(column, begins)):
            doubts.append(f"{name!r} seems to wrap around. If so, give Trajectories angles={{{name!r}: {turn:.6g}}}.")
        if len(rows := spikes_in(column, begins, data.input_rows)):
            doubts.append(
                f"{name!r} jumps to {column[rows[0]]:g} at {places(rows, where)}, like a sensor's spike or error "
                "value. Split the episode there, or pass a DataFrame to read_log, which does."
            )
    return doubts + _switched_inputs(data) + _late_inputs(data)


@np.errstate(all="ignore")
def input_doubts(data: Trajectories) -> list[str]:
    return _constant_inputs(data) or _switched_inputs(data) + _late_inputs(data)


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
    doubts, applied = [], np.delete(np.arange(len(data.input_rows)), data.bounds[1:] - 1)
    for name, column in zip(data.input_names, data.input_rows.T, strict=True):
        few = len(np.unique(column[applied[:: len(applied) // SAMPLED + 1]])) <= 2 and data.samples > FEWEST_PER_COLUMN
        if few and len(levels := np.unique(column[applied])) == 2:
            doubts.append(
                f"Input {name!r} has two levels only, {levels[0]:g} and {levels[1]:g}, and the controller will ask for "
                "values between them. If it can only be on or off, that output is a duty cycle: switch it within each "
                "sample period, and give the two levels as input_limits."
            )
    return doubts


def _late_inputs(data: Trajectories) -> list[str]:
    """Whether the next row's input explains a step better than the row's own."""
    rows = np.arange(0, len(data.state_rows) - 2, len(data.state_rows) // SAMPLED + 1)
    rows = rows[~(np.isin(rows + 1, data.bounds) | np.isin(rows + 2, data.bounds))]
    if len(rows) < FEWEST_PER_COLUMN * (data.n + data.m + 1) or data.angles:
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
