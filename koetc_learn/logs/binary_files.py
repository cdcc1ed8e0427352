"""NPZ, MATLAB and Excel files, and DataFrames. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koetc_learn._support import checks
from koetc_learn.errors import DataError, KoetcError
from koetc_learn.logs import text_layout
from koetc_learn.logs.table import MOST_BYTES, Table
from koetc_learn.logs.text_files import HEAD_LINES

WIDEST_MATRIX = 1000


def from_frame(frame: pd.DataFrame) -> Table:
    """A named index, such as a time stamp, follows the columns."""
    columns = [frame.iloc[:, index] for index in range(frame.shape[1])]
    columns += [frame.index.get_level_values(name).to_series() for name in frame.index.names if name is not None]
    names = [str(column.name) for column in columns]
    return Table("The DataFrame", names, lambda chosen: [columns[i].reset_index(drop=True) for i in chosen])


def open_npz(path: Path) -> Table:
    arrays = {}
    with _reading(path, "an NPZ file"):
        _check_unpacked_size(path)
        with np.load(path, allow_pickle=False) as archive:
            for name in archive.files:
                try:
                    arrays[name] = archive[name]
                except ValueError:  # an object array, which only unpickling could open
                    arrays[name] = None
    return _from_arrays(path.name, arrays)


def open_mat(path: Path) -> Table:
    from scipy.io import loadmat, whosmat

    with _reading(path, "a MATLAB file (save it with -v7; -v7.3 is not supported)"):
        check_size(path, 8 * sum(math.prod(shape) for _, shape, _ in whosmat(path)))
        variables = loadmat(path, simplify_cells=True)
    return _from_arrays(path.name, dict(_fields(variables, "")))


def open_xlsx(path: Path, wanted: Sequence[str], sheet: str | int, decimal: str | None) -> Table:
    checks.optional_module("openpyxl", "xlsx")
    with _reading(path, "an xlsx workbook"):
        _check_unpacked_size(path)
        with pd.ExcelFile(path, engine="openpyxl") as book:
            if sheet not in book.sheet_names and sheet not in range(len(book.sheet_names)):
                raise DataError(f"{path.name} has no sheet {sheet!r}. Its sheets are {book.sheet_names}.")
            frame = pd.read_excel(book, sheet, header=None, dtype=object)
    rows = [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in frame.head(HEAD_LINES).to_numpy()]
    layout = text_layout.detect_layout(rows, wanted, path.name)
    body = frame.iloc[layout.first_row :].reset_index(drop=True).infer_objects()
    texts = [[cell for cell in row if isinstance(cell, str)] for row in body.head(HEAD_LINES).to_numpy()]
    return Table(
        path.name, layout.names, lambda chosen: [body.iloc[:, index] for index in chosen],
        layout.first_row + 1, layout.names_problem, decimal or text_layout.detect_decimal(texts),
    )  # fmt: skip


def _fields(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and not name.startswith("__") and value.dtype != object:
            yield prefix + name, value


def _from_arrays(source: str, arrays: Mapping[str, Any]) -> Table:
    """A vector is one column, and a matrix `x` gives `x[0]`, `x[1]`, ... along its shorter side."""
    columns: list[tuple[str, Any]] = []
    for name, array in arrays.items():
        if not isinstance(array, np.ndarray):
            columns.append((name, "holds Python objects, which are never unpickled. Save plain numeric arrays"))
        elif array.size > 1:
            array = array.squeeze()
            if array.ndim == 1:
                columns.append((name, array))
            elif array.ndim == 2 and min(array.shape) <= WIDEST_MATRIX:
                vectors = array.T if array.shape[0] >= array.shape[1] else array
                columns += [(f"{name}[{index}]", vector) for index, vector in enumerate(vectors)]
            else:
                columns.append((name, f"has shape {array.shape}. Pass such episodes to Trajectories directly"))

    def read(chosen: list[int]) -> list[pd.Series]:
        for name, values in (columns[index] for index in chosen):
            if isinstance(values, str):
                raise DataError(f"In {source}, {name!r} {values}.")
        vectors = (columns[index][1] for index in chosen)
        return [pd.Series(vector.astype(vector.dtype.newbyteorder("="), copy=False)) for vector in vectors]

    return Table(source, [name for name, _ in columns], read)


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except KoetcError:
        raise
    except Exception as error:  # these parsers raise many kinds on a damaged file
        raise DataError(f"Cannot read {path.name} as {kind}: {error}. Export it again, or as CSV.") from None


def _check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))


def check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path.name} holds {size / 2**30:.1f} GiB, and the limit is {MOST_BYTES >> 30} GiB. Cut it first."
        )
