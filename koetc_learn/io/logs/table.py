"""What every file reader returns, the limits that all of them keep, and finding and reading the user's columns."""

import difflib
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn.data.labels import matches
from koetc_learn.errors import ArgumentError, DataError, KoetcError

MOST_BYTES = 8 * 2**30  # ten million rows of 30 columns at full precision
MOST_ROWS = 100_000_000

Column = str | int

_ON, _OFF = ("on", "true", "yes"), ("off", "false", "no")
UNIT = r"(?:[^\W\d_]|[°%‰℃℉])(?:[^\W\d_]|[°%/·²³]|(?<=[mst])[23])*"  # after a number in its cell
_PREFIXES = {"": 1.0, "n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}
RARE_UNIT = 0.01  # the share of cells, up to which another unit is taken for damage
SWITCH = "|".join(_ON + _OFF)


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


def find(wanted: Column, table: "Table") -> list[int]:
    """The index of one column, or those of all columns `wanted[0]`, `wanted[1]`, ... of a matrix."""
    names, source = table.names, table.source
    listing = ", ".join(f"{index}: {name!r}" for index, name in enumerate(names[:100])) or "none"
    if isinstance(wanted, str) and table.names_problem and wanted not in names:
        raise DataError(
            f"In {source}, columns cannot be found by name: {table.names_problem}. Choose them by index, "
            f"from 0 to {len(names) - 1}.{table.rest()}"
        )
    if isinstance(wanted, (int, np.integer)) and not isinstance(wanted, bool):
        if wanted in table.numbered:
            return [table.numbered[wanted]]
        if wanted >= 0 and len(table.numbered) == len(names):
            raise DataError(f"{source} has numbers for labels, and none is {wanted}. They are {list(table.numbered)}.")
        if not -len(names) <= wanted < len(names):
            raise DataError(
                f"{source} has no column {wanted}. Counted from 0, its columns are {listing}.{table.rest()}"
            )
        return [int(wanted) % len(names)]
    if not isinstance(wanted, str):
        raise DataError(f"A column is a name or an index, got {wanted!r}.")
    found = matches(wanted, names)
    if not found:
        close = difflib.get_close_matches(wanted, names, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise DataError(f"{source} has no column {wanted!r}.{hint} Its columns are {listing}.{table.rest()}")
    if len(found) > 1 and not all(names[index].endswith(f"[{k}]") for k, index in enumerate(found)):
        raise DataError(f"In {source}, {wanted!r} matches the columns {found}. Choose one by its index: {listing}.")
    return found


def cell_numbers(cells: pd.Series, name: str, table: Table) -> Array:
    """Floats, with NaN for what is missing or not a number."""
    values = parsed(cells, name, table)
    unreadable = cells.notna().to_numpy() & np.isnan(values)
    if unreadable.sum() > np.isfinite(values).sum():
        row = int(cells.index[np.argmax(unreadable)])
        raise DataError(
            f"In {table.source}, column {name!r} is not numeric: {table.where(row)} holds {cells[row]!r}. Choose "
            "another column, or pass decimal= or delimiter= if the file was misread."
        )
    return np.where(np.isfinite(values), values, np.nan)


def parsed(cells: pd.Series, name: str, table: Table) -> Array:
    if types.is_complex_dtype(cells):
        raise DataError(f"In {table.source}, column {name!r} is complex. Save its real and imaginary parts apart.")
    if types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    is_text = cells.map(lambda cell: isinstance(cell, str)).to_numpy(bool)
    values = pd.to_numeric(cells.astype(object).where(~is_text), errors="coerce").to_numpy(float, copy=True)
    text = cells[is_text].astype("string").str.normalize("NFKC").str.strip().str.replace("−", "-")
    text = text.mask(text.str.lower().isin(_ON), "1").mask(text.str.lower().isin(_OFF), "0")
    text, factors, _ = without_units(text, name, table) if 2 * len(text) > cells.count() else (text, 1.0, "")
    text = text.str.replace(r"(?<=\d)[dD](?=[-+]?\d+$)", "e", regex=True)
    text = text.str.replace("(?<=\\d)[' ](?=\\d{3})", "", regex=True)
    with_comma = text[text.str.fullmatch(r"[-+]?[\d.]*,[\d,.]+([eE][-+]?\d+)?")]
    if table.decimal == "?" and len(with_comma):
        raise DataError(
            f"In {table.source}, {table.where(int(with_comma.index[0]))} holds {with_comma.iloc[0]!r}, where the "
            "comma may mark decimals or thousands. Pass decimal=',' or decimal='.'."
        )
    comma = table.decimal == "," or (table.decimal is None and len(with_comma) > 0)
    group, mark = (".", ",") if comma else (",", ".")
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({re.escape(group)}\d{{3}})+({re.escape(mark)}\d*)?")
    text = text.where(~grouped, text.str.replace(group, "")).str.replace(mark, ".")
    readable = pd.to_numeric(text, errors="coerce").notna()
    # Python's conversion is exact to the last digit, and that of pandas is not.
    values[is_text] = text.where(readable, "nan").to_numpy(object).astype(float) * factors
    return values


def without_units(text: pd.Series, name: str, table: Table) -> tuple[pd.Series, Array | float, str]:
    """The numbers, the factors that bring them to one unit, and that unit, if most cells have one.

    A dashboard chooses a prefix for each cell, as in 950 W and 1.2 kW. Such a column is read in the plain unit.
    """
    pattern, sample = rf"^([-+]?[\d.,' ]*\d(?:[eE][-+]?\d+)?) ?({UNIT})$", text.iloc[:: len(text) // 1000 + 1]
    if not 2 * sample.str.match(pattern).sum() > len(sample):
        return text, 1.0, ""
    number, unit = (part for _, part in text.str.extract(pattern).items())
    counts = unit.value_counts()
    usual = str(counts.index[0])

    def factor(one: str, plain: str) -> float:
        return _PREFIXES.get(one.removesuffix(plain), np.nan) if one.endswith(plain) else np.nan

    # The prefix of a squared unit is squared too, so only a unit without a power is converted.
    plains = [usual[1:]] if usual[:1] in _PREFIXES and usual[1:] and len(counts) > 1 else []
    plain = max([usual, *plains], key=lambda base: sum(np.isfinite(factor(str(one), base)) for one in counts.index))
    factors = {
        one: factor(str(one), plain) if one == plain or not re.search(r"\d", plain) else np.nan for one in counts.index
    }
    for other in (
        one for one, count in counts.items() if np.isnan(factors[one]) and count > max(RARE_UNIT * len(text), 1)
    ):
        row = int(unit.index[(unit == other).fillna(False)][0])
        raise DataError(
            f"In {table.source}, column {name!r} is in {usual}, but {table.where(row)} holds {text[row]!r}. Export it "
            "in one unit, or without formatting."
        )
    return number.fillna(text), unit.map(factors).where(unit.notna(), 1.0).to_numpy(float, na_value=np.nan), plain
