"""Named arrays as a table, for the formats that hold variables rather than columns."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koetc_learn.errors import DataError
from koetc_learn.logs.table import Table, check_size
from koetc_learn.logs.units import stated_sample_time

WIDEST_MATRIX = 1000


class Unread(NamedTuple):
    """Stands in for a variable that cannot be read."""

    what: str
    listed: bool = False  # whether it takes a place among the columns


def from_arrays(path: Path, variables: Iterable[tuple[str, Any]]) -> Table:
    """A vector is one column, and a matrix `x` gives `x[0]`, `x[1]`, ... along its shorter side."""
    columns: list[tuple[str, Any]] = []
    unread, scalars = [], {}
    for name, array in _without_records(variables):
        if isinstance(array, Unread):
            unread.append(f"{name!r} {array.what}")
            columns += [(name, array)] * array.listed
        elif array.size == 1 and array.dtype.kind in "iuf":
            scalars[name] = float(array.item())
        elif array.size > 1:
            array = array.squeeze()
            check_size(path, 0, max(array.shape))
            if array.ndim == 1:
                columns.append((name, array))
            elif array.ndim == 2 and min(array.shape) <= WIDEST_MATRIX:
                vectors = array.T if array.shape[0] >= array.shape[1] else array
                columns += [(f"{name}[{index}]", vector) for index, vector in enumerate(vectors)]
            else:
                columns.append((name, Unread(f"has shape {array.shape}. Pass such episodes to Trajectories directly")))

    def read(chosen: list[int]) -> list[pd.Series]:
        for name, values in (columns[index] for index in chosen):
            if isinstance(values, Unread):
                raise DataError(f"In {path.name}, {name!r} {values.what}.")
        vectors = (columns[index][1] for index in chosen)
        vectors = (
            np.char.decode(vector, errors="replace") if vector.dtype.kind == "S" else vector for vector in vectors
        )
        return [pd.Series(vector.astype(vector.dtype.newbyteorder("="), copy=False)) for vector in vectors]

    names = [name for name, _ in columns]
    return Table(path.name, names, read, sample_time=stated_sample_time(scalars), unread=unread)


def _without_records(variables: Iterable[tuple[str, Any]]) -> Iterable[tuple[str, Any]]:
    for name, array in variables:
        if isinstance(array, np.ndarray) and array.dtype.names:
            yield from _without_records((f"{name}.{part}".lstrip("."), array[part]) for part in array.dtype.names)
        else:
            yield name or "column", array
