"""Finding the user's columns among those of a file."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from koetc_learn.errors import DataError

if TYPE_CHECKING:  # matching names should not wait for pandas
    from koetc_learn.logs.table import Table

Column = str | int


def normalised(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Indices by the closest kind of match: exact, then but for case and spaces, then but for a unit in brackets.

    Last, the name may leave out the groups or structs that hold the column.
    """
    key = normalised(wanted)
    tests = (
        lambda name: name.strip() == wanted.strip(),
        lambda name: normalised(name) == key,
        lambda name: normalised(name).startswith((f"{key} (", f"{key}(", f"{key} [", f"{key}[")),
        lambda name: normalised(name) == key.lstrip("#%/ "),  # a header that is written as a comment
        lambda name: re.search(rf"[./]{re.escape(key)}(\[\d+\])?$", normalised(name)) is not None,
    )
    for test in tests:
        if found := [index for index, name in enumerate(names) if test(name)]:
            return found
    return []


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
