"""From what the user names to tables."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from koetc_learn._support.files import as_path
from koetc_learn.errors import ArgumentError, DataError
from koetc_learn.logs.formats import frame, hdf5, labview, matlab, numpy_files, parquet, serial, tdms, text, workbook
from koetc_learn.logs.table import FileOptions, Table, check_size

Source: TypeAlias = Path | pd.DataFrame
_BINARY: dict[str, Callable[[Path], Table]] = {
    ".npy": numpy_files.open_npy, ".npz": numpy_files.open_npz, ".mat": matlab.open_mat, ".tdms": tdms.open_tdms,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5.open_hdf5),
    **dict.fromkeys((".parquet", ".pq"), parquet.open_parquet),
}  # fmt: skip
_IN_A_FOLDER = (".csv", ".tsv", ".txt", ".dat", ".log", ".lvm", ".xlsx", *_BINARY)
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".joblib"), "a pickle, which can run code and is never opened. Save it"),
    **dict.fromkeys((".bag", ".db3", ".mcap"), "a ROS bag. Export its topics, with PlotJuggler for example,"),
    ".ulg": "a PX4 log. Export its topics, with pyulog's ulog2csv for example,",
    **dict.fromkeys((".xls", ".ods"), "a kind of workbook that is not read. Save it as xlsx or"),
}


def sources(path: Any) -> list[Source]:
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
        return frame.from_frame(source)
    if (suffix := source.suffix.lower()) in _REFUSED:
        raise DataError(f"{source.name} is {_REFUSED[suffix]} as CSV.")
    try:
        if suffix not in _BINARY:  # those read only what is chosen
            check_size(source, source.stat().st_size)
        if suffix in _BINARY:
            return _BINARY[suffix](source)
        if suffix in (".xlsx", ".xlsm"):
            return workbook.open_xlsx(source, options)
        file = text.TextFile.of(source, options)
        if labview.recognised(file):
            return labview.open_lvm(file, options)
        return serial.open_capture(file, options) if serial.recognised(file) else text.open_text(file, options)
    except OSError as error:
        raise DataError(f"Cannot read {source}: {error.strerror}.") from None
