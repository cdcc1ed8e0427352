"""Turning a column's cells into numbers."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from koetc_learn._support.checks import Array
from koetc_learn.errors import DataError
from koetc_learn.logs.table import Table

_ON, _OFF = ("on", "true", "yes"), ("off", "false", "no")
SWITCH = "|".join(_ON + _OFF)


def numbers(cells: pd.Series, name: str, table: Table) -> Array:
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
    values[is_text] = text.where(readable, "nan").to_numpy(object).astype(float)
    return values
