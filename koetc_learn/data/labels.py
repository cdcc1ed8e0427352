"""Finding columns by name. The labels of pandas objects are recognised without importing pandas."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from koetc_learn._support.aliases import Flags, Given
from koetc_learn.errors import ArgumentError

UNEVEN = 0.6  # of the usual step of an index


def labels_of(value: Given) -> list[str] | None:
    """The names along the last axis of a DataFrame, a Series or a mapping, if they are text."""
    labels = list(value.keys()) if isinstance(value, Mapping) or hasattr(value, "iloc") else []
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def in_order(what: str, value: Given, names: Sequence[str]) -> Any:
    """Labelled values in the order of `names`. Labels that have nothing to do with the names are passed over."""
    if (labels := labels_of(value)) is None:
        return value

    def key(name: str) -> str:
        return name if name in names and name in labels else name.split("(")[0].strip().casefold()

    given, wanted = [key(label) for label in labels], [key(name) for name in names]
    if len(set(wanted)) == len(wanted) and all(given.count(name) == 1 for name in wanted):
        chosen = [labels[given.index(name)] for name in wanted]
        return [value[label] for label in chosen] if isinstance(value, Mapping) else value[chosen]
    if isinstance(value, Mapping) or any(
        label in wanted and wanted[k : k + 1] != [label] for k, label in enumerate(given)
    ):
        raise ArgumentError(
            f"{what} is labelled {labels}, and {list(names)} are expected. Rename it, or pass an array."
        )
    return value


def holes_in(index: Any) -> Flags:
    """For each row, whether the index jumps before it, as after a filter or where frames were joined."""
    holes = np.zeros(len(index), dtype=bool)
    for level in range(index.nlevels - 1):
        holes[1:] |= np.diff(index.codes[level]) != 0
    last = index.get_level_values(-1)
    if last.dtype.kind in "iufmM" and len(last) > 1:
        steps = np.diff(np.asarray(last.asi8 if last.dtype.kind in "mM" else last, dtype=float))
        if (steps > 0).any():
            # Where a filter has dropped most rows, the usual step is still the least.
            usual = 1 if last.dtype.kind in "iu" and (steps == 1).any() else np.median(steps[steps > 0])
            holes[1:] |= np.abs(steps / usual - 1) > UNEVEN
    return holes


def numbered(letter: str, count: int) -> tuple[str, ...]:
    """The names of columns that were given none."""
    return tuple(f"{letter}{index + 1}" for index in range(count))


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
