"""Several runs in one file: a struct array, a cell array, or groups that each hold the same columns."""

import re
from collections.abc import Sequence
from dataclasses import replace

from koetc_learn.logs import columns
from koetc_learn.logs.table import Table

# Each cuts a name into what comes before the run, the run, and what follows it.
_PATTERNS = (r"(.*?)(\(\d+\)|\{\d+\})(.*)", r"()(.*[./])([^./]+)")


def runs_of(table: Table, wanted: Sequence[str]) -> list[Table]:
    """The table itself, unless the wanted names are found once in each of its runs."""
    if not wanted or _holds(table.names, wanted):
        return [table]
    for pattern in _PATTERNS:
        runs: dict[str, dict[int, str]] = {}
        for index, name in enumerate(table.names):
            cut = re.fullmatch(pattern, name)
            runs.setdefault(cut[2] if cut else "", {})[index] = cut[1] + cut[3] if cut else name
        shared = runs.pop("", {})
        whole = {run: own | shared for run, own in runs.items() if _holds([*own.values(), *shared.values()], wanted)}
        if whole:
            return [_part(table, run, names) for run, names in whole.items()]
    return [table]


def _holds(names: list[str], wanted: Sequence[str]) -> bool:
    found = [{re.sub(r"\[\d+\]$", "", names[index]) for index in columns.matches(name, names)} for name in wanted]
    return all(len(one) == 1 for one in found)


def _part(table: Table, run: str, names: dict[int, str]) -> Table:
    indices = list(names)
    return replace(
        table,
        source=f"{table.source}, run {run.strip('./(){}')}",
        names=list(names.values()),
        read=lambda chosen: table.read([indices[index] for index in chosen]),
        segments=lambda column: table.segments(indices[column]),
        index=lambda column: table.index(indices[column]),
        units={k: table.units[index] for k, index in enumerate(indices) if index in table.units},
    )
