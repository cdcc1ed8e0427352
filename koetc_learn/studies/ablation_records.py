"""Reading the results of an ablation's finished cells."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

Record = dict[str, Any]


def by_cell(records: Sequence[Record]) -> dict[str, list[Record]]:
    cells = defaultdict(list)
    for record in records:
        cells[record["cell"]].append(record)
    return cells


def solved(records: Sequence[Record]) -> list[Record]:
    return [record for record in records if record["problem"] is None]


def values(records: Sequence[Record], name: str, relative: bool = False) -> np.ndarray:
    """JSON holds the infinite cost of a diverged run as null."""
    ours, base = (
        np.array([math.inf if source[name] is None else source[name] for source in sources], dtype=float)
        for sources in (records, [record["baseline"] for record in records] if relative else [])
    )
    with np.errstate(invalid="ignore"):
        return ours / base if relative else ours
