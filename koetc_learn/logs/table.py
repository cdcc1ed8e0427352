"""What every file reader returns, and the limits that all of them keep."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from koetc_learn._support import checks
from koetc_learn.errors import ArgumentError, DataError, KoetcError

MOST_BYTES = 8 * 2**30  # ten million rows of 30 columns at full precision
MOST_ROWS = 100_000_000


@dataclass(frozen=True)
class FileOptions:
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int = 0
    wanted: Sequence[str] = ()  # names of columns, which help to find the header and the code page

    def __post_init__(self) -> None:
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        if self.delimiter is not None and (not isinstance(self.delimiter, str) or len(self.delimiter) != 1):
            raise ArgumentError(f"delimiter must be one character, got {self.delimiter!r}.")


class Segment(NamedTuple):
    """Evenly spaced samples of one column, as the file states them. In seconds."""

    step: float
    start: float | None = None
    first_row: int = 0


@dataclass(frozen=True)
class Table:
    """Named columns that are read on demand, so that unused ones cost nothing and cannot cause errors."""

    source: str
    names: list[str]
    read: Callable[[list[int]], list[pd.Series]]
    first_line: int | None = None  # in the file, of data row 0
    names_problem: str | None = None  # why the names cannot be trusted to line up with the data
    decimal: str | None = None  # the decimal mark of numbers held as text, if known
    units: dict[int, str] = field(default_factory=dict)  # by column, where they stand apart from the names
    segments: Callable[[int], list[Segment]] = lambda column: []  # each column may have a clock of its own
    unread: list[str] = field(default_factory=list)  # what else the file holds, in words
    notes: list[str] = field(default_factory=list)  # for the user, whichever columns are chosen
    broken_rows: Callable[[], list[int]] = list  # that were cut short or run together
    sparse_lines: bool = False  # whether a row may take several lines
    index: Callable[[int], pd.Index | None] = lambda column: None  # of the DataFrame that a column belongs to
    numbered: dict[int, int] = field(default_factory=dict)  # from a DataFrame's integer labels to positions

    def where(self, row: int) -> str:
        return f"row {row}" if self.first_line is None else f"line {row + self.first_line}"

    def rest(self) -> str:
        """A sentence on what was not read, to follow another."""
        more = f"; and {len(self.unread) - 20} more" if len(self.unread) > 20 else ""
        return f" Not read: {'; '.join(self.unread[:20])}{more}." if self.unread else ""


def every(step: float | None) -> Callable[[int], list[Segment]]:
    """For a file that states one sample time, or none."""
    return lambda column: [Segment(step)] if step else []


def check_size(path: Path, size: float, rows: float = 0) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path.name} holds {size / 2**30:.1f} GiB, and the limit is {MOST_BYTES >> 30} GiB. Cut it first."
        )
    if rows > MOST_ROWS:
        raise DataError(
            f"{path.name} has about {rows:,.0f} rows, and the limit is {MOST_ROWS:,}. Cut or thin it first."
        )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except KoetcError:
        raise
    except Exception as error:  # parsers raise many kinds on a damaged file
        raise DataError(f"Cannot read {path.name} as {kind}: {error}. Export it again, or as CSV.") from None
