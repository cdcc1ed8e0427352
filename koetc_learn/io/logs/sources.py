"""From what the user names to tables."""

import glob
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TypeAlias, cast

import pandas as pd

from koetc_learn._support.aliases import Given
from koetc_learn.errors import ArgumentError, DataError
from koetc_learn.io.files import as_path
from koetc_learn.io.logs import json_lines, serial
from koetc_learn.io.logs.archives import STREAMS, is_packed, unpacked
from koetc_learn.io.logs.arrays import open_npy, open_npz
from koetc_learn.io.logs.frames import from_frame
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
_IN_A_FOLDER = (".csv", ".tsv", ".txt", ".dat", ".log", ".lvm", ".xlsx", ".jsonl", ".ndjson", *_BINARY)
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".joblib"), "a pickle, which can run code and is never opened. Save it"),
    **dict.fromkeys((".bag", ".db3", ".mcap"), "a ROS bag. Export its topics, with PlotJuggler for example,"),
    ".ulg": "a PX4 log. Export its topics, with pyulog's ulog2csv for example,",
    **dict.fromkeys((".zst", ".lz4", ".7z", ".rar"), "packed in a way that is not read. Pack it with gzip, or save it"),
    **dict.fromkeys((".xls", ".ods"), "a kind of workbook that is not read. Save it as xlsx or"),
}


@contextmanager
def sources(path: Given) -> Iterator[list[Source]]:
    """The files or DataFrames that `path` stands for, in natural order. What is unpacked lasts as long as the block."""
    found = _named(path)
    packed = [isinstance(one, Path) and is_packed(one) for one in found]
    with tempfile.TemporaryDirectory() if any(packed) else nullcontext("") as scratch:
        yield [
            part
            for one, is_one in zip(found, packed, strict=True)
            for part in (_in_order(unpacked(cast(Path, one), Path(scratch), _is_log)) if is_one else [one])
        ]


def _named(path: Given) -> list[Source]:
    if isinstance(path, pd.DataFrame):
        return [path]
    if isinstance(path, (list, tuple)) and path:
        return [source for item in path for source in _named(item)]
    if not isinstance(path, (str, os.PathLike)):
        raise ArgumentError(f"path must be a file, a pattern, a DataFrame or a list of those, got {path!r}.")
    given = as_path(path)
    if given.is_file():
        return [given]
    if given.is_dir():
        files = list(filter(_is_log, given.iterdir()))
    else:  # brackets are first taken as typed
        patterns = str(given).replace("[", "[[]"), str(given)
        files = [*map(Path, glob.glob(patterns[0], recursive=True) or glob.glob(patterns[1], recursive=True))]
    if not (files := [file for file in files if file.is_file()]):
        raise DataError(f"No log file is found at {path}. Check the path; the working folder is {Path.cwd()}.")
    return _in_order(files)


def _is_log(file: Path) -> bool:
    """Among others. A compressed copy beside its log would count twice."""
    if file.suffix.lower() in STREAMS and not file.with_suffix("").exists():
        file = file.with_suffix("")
    return file.suffix.lower() in _IN_A_FOLDER and file.name[0] not in ".~"


def _in_order(files: list[Path]) -> list[Source]:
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
        if json_lines.recognised(file):
            return json_lines.open_json(file)
        if is_lvm(file):
            return open_lvm(file, options)
        return serial.open_capture(file, options) if serial.recognised(file) else open_text(file, options)
    except OSError as error:
        raise DataError(f"Cannot read {source}: {error.strerror}.") from None
