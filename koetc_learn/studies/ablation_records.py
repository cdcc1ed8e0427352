"""Reading the results of an ablation's finished cells."""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from koetc_learn.studies.measures import MEASURES, Measure

Record = dict[str, Any]


def by_cell(records: Sequence[Record]) -> dict[str, list[Record]]:
    cells = defaultdict(list)
    for record in records:
        cells[record["cell"]].append(record)
    return cells


def solved(records: Sequence[Record]) -> list[Record]:
    return [record for record in records if record["problem"] is None]


def values(records: Sequence[Record], name: str, baseline: bool = False) -> np.ndarray:
    """JSON holds the infinite cost of a diverged run as null."""
    sources = [record["baseline"] if baseline else record for record in records]
    return np.array([math.inf if source[name] is None else source[name] for source in sources], dtype=float)


def measure(record: Record) -> Measure:
    """Cells that an earlier release finished say only whether they were noisy."""
    return MEASURES[record.get("measure", "steady" if record["noisy"] else "settling")]


def ratios(seeds: Sequence[Record]) -> np.ndarray:
    """For each seed what it spends, its pace and its cost, over its baseline's. One that diverged gives no ratio."""
    names = measure(seeds[0]).spent, measure(seeds[0]).pace, "cost"
    ours, base = (np.transpose([values(seeds, name, side) for name in names]) for side in (False, True))
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(base), ours / base, np.nan)


def medians(seeds: Sequence[Record]) -> np.ndarray:
    """Of `ratios`, over the seeds that have one."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(ratios(seeds), 0)


def lost(seeds: Sequence[Record], baseline: bool = False) -> np.ndarray:
    return values(seeds, "runs") - values(seeds, measure(seeds[0]).saved, baseline)


def under_pushes(seeds: Sequence[Record], rival: str, figure: str = "at_equal_cost") -> np.ndarray:
    """For each seed its messages over that rival's. NaN where a run diverged, or none was pushed."""
    return np.array([((record.get("pushes") or {}).get(figure) or {}).get(rival) for record in seeds], dtype=float)
