"""Cutting a recording into episodes at missing values and at gaps in its clock, whose stamps may be rounded."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.aliases import Array, Flags
from koetc_learn._support.display import places
from koetc_learn.errors import DataError
from koetc_learn.io.logs.recording import Recording

MOSTLY = 0.3  # of the rows. If more have an empty cell, the signals have rates of their own
_OWN_RATES = "If the signals come at rates of their own, give time and resample, the period to bring them to."

GAP = 0.6  # sample times more or less than one. A lost sample gives 1, and jitter stays well below
REPORTED_JITTER = 1e-3
EVIDENCE = 5  # odd steps. Fewer are lost samples, even if rounding could explain them
COARSE = 0.1  # the share of repeated stamps that shows a timer's tick, whatever the digits
SPAN = 50  # steps, over which rounding averages out
SAMPLED = 5000  # stamps, whose digits are counted


class Cut(NamedTuple):
    spans: list[tuple[int, int]]  # of rows, each at least two long
    sample_time: float | None
    notes: list[str]


def cut_into_episodes(recording: Recording) -> Cut:
    states, inputs, where = recording.states, recording.inputs, recording.where
    present = np.asarray(np.isfinite(states).all(1))
    # The input of an episode's last row is never used, so it may be missing.
    driven, intended = np.isfinite(inputs[:-1]).all(1), ~recording.new_episode[1:]
    linked, notes, sample_time = present[:-1] & present[1:] & driven & intended, [], recording.sample_time
    missing = np.flatnonzero((~present | np.r_[~driven & intended, False]) & ~recording.explained)
    sparse = f" {_OWN_RATES}" * (len(missing) > MOSTLY * len(states))
    if sparse and not linked.any():
        empty = [repr(name) for name, column in recording.columns() if not np.isfinite(column[:-1]).all()]
        raise DataError(
            f"Too few samples: in {recording.source}, {', '.join(empty)} have empty cells, so that no two consecutive "
            f"rows are complete.{sparse}"
        )
    if len(missing):
        notes.append(
            f"A value is missing or not a number at {places(missing, where)}; the episode is split there.{sparse}"
        )
    if recording.clock is not None and linked.any():
        regular, step, note = spacing_of(recording.clock.stamps, linked)
        if len(gaps := np.flatnonzero(linked & ~regular) + 1):
            notes.append(f"There is a gap or jump in time before {places(gaps, where)}; the episode is split there.")
        linked, sample_time = linked & regular, float(f"{step * recording.clock.unit:.9g}")
        notes += filter(None, (note, recording.clock.note))
    return Cut([(int(start), int(stop) + 1) for start, stop in stretches(linked)], sample_time, notes)


class Spacing(NamedTuple):
    regular: Flags  # for each step
    sample_time: float  # in the stamps' unit
    note: str | None


def spacing_of(stamps: Array, linked: Flags) -> Spacing:
    """`linked` marks the steps that matter."""
    stamps = _filled(stamps)
    step = np.diff(stamps)
    if not (forward := step[linked & (step > 0)]).size:
        raise DataError("The time column does not increase. Sort the rows by time, or leave out time.")
    usual = float(np.median(forward))
    regular, note = np.abs(step / usual - 1) <= GAP, None
    if (linked & ~regular).sum() >= EVIDENCE and (rounded := _if_rounded(stamps, step, linked, usual)) is not None:
        regular, note = rounded, "The time stamps are too coarse to show each step; samples are taken as evenly spaced."
    if not (steps := step[linked & regular]).size:
        raise DataError("The time column has no regular steps. Give resample, or leave out time.")
    if note is None and (jitter := steps.std() / steps.mean()) > REPORTED_JITTER:
        note = f"Clock jitter is {jitter:.1%} of the sample time; samples are taken as evenly spaced."
    return Spacing(regular, float(steps.mean()), note)


def stretches(flags: Flags) -> NDArray[np.intp]:
    """A row (start, stop) for each run of true flags."""
    return np.flatnonzero(np.diff(np.r_[False, flags, False])).reshape(-1, 2)


def _if_rounded(stamps: Array, step: Array, linked: Flags, usual: float) -> Flags | None:
    """The regular steps, if rounding explains the odd ones: stamps repeat, or stay within it of an even clock."""
    repeats = step[linked] == 0
    resolution = np.maximum(_resolution(stamps), usual if repeats.mean() > COARSE else 0)[1:]
    span = max(min(SPAN, len(step) // 2), 1)
    period = float(np.nanmedian(np.abs(stamps[span:] - stamps[:-span]))) / span
    regular = (step >= 0) & (np.abs(step - period) <= np.maximum(GAP * period, 1.01 * resolution + 0.05 * period))
    if (repeats & (resolution > period)[linked]).sum() >= EVIDENCE:
        return regular
    edges = stretches(regular & linked)
    for start, stop in edges[np.diff(edges)[:, 0] > 2]:
        count, times = np.arange(stop - start), stamps[start + 1 : stop + 1] - stamps[start]
        off = times - np.polyval(np.polyfit(count, times, 1), count)
        if (np.abs(off) > 0.55 * resolution[start:stop] + 0.1 * period).any():
            return None
    return regular


def _resolution(stamps: Array) -> Array:
    """Of each stamp, if all have few decimals, few significant digits, or single precision."""
    known = stamps[np.isfinite(stamps) & (stamps != 0)]
    known, size = known[:: len(known) // SAMPLED + 1], np.nan_to_num(np.abs(stamps)) + 1e-300
    found = np.spacing(size.astype(np.float32)) * (known.astype(np.float32) == known).all()

    def coarsest(values: Array, powers: range) -> float:
        grids = (10.0**power for power in powers)
        return next((grid for grid in grids if np.allclose(values / grid, np.round(values / grid), 0, 1e-4)), 0.0)

    leading, each = (10 ** np.floor(np.log10(values)) for values in (np.abs(known), size))
    by_digits = each * coarsest(known / leading, range(-2, -9, -1))
    return np.maximum(np.maximum(found, coarsest(known, range(3, -8, -1))), by_digits)


def _filled(time: Array) -> Array:
    """A missing stamp between two good ones loses nothing: the step across it still shows a gap."""
    known = np.flatnonzero(np.isfinite(time))
    if len(known) in (0, len(time)):
        return time
    return np.interp(np.arange(len(time)), known, time[known], left=np.nan, right=np.nan)
