"""The clocks that a file states for its columns, in place of a time column."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from koetc_learn._support.checks import Array
from koetc_learn.errors import DataError
from koetc_learn.logs.table import Segment, Table

SAME_STEP = 1e-3
FOLLOWS_ON = 0.6  # steps, by which a start may be off


def time_index(index: pd.Index | None) -> pd.Index | None:
    """The index itself, or one of its levels, if that holds times."""
    levels = [] if index is None else [index.get_level_values(level) for level in range(index.nlevels)]
    return next((level for level in levels if isinstance(level, (pd.DatetimeIndex, pd.TimedeltaIndex))), None)


def timed(segments: list[Segment], rows: NDArray[np.intp]) -> tuple[Array, NDArray[np.bool_]]:
    """The time of each row, and whether it begins a segment that does not follow on the one before."""
    which = np.maximum(np.searchsorted([one.first_row for one in segments], rows, "right") - 1, 0)
    step, start, first = np.array(
        [[one.step, np.nan if one.start is None else one.start, one.first_row] for one in segments]
    )[which].T
    time, new = np.nan_to_num(start) + step * (rows - first), np.r_[False, np.diff(which) > 0]
    apart = np.abs(np.diff(time) - step[:-1]) > FOLLOWS_ON * step[:-1]
    return time, new & np.r_[False, apart | ~np.isclose(step[1:], step[:-1], SAME_STEP)]


def common_step(table: Table, columns: list[int]) -> float | None:
    """Refuses columns or segments of different rates."""
    steps = {one.step: table.names[column] for column in columns for one in table.segments(column)}
    if steps and max(steps) > (1 + SAME_STEP) * min(steps):
        raise DataError(
            f"In {table.source}, the sample times differ: {min(steps):g} s for {steps[min(steps)]!r}, and "
            f"{max(steps):g} s for {steps[max(steps)]!r}. Give resample={max(steps):g}, or read them apart."
        )
    return min(steps, default=None)


def start_apart(table: Table, columns: list[int]) -> bool:
    """Whether equal rows of these columns are of different moments."""
    known = [[one for one in table.segments(column) if one.start is not None] for column in columns]
    return any(
        np.ptp([one.start for one in same]) > FOLLOWS_ON * same[0].step
        for same in zip(*filter(None, known), strict=False)
    )
