"""Cutting a recording into episodes at missing values and gaps in time."""

from typing import NamedTuple

import numpy as np

from koetc_learn._support.display import places
from koetc_learn.errors import DataError
from koetc_learn.logs.recording import Recording
from koetc_learn.logs.spacing import spacing_of, stretches

MOSTLY = 0.3  # of the rows. If more have an empty cell, the signals have rates of their own
_OWN_RATES = "If the signals come at rates of their own, give time and resample, the period to bring them to."


class Cut(NamedTuple):
    spans: list[tuple[int, int]]  # of rows, each at least two long
    sample_time: float | None
    notes: list[str]


def cut(recording: Recording) -> Cut:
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
