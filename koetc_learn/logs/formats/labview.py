"""LabVIEW's measurement files (.lvm): delimited text, with a block of settings before each segment."""

import math
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from koetc_learn.errors import DataError
from koetc_learn.logs.formats.text import TextFile, open_text
from koetc_learn.logs.formats.text_layout import NUMBER
from koetc_learn.logs.table import FileOptions, Segment, Table

_TITLE = "LabVIEW Measurement"
_OF_THE_CLOCK = ("Delta_X", "X0", "Date", "Time")


def recognised(file: TextFile) -> bool:
    return file.head[0].startswith(_TITLE) and any(line.startswith("X_Value") for line in file.head)


def open_lvm(file: TextFile, options: FileOptions) -> Table:
    delimiter = options.delimiter or file.head[0][len(_TITLE) :][:1] or "\t"
    top = next(index for index, line in enumerate(file.head) if line.startswith("X_Value"))
    settings = {cells[0]: cells[1:] for line in file.head[:top] if (cells := line.split(delimiter))}
    names = file.head[top].rstrip(delimiter).split(delimiter)

    block: dict[str, list[str]] = {}
    headers: list[tuple[int, dict[str, list[str]]]] = []  # each segment's first row, and its settings

    def only_data() -> Iterator[str]:
        """Other lines stay as empty ones, so that messages give the file's own line numbers."""
        with file.open() as lines:
            for index, line in enumerate(lines):
                first = line.partition(delimiter)[0].strip()
                if first == "X_Value" and line.rstrip(f"{delimiter}\n").split(delimiter) != names:
                    raise DataError(f"In {file.path.name}, other channels begin at line {index + 1}. Save them apart.")
                if first == "X_Value":
                    headers.append((index - top, dict(block)))
                elif first in _OF_THE_CLOCK:
                    block[first] = line.rstrip("\n").split(delimiter)[1:]
                yield line if index == top or (index > top and (not first or NUMBER.fullmatch(first))) else "\n"

    decimal = options.decimal or next(iter(settings.get("Decimal_Separator", [])), None) or None
    table = open_text(file.rewritten(only_data()), replace(options, delimiter=delimiter, decimal=decimal))
    names = [f"X_Value of {names[k + 1]}" if k and name == "X_Value" else name for k, name in enumerate(names)]
    return replace(
        table,
        names=names + table.names[len(names) :],
        names_problem=None,
        units={index + 1: unit for index, unit in enumerate(settings.get("Y_Unit_Label", [])) if unit},
        segments=lambda column: _segments(headers, column),
        sparse_lines=len(headers) > 1,
    )


def _segments(headers: list[tuple[int, dict[str, list[str]]]], column: int) -> list[Segment]:
    """X0 counts from the first segment. So it only tells a segment's start where the time of day does not."""
    found: list[Segment] = []
    for row, settings in headers:
        step, offset, date, time = (_cell(settings.get(name, []), column) for name in _OF_THE_CLOCK)
        if not NUMBER.fullmatch(step) or not 0 < float(step) < math.inf:
            return []
        stamp = pd.to_datetime(f"{date} {time[:18]}", errors="coerce") if date and time else pd.NaT
        seconds, since = (
            0.0 if pd.isna(stamp) else stamp.timestamp(),
            float(offset) if NUMBER.fullmatch(offset) else 0.0,
        )
        if not found:
            first = seconds, since
        found.append(Segment(float(step), seconds + (since if seconds == first[0] else first[1]), row))
    # LabVIEW writes a step of 1 for data that came without a clock.
    return [] if len(found) == 1 and found[0].step == 1 and _all_ones(headers[0][1]) else found


def _all_ones(settings: dict[str, list[str]]) -> bool:
    return all(float(cell.replace(",", ".")) == 1 for cell in settings["Delta_X"] if NUMBER.fullmatch(cell))


def _cell(cells: list[str], column: int) -> str:
    """That of the column, or else the first that is filled."""
    return next((cell for cell in [*cells[column - 1 : column], *cells] if cell.strip()), "").strip().replace(",", ".")
