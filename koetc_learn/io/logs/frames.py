"""A DataFrame as a table."""

import numpy as np
import pandas as pd

from koetc_learn.io.logs.arrays import WIDEST_MATRIX
from koetc_learn.io.logs.table import Table


def from_frame(frame: pd.DataFrame) -> Table:
    """A named index, such as a time stamp, follows the columns. Then come the entries of cells that hold lists."""
    cells = [frame.iloc[:, index] for index in range(frame.shape[1])]
    cells += [frame.index.get_level_values(name).to_series() for name in frame.index.names if name is not None]
    widths = [_width(column) for column in cells]
    # A column of lists keeps its place, under a name that selects nothing.
    names = [f"lists of {one.name}" if width else str(one.name) for one, width in zip(cells, widths, strict=True)]
    entries = [(one, k) for one, width in zip(cells, widths, strict=True) for k in range(width)]
    names += [f"{one.name}[{k}]" for one, k in entries]

    def column(index: int) -> pd.Series:
        if index < len(cells):
            return cells[index]
        lists, entry = entries[index - len(cells)]
        return lists.str[entry].infer_objects()

    return Table(
        "The DataFrame", names, lambda chosen: [column(index).reset_index(drop=True) for index in chosen],
        index=lambda _: frame.index,
        numbered={int(label): k for k, label in enumerate(frame.columns) if isinstance(label, (int, np.integer))},
    )  # fmt: skip


def _width(column: pd.Series) -> int:
    first = next(iter(column.head(100).dropna()), None) if column.dtype == object else None
    flat = isinstance(first, (list, tuple)) or (isinstance(first, np.ndarray) and first.ndim == 1)
    return len(first) if flat and len(first) <= WIDEST_MATRIX else 0  # type: ignore[arg-type]
