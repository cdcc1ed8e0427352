"""Cutting a log's rows into episodes at missing values and gaps in time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.checks import Array
from koetc_learn.errors import DataError

GAP = 1.6  # sample times; one lost sample gives 2, and jitter stays well below
REPORTED_JITTER = 1e-3


class Cut(NamedTuple):
    spans: list[tuple[int, int]]  # of rows, each at least two long
    sample_time: float | None
    notes: list[str]


def cut(
    states: Array,
    inputs: Array,
    time: Array | None,
    new_episode: NDArray[np.bool_],
    blank_before: NDArray[np.bool_],
    where: Callable[[int], str],
) -> Cut:
    """`new_episode` marks rows that begin an episode, and `blank_before` those that follow an empty row."""
    present = np.asarray(np.isfinite(states).all(1))
    # The input of an episode's last row is never used, so it may be missing.
    complete = present[:-1] & present[1:] & np.isfinite(inputs[:-1]).all(1)
    intended = ~new_episode[1:]
    linked, notes, sample_time = complete & intended, [], None
    missing = np.flatnonzero(~present | np.r_[~np.isfinite(inputs[:-1]).all(1) & intended, False])
    if len(missing):
        notes.append(f"A value is missing or not a number at {_places(missing, where)}; the episode is split there.")
    if time is not None:
        step = np.diff(_filled(time))
        sample_time, even = _clock(step[linked])
        regular = np.abs(step / sample_time - 1) <= GAP - 1 if even is None else (step >= 0) & (step <= even)
        if len(gaps := np.flatnonzero(linked & ~regular) + 1):
            notes.append(f"There is a gap or jump in time before {_places(gaps, where)}; the episode is split there.")
        linked &= regular
        if not linked.any():
            raise DataError("The time column has no regular steps. Resample the log, or leave out time.")
        sample_time = float(f"{step[linked].mean():.9g}")
        if (jitter := step[linked].std() / sample_time) > REPORTED_JITTER:
            notes.append(
                f"Clock jitter is {jitter:.1%} of the sample time {sample_time:.4g}; samples are taken as evenly "
                "spaced."
            )
    elif len(blanks := np.flatnonzero(blank_before)):
        notes.append(
            f"Empty rows before {_places(blanks, where)} were skipped. If samples are missing there, give the "
            "time column so that the episode is split."
        )
    edges = np.flatnonzero(np.diff(np.r_[False, linked, False]))
    return Cut([(int(start), int(stop) + 1) for start, stop in edges.reshape(-1, 2)], sample_time, notes)


def _filled(time: Array) -> Array:
    """A missing stamp between two good ones loses nothing: the step across it still shows a gap."""
    known = np.flatnonzero(np.isfinite(time))
    if len(known) in (0, len(time)):
        return time
    return np.interp(np.arange(len(time)), known, time[known], left=np.nan, right=np.nan)


def _clock(steps: Array) -> tuple[float, float | None]:
    """The sample time and, where stamps are too coarse to tell samples apart, the largest regular step."""
    steps = steps[steps >= 0]
    if not (steps > 0).any():
        raise DataError("The time column does not increase. Sort the rows by time, or leave out time.")
    tick = float(np.median(steps[steps > 0]))
    return tick, GAP * tick if (steps == 0).mean() > 0.1 else None


def _places(rows: NDArray[np.intp], where: Callable[[int], str]) -> str:
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return ", ".join(where(int(row)) for row in rows[:5]) + more
