"""What every file reader returns."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

MOST_BYTES = 8 * 2**30  # ten million rows of 30 columns at full precision
MOST_ROWS = 100_000_000


@dataclass(frozen=True)
class Table:
    """Named columns that are read on demand, so that unused ones cost nothing and cannot cause errors."""

    source: str
    names: list[str]
    read: Callable[[list[int]], list[pd.Series]]
    first_line: int | None = None  # in the file, of data row 0
    names_problem: str | None = None  # why the names cannot be trusted to line up with the data
    decimal: str | None = None  # the decimal mark of numbers held as text, if known

    def where(self, row: int) -> str:
        return f"row {row}" if self.first_line is None else f"line {row + self.first_line}"
