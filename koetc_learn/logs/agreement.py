"""Whether the files of one set mean the same by their columns."""

import numpy as np

from koetc_learn.errors import DataError
from koetc_learn.logs.columns import normalised
from koetc_learn.logs.recording import Recording

SAME_RATE = 1.05
# A column is suspect if its spread changes by this factor more than another's does (degrees are 57 radians, and a
# percentage 100 shares), or if its level moves by so many spreads.
OTHER_SCALE, OTHER_LEVEL = 25.0, 25.0
FEWEST_ROWS = 30


def common_sample_time(times: dict[str, float]) -> float | None:
    if not times:
        return None
    fastest, slowest = min(times, key=times.__getitem__), max(times, key=times.__getitem__)
    if times[slowest] > SAME_RATE * times[fastest]:
        raise DataError(
            f"The files have different sample times: {times[fastest]:g} s in {fastest}, and {times[slowest]:g} s in "
            f"{slowest}. Give resample={times[slowest]:g}, or read them apart."
        )
    return float(np.median(list(times.values())))


def disagreements(first: Recording, other: Recording) -> list[str]:
    """Refuses what the headers contradict, and returns doubts about the numbers."""
    both = f"{first.source} and {other.source}"
    ours, theirs = ([normalised(name) for name in one.names] for one in (first, other))
    if len(ours) != len(theirs) or any(
        a != b and (a in theirs or b in ours) for a, b in zip(ours, theirs, strict=True)
    ):
        raise DataError(f"{both} differ in their columns: {first.names} and {other.names}. Choose them by name.")
    for name, a, b in zip(first.names, first.units, other.units, strict=True):
        if a and b and a.replace(" ", "") != b.replace(" ", ""):
            raise DataError(f"{both} give {name!r} in different units, {a} and {b}. Convert one, or read them apart.")
    doubts = []
    if renamed := [
        f"{a!r} and {b!r}" for a, b in zip(ours, theirs, strict=True) if a != b and a not in b and b not in a
    ]:
        doubts.append(f"{both} name the same column {renamed[0]}. Check that it is the same signal.")
    if min(len(first.states), len(other.states)) < FEWEST_ROWS:
        return doubts
    (level, spread), (other_level, other_spread) = _sizes(first), _sizes(other)
    varies = (spread > 0) & (other_spread > 0)
    change = np.log(np.where(varies, other_spread, 1) / np.where(varies, spread, 1))
    least = change[varies][np.abs(change[varies]).argmin()] if varies.any() else 0
    odd = np.abs(change - least) > np.log(OTHER_SCALE)
    odd |= np.abs(other_level - level) > OTHER_LEVEL * np.maximum(spread, other_spread)
    return doubts + [
        f"{first.names[k]!r} is about {level[k]:.3g} ± {spread[k]:.2g} in {first.source}, and {other_level[k]:.3g} ± "
        f"{other_spread[k]:.2g} in {other.source}. Check that the files agree in units and in the order of columns."
        for k in np.flatnonzero(odd & varies)
    ]


def _sizes(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    known = [column[np.isfinite(column)] for _, column in recording.columns()]
    known = [column if len(column) else np.zeros(1) for column in known]
    return np.array([column.mean() for column in known]), np.array([column.std() for column in known])
