"""Reading the file that a rig wrote."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.warning import warn
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError, DataError
from koetc_learn.logs import binary_files, columns, episodes, values
from koetc_learn.logs.columns import Column
from koetc_learn.logs.table import Table
from koetc_learn.logs.text_files import open_text

LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".npz", ".mat", ".xlsx")


@dataclass(frozen=True)
class FileOptions:
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int = 0

    def __post_init__(self) -> None:
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        if self.delimiter is not None and (not isinstance(self.delimiter, str) or len(self.delimiter) != 1):
            raise ArgumentError(f"delimiter must be one character, got {self.delimiter!r}.")


def read_log(
    path: Any,
    states: Column | Sequence[Column],
    inputs: Column | Sequence[Column],
    *,
    time: Column | None = None,
    episode: Column | None = None,
    rows: Sequence[int | None] | None = None,
    sample_time: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int = 0,
) -> Trajectories:
    """Read CSV, TSV, text, NPZ, MATLAB or xlsx files, or a DataFrame. Each file starts a new episode.

    A missing value or a gap in time splits the episode, with a warning that says where.

    Args:
        path: a file, a folder, a glob pattern, a DataFrame, or a list of those.
        states, inputs: columns, by name (case and surrounding spaces aside) or by index from 0.
        time: a column of numbers or time stamps, which gives the sample time and reveals gaps.
        episode: a column whose value changes where a new episode begins.
        rows: `(start, stop)` among each file's data rows, as in a Python slice.
        sample_time: in seconds, when the log has no time column or one in other units.
        delimiter, decimal, encoding: for text files, where what is detected is wrong.
        sheet: of a workbook, by name or index.
    """
    roles = [
        _listed("states", states),
        _listed("inputs", inputs),
        *([] if one is None else [one] for one in (time, episode)),
    ]
    options = FileOptions(delimiter, decimal, encoding, sheet)
    wanted = [column for role in roles for column in role if isinstance(column, str)]
    xs: list[Array] = []
    us: list[Array] = []
    notes, sample_times, names = [], [], []
    for source in sources(path):
        table = open_table(source, wanted, options)
        x, u, cut, own_names = _read_table(table, roles, _row_range(rows))
        xs += [x[start:stop] for start, stop in cut.spans]
        us += [u[start:stop] for start, stop in cut.spans]
        notes += [f"{table.source}: {note}" for note in cut.notes]
        sample_times += [cut.sample_time] if cut.sample_time else []
        names.append(own_names)
    if not xs:
        raise DataError(
            "Too few samples: no two consecutive rows hold all the chosen columns. Check rows and the columns."
        )
    if sample_times and max(sample_times) > 1.05 * min(sample_times):
        raise DataError(f"The files have different sample times, {sample_times}. Resample them, or read them apart.")
    if sample_time is None and sample_times:
        sample_time = float(np.median(sample_times))
    data = Trajectories(xs, us, state_names=names[0][0], input_names=names[0][1], sample_time=sample_time)
    data.notes = notes
    warn(notes)
    return data


def sources(path: Any) -> list[Path | pd.DataFrame]:
    """The files or DataFrames that `path` stands for, in natural order."""
    if isinstance(path, pd.DataFrame):
        return [path]
    if isinstance(path, (list, tuple)) and path:
        return [source for item in path for source in sources(item)]
    if not isinstance(path, (str, os.PathLike)):
        raise ArgumentError(f"path must be a file, a pattern, a DataFrame or a list of those, got {path!r}.")
    given = Path(path).expanduser()
    if given.is_file():
        return [given]
    if given.is_dir():
        files = [file for file in given.iterdir() if file.suffix.lower() in LOG_SUFFIXES and file.name[0] not in ".~"]
    else:
        files = [Path(match) for match in glob.glob(str(given), recursive=True)]
    if not (files := [file for file in files if file.is_file()]):
        raise DataError(f"No log file is found at {path}. Check the path; the working folder is {Path.cwd()}.")
    return [*sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))]


def open_table(source: Path | pd.DataFrame, wanted: Sequence[str], options: FileOptions) -> Table:
    if isinstance(source, pd.DataFrame):
        return binary_files.from_frame(source)
    try:
        binary_files.check_size(source, source.stat().st_size)
        match source.suffix.lower():
            case ".npz":
                return binary_files.open_npz(source)
            case ".mat":
                return binary_files.open_mat(source)
            case ".xlsx" | ".xlsm":
                return binary_files.open_xlsx(source, wanted, options.sheet, options.decimal)
            case ".pkl" | ".pickle" | ".pt" | ".joblib":
                raise DataError(
                    f"{source.name} is a pickle, which can run code and is never opened. Save it as CSV or NPZ."
                )
        return open_text(source, wanted, options.delimiter, options.decimal, options.encoding)
    except OSError as error:
        raise DataError(f"Cannot read {source}: {error.strerror}.") from None


def _read_table(
    table: Table, roles: list[list[Column]], rows: slice
) -> tuple[Array, Array, episodes.Cut, list[list[str]]]:
    if table.names_problem and any(
        isinstance(column, str) and column not in table.names for role in roles for column in role
    ):
        raise DataError(
            f"In {table.source}, columns cannot be found by name: {table.names_problem}. Choose them by index, "
            f"from 0 to {len(table.names) - 1}."
        )
    found = [[index for column in role for index in columns.find(column, table.names, table.source)] for role in roles]
    signals, names = found[0] + found[1], [[table.names[index] for index in role] for role in found]
    if len(set(signals)) < len(signals):
        raise DataError(f"A column is chosen twice among the states {names[0]} and the inputs {names[1]}.")
    chosen = [index for role in found for index in role]
    cells = dict(zip(chosen, table.read(chosen), strict=True))
    lengths = {table.names[index]: len(column) for index, column in cells.items()}
    longest = len(cells[signals[0]])
    # Arrays may hold one input fewer than states.
    if any(len(column) not in (longest, longest - (index not in found[0])) for index, column in cells.items()):
        raise DataError(f"In {table.source}, the chosen columns differ in length: {lengths}.")
    frame = pd.DataFrame(cells)
    for index in frame.select_dtypes(["object", "string"]).columns:
        blank = frame[index].astype("string").str.fullmatch(r"\s*([#%]\s.*)?").fillna(True)  # or a comment
        frame[index] = frame[index].mask(blank)
    frame = frame.dropna(how="all").iloc[rows]
    if len(frame) < 2:
        raise DataError(f"Too few samples: {table.source} has {len(frame)} data rows in the chosen range.")

    x, u = (np.column_stack([values.numbers(frame[i], table.names[i], table) for i in role]) for role in found[:2])
    time = values.seconds(frame[found[2][0]], names[2][0], table) if found[2] else None
    new_episode = np.zeros(len(frame), dtype=bool)
    if found[3]:
        new_episode[1:] = np.diff(pd.factorize(frame[found[3][0]].ffill())[0]) != 0
    lines = frame.index.to_numpy()
    cut = episodes.cut(x, u, time, new_episode, np.r_[False, np.diff(lines) > 1], lambda row: table.where(lines[row]))
    return x, u, cut, names


def _listed(name: str, chosen: Any) -> list[Column]:
    listed = [chosen] if isinstance(chosen, (str, int)) or not np.iterable(chosen) else list(chosen)
    if not listed or chosen is None:
        raise ArgumentError(f"{name} must list at least one column. `koetc inspect data.path=...` shows the columns.")
    return listed


def _row_range(rows: Any) -> slice:
    if isinstance(rows, (slice, range)) and rows.step in (None, 1):
        rows = rows.start, rows.stop
    if rows is None:
        return slice(None)
    if (
        not isinstance(rows, Sequence)
        or len(rows) != 2
        or not all(end is None or isinstance(end, (int, np.integer)) for end in rows)
    ):
        raise ArgumentError(f"rows must be (start, stop), with None for an open end; got {rows!r}.")
    return slice(*rows)
