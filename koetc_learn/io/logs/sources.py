"""From what the user names to tables."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from koetc_learn._support.aliases import Given
from koetc_learn.errors import ArgumentError, DataError
from koetc_learn.io.files import as_path
from koetc_learn.io.logs import serial
from koetc_learn.io.logs.arrays import WIDEST_MATRIX, open_npy, open_npz
from koetc_learn.io.logs.hdf5 import open_hdf5
from koetc_learn.io.logs.labview import is_lvm, open_lvm, open_tdms
from koetc_learn.io.logs.matlab import open_mat
from koetc_learn.io.logs.parquet import open_parquet
from koetc_learn.io.logs.table import FileOptions, Table, check_size
from koetc_learn.io.logs.text import TextFile, open_text, open_xlsx

Source: TypeAlias = Path | pd.DataFrame
_BINARY: dict[str, Callable[[Path], Table]] = {
    ".npy": open_npy, ".npz": open_npz, ".mat": open_mat, ".tdms": open_tdms,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), open_hdf5),
    **dict.fromkeys((".parquet", ".pq"), open_parquet),
}  # fmt: skip
_IN_A_FOLDER = (".csv", ".tsv", ".txt", ".dat", ".log", ".lvm", ".xlsx", *_BINARY)
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".joblib"), "a pickle, which can run code and is never opened. Save it"),
    **dict.fromkeys((".bag", ".db3", ".mcap"), "a ROS bag. Export its topics, with PlotJuggler for example,"),
    ".ulg": "a PX4 log. Export its topics, with pyulog's ulog2csv for example,",
    **dict.fromkeys((".xls", ".ods"), "a kind of workbook that is not read. Save it as xlsx or"),
}


def sources(path: Given) -> list[Source]:
    """The files or DataFrames that `path` stands for, in natural order."""
    if isinstance(path, pd.DataFrame):
        return [path]
    if isinstance(path, (list, tuple)) and path:
        return [source for item in path for source in sources(item)]
    if not isinstance(path, (str, os.PathLike)):
        raise ArgumentError(f"path must be a file, a pattern, a DataFrame or a list of those, got {path!r}.")
    given = as_path(path)
    if given.is_file():
        return [given]
    if given.is_dir():
        files = [file for file in given.iterdir() if file.suffix.lower() in _IN_A_FOLDER and file.name[0] not in ".~"]
    else:  # brackets are first taken as typed
        patterns = str(given).replace("[", "[[]"), str(given)
        files = [*map(Path, glob.glob(patterns[0], recursive=True) or glob.glob(patterns[1], recursive=True))]
    if not (files := [file for file in files if file.is_file()]):
        raise DataError(f"No log file is found at {path}. Check the path; the working folder is {Path.cwd()}.")
    return [*sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))]


def open_table(source: Source, options: FileOptions) -> Table:
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if (suffix := source.suffix.lower()) in _REFUSED:
        raise DataError(f"{source.name} is {_REFUSED[suffix]} as CSV.")
    try:
        if suffix not in _BINARY:  # those read only what is chosen
            check_size(source, source.stat().st_size)
        if suffix in _BINARY:
            return _BINARY[suffix](source)
        if suffix in (".xlsx", ".xlsm"):
            return open_xlsx(source, options)
        file = TextFile.of(source, options)
        if is_lvm(file):
            return open_lvm(file, options)
        return serial.open_capture(file, options) if serial.recognised(file) else open_text(file, options)
    except OSError as error:
        raise DataError(f"Cannot read {source}: {error.strerror}.") from None


def from_frame(frame: pd.DataFrame) -> Table:
    """A named index, such as a time stamp, follows the columns. Then come the entries of cells that hold lists."""
    cells = [frame.iloc[:, index] for index in range(frame.shape[1])]
    cells += [frame.index.get_level_values(name).to_series() for name in frame.index.names if name is not None]
    widths = [_width(column) for column in cells]
    # A column of lists keeps its place, under a name that selects nothing.
    names = [f"lists of {one.name}" if width else str(one.name) for one, width in zip(cells, widths, strict=True)]
    entries = [(one, k) for one, width in zip(cells, widths, strict=True) for k in range(width)]
    names += [f"{one.name}[{k}]" for one, k in entries]

    def column(index: int) -> pd.Series:
        if index < len(cells):
            return cells[index]
        lists, entry = entries[index - len(cells)]
        return lists.str[entry].infer_objects()

    return Table(
        "The DataFrame", names, lambda chosen: [column(index).reset_index(drop=True) for index in chosen],
        index=lambda _: frame.index,
        numbered={int(label): k for k, label in enumerate(frame.columns) if isinstance(label, (int, np.integer))},
    )  # fmt: skip


def _width(column: pd.Series) -> int:
    first = next(iter(column.head(100).dropna()), None) if column.dtype == object else None
    flat = isinstance(first, (list, tuple)) or (isinstance(first, np.ndarray) and first.ndim == 1)
    return len(first) if flat and len(first) <= WIDEST_MATRIX else 0  # type: ignore[arg-type]
