"""Tables as terminal text, Markdown and CSV. Cells are always text, never markup or formulas."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

Rows = Sequence[Sequence[Any]]  # the first row is the header


def as_text(rows: Rows, indent: str = "  ") -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)


def as_markdown(rows: Rows) -> str:
    def line(row: Sequence[Any]) -> str:
        return "| " + " | ".join(re.sub(r"([|\\<*`\[])", r"\\\1", " ".join(str(cell).split())) for cell in row) + " |\n"

    return line(rows[0]) + "|---" * len(rows[0]) + "|\n" + "".join(map(line, rows[1:]))


def as_csv(rows: Rows) -> str:
    def safe(cell: Any) -> Any:
        # A spreadsheet would run a cell that begins like a formula.
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([safe(cell) for cell in row] for row in rows)
    return text.getvalue()
