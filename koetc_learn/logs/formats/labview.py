"""LabVIEW's measurement files (.lvm): delimited text, with a block of settings before each segment."""

from collections.abc import Iterator
from dataclasses import replace

from koetc_learn.errors import DataError
from koetc_learn.logs.formats.text import TextFile, open_text
from koetc_learn.logs.formats.text_layout import NUMBER
from koetc_learn.logs.table import FileOptions, Table

_TITLE = "LabVIEW Measurement"


def recognised(file: TextFile) -> bool:
    return file.head[0].startswith(_TITLE) and any(line.startswith("X_Value") for line in file.head)


def open_lvm(file: TextFile, options: FileOptions) -> Table:
    delimiter = options.delimiter or file.head[0][len(_TITLE) :][:1] or "\t"
    top = next(index for index, line in enumerate(file.head) if line.startswith("X_Value"))
    settings = {cells[0]: cells[1:] for line in file.head[:top] if (cells := line.split(delimiter))}
    names = file.head[top].rstrip(delimiter).split(delimiter)

    def only_data() -> Iterator[str]:
        """Other lines stay as empty ones, so that messages give the file's own line numbers."""
        with file.open() as lines:
            for index, line in enumerate(lines):
                first = line.partition(delimiter)[0].strip()
                if first == "X_Value" and line.rstrip(f"{delimiter}\n").split(delimiter) != names:
                    raise DataError(f"In {file.path.name}, other channels begin at line {index + 1}. Save them apart.")
                yield line if index == top or (index > top and (not first or NUMBER.fullmatch(first))) else "\n"

    decimal = options.decimal or next(iter(settings.get("Decimal_Separator", [])), None) or None
    table = open_text(file.rewritten(only_data()), replace(options, delimiter=delimiter, decimal=decimal))
    steps = {float(cell.replace(",", ".")) for cell in settings.get("Delta_X", []) if NUMBER.fullmatch(cell)}
    names = [f"X_Value of {names[k + 1]}" if k and name == "X_Value" else name for k, name in enumerate(names)]
    return replace(
        table,
        names=names + table.names[len(names) :],
        names_problem=None,
        units={index + 1: unit for index, unit in enumerate(settings.get("Y_Unit_Label", [])) if unit},
        # LabVIEW writes a step of 1 for data that came without a clock.
        sample_time=steps.pop() if len(steps) == 1 and min(steps) > 0 and steps != {1} else None,
    )
