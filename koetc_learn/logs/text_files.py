"""CSV, TSV and other delimited text, parsed by pandas once the layout is known."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from koetc_learn.errors import DataError
from koetc_learn.logs import text_layout
from koetc_learn.logs.table import MOST_ROWS, Table

HEAD_BYTES = 2**19
HEAD_LINES = 1000


def open_text(
    path: Path, wanted: Sequence[str], delimiter: str | None, decimal: str | None, encoding: str | None
) -> Table:
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    encoding = encoding or text_layout.detect_encoding(head, wanted)
    try:
        text = head.decode(encoding, "replace")
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
    if not text.strip() or "\0" in text.rstrip("\0"):
        raise DataError(f"{path.name} is empty or not a text file. Logs can be CSV, TSV, text, NPZ, MAT or xlsx.")
    lines = re.split(r"\r\n|\r|\n", text)
    if len(head) == HEAD_BYTES:
        _check_rows(path, len(lines) * path.stat().st_size / HEAD_BYTES)
        lines.pop()
    lines = lines[:HEAD_LINES] or [""]
    delimiter = delimiter or text_layout.detect_delimiter(lines)
    rows = [text_layout.split(line, delimiter) for line in lines]
    layout = text_layout.detect_layout(rows, wanted, path.name)
    decimal = decimal or text_layout.detect_decimal(rows[layout.first_row :])
    width = max(len(layout.names), *map(len, rows[layout.first_row :]))

    def read(columns: list[int]) -> list[pd.Series]:
        # Opened here so that pandas neither fetches URLs nor unpacks archives, and line ends are uniform.
        with path.open(encoding=encoding, errors="replace") as file, warnings.catch_warnings(action="ignore"):
            for _ in range(layout.first_row):
                file.readline()
            try:
                frame = pd.read_csv(
                    file, sep=r"\s+" if delimiter == " " else delimiter, header=None, index_col=False,
                    names=range(max(width, max(columns) + 1)), usecols=sorted(set(columns)),
                    decimal="," if decimal == "," and delimiter != "," else ".",
                    skipinitialspace=True, skip_blank_lines=False, float_precision="round_trip",
                )  # fmt: skip
            except ValueError as error:
                raise DataError(f"Cannot parse {path.name}: {error}. Check its quotes, or pass delimiter=.") from None
        _check_rows(path, len(frame))
        return [frame[column] for column in columns]

    return Table(path.name, layout.names, read, layout.first_row + 1, layout.names_problem, decimal)


def _check_rows(path: Path, rows: float) -> None:
    if rows > MOST_ROWS:
        raise DataError(
            f"{path.name} has about {rows:,.0f} rows, and the limit is {MOST_ROWS:,}. Cut or thin it first."
        )
