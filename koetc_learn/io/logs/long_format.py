"""Exports of databases and histories, with a row for each time, name and value, as a column for each signal."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koetc_learn.data.labels import matches, normalised
from koetc_learn.errors import DataError
from koetc_learn.io.logs.table import Table, parsed

VALUE_NAMES = ("value", "state", "val", "reading", "payload", "data", "mean", "wert", "valeur", "valor")
MOST_COLUMNS, MOST_SERIES = 40, 50
INTERLEAVED = 0.2  # of a signal's rows: a tag that changes so often tells series apart, and is no flag of quality
SAMPLED = 2000


def labels_in(table: Table, wanted: list[str]) -> tuple[list[pd.Series], int] | None:
    """All its columns, and the one in which most of the wanted names occur, if they are not columns themselves."""
    if not wanted or not 2 < len(table.names) <= MOST_COLUMNS or any(matches(name, table.names) for name in wanted):
        return None
    try:
        columns = table.read(list(range(len(table.names))))
    except DataError:
        return None

    def found(column: pd.Series) -> int:
        labels = [] if pd.api.types.is_numeric_dtype(column) else column.dropna().astype(str).unique()
        few = list(labels) if len(labels) < len(column) / 2 else []
        return sum(bool(matches(name, few) or matches(name.rpartition(".")[2], few)) for name in wanted)

    counts = list(map(found, columns))
    return (columns, int(np.argmax(counts))) if any(counts) else None


def widened(table: Table, wanted: list[str], clock: int) -> Table:
    """The table itself, unless the wanted names occur in one of its columns."""
    if (found := labels_in(table, wanted)) is None:
        return table
    columns, naming = found
    labels = columns[naming].astype("string").str.strip()
    names = [name for name in labels.dropna().unique() if name != table.names[naming]]  # a header may come again
    asked = {names[k] for name in wanted for k in matches(name, names) or matches(name.rpartition(".")[2], names)}
    chosen = labels.isin(asked)
    others = [k for k in range(len(columns)) if k not in (clock, naming)]
    value = _value_column(table, {k: columns[k][chosen] for k in others})
    signals = {name: labels == name for name in names}
    for name in asked:
        rows = signals[name].fillna(False)
        if (tag := _tag(columns[clock][rows], [columns[k][rows] for k in others if k != value])) is not None:
            del signals[name]
            signals |= {
                f"{one}.{name}": rows & (tag == one).reindex(rows.index, fill_value=False) for one in tag.unique()
            }
    masks = [chosen, *(rows.fillna(False) for rows in signals.values())]
    return replace(
        table, names=[table.names[clock], *signals], units={0: table.units.get(clock, "")}, numbered={},
        read=lambda indices: [columns[value if k else clock].where(masks[k]) for k in indices],
    )  # fmt: skip


def _value_column(table: Table, cells: dict[int, pd.Series]) -> int:
    """By its name, or else as the only one that holds numbers."""
    titles = {k: normalised(table.names[k]).strip("_") for k in cells}
    if named := [k for word in VALUE_NAMES for k, title in titles.items() if title.split(" (")[0] == word]:
        return named[0]
    samples = {k: cell.iloc[:: len(cell) // SAMPLED + 1] for k, cell in cells.items() if cell.dtype.kind not in "mM"}
    numbers = {k: parsed(cell, table.names[k], table) for k, cell in samples.items()}
    varying = [k for k, one in numbers.items() if np.isfinite(one).mean() > 0.5 and np.nanmin(one) < np.nanmax(one)]
    if len(varying) != 1:
        raise DataError(
            f"{table.source} has a row for each time and name, but it is unclear which of "
            f"{[table.names[k] for k in varying or cells]} holds the values. Call that column 'value'."
        )
    return varying[0]


def _tag(time: pd.Series, others: list[pd.Series]) -> pd.Series | None:
    """The column that tells several series of one name apart, such as two hosts. One of text is preferred.

    Numbers may be a second value of the same series, unless its stamps repeat.
    """
    order = (time.astype(str) if time.dtype == object else time).sort_values(kind="stable").index
    tags = [column[order].astype(str) for column in others]
    numeric = [bool(one.str.fullmatch(r"[-+\d.]+").all()) for one in tags]
    for one, is_numeric in sorted(zip(tags, numeric, strict=True), key=lambda pair: pair[1]):
        alternates = 1 < one.nunique() <= min(MOST_SERIES, len(one) / 10) and (one != one.shift()).mean() > INTERLEAVED
        if alternates and (not is_numeric or time.duplicated().mean() > INTERLEAVED):
            return one
    return None
