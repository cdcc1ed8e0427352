"""Excel's workbooks, by openpyxl."""

from pathlib import Path

import pandas as pd

from koetc_learn._support import checks
from koetc_learn.errors import DataError
from koetc_learn.io.logs import text_layout
from koetc_learn.io.logs.arrays import check_unpacked_size
from koetc_learn.io.logs.clocks import sample_time_in_text
from koetc_learn.io.logs.table import FileOptions, Table, every, reading
from koetc_learn.io.logs.text import HEAD_LINES


def open_xlsx(path: Path, options: FileOptions) -> Table:
    checks.optional_module("openpyxl", "xlsx")
    with reading(path, "an xlsx workbook"):
        check_unpacked_size(path)
        with pd.ExcelFile(path, engine="openpyxl") as book:
            sheets, sheet = book.sheet_names, options.sheet
            if isinstance(sheet, int) and sheet in range(len(sheets)):
                sheet = sheets[sheet]
            if str(sheet) not in sheets:
                raise DataError(f"{path.name} has no sheet {sheet!r}. Its sheets are {sheets}.")
            frame = pd.read_excel(book, str(sheet), header=None, dtype=object)
    others = [name for name in sheets if name != str(sheet)]
    unread = [f"the other sheets, {others}, which sheet= chooses"] * bool(others)
    rows = [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in frame.head(HEAD_LINES).to_numpy()]
    try:
        layout = text_layout.detect_layout(rows, options.wanted, path.name)
    except DataError:
        raise DataError(f"Sheet {sheet!r} of {path.name} has no rows of numbers. Its sheets are {sheets}.") from None
    body = frame.iloc[layout.first_row :].reset_index(drop=True).infer_objects()
    texts = [[cell for cell in row if isinstance(cell, str)] for row in body.head(HEAD_LINES).to_numpy()]
    return Table(
        path.name, layout.names, lambda chosen: [body.iloc[:, index] for index in chosen],
        layout.first_row + 1, layout.names_problem, options.decimal or text_layout.detect_decimal(texts), layout.units,
        every(sample_time_in_text([" ".join(row) for row in rows[: layout.first_row]])), unread,
        [f"Sheet {sheet!r} was read, and not {what}." for what in unread if options.sheet == 0],
    )  # fmt: skip
