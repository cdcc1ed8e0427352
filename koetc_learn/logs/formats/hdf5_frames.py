"""DataFrames as pandas writes them to HDF5, in its fixed format and its table format.

The table format keeps its labels in pickles. Those are only read as text, and never run.
"""

import pickletools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koetc_learn.logs.formats.arrays import Stored, Unread

_LITERALS = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")  # in the names of pickle's opcodes


class Frame(NamedTuple):
    columns: list[tuple[str, Any]]
    read_index: Callable[[], Any]


def frame_in(group: Any, members: dict[str, Any], reader: Any) -> Frame | None:
    datasets = {name: member for name, member in members.items() if isinstance(member, reader.h5py.Dataset)}
    if "pandas_type" in group.attrs and "table" in datasets and "index" in (datasets["table"].dtype.names or ()):
        return _as_table(group, datasets["table"], reader.stored(datasets["table"]))
    return _as_fixed(datasets, reader) if {"block0_items", "block0_values"} <= set(datasets) else None


def _as_fixed(datasets: dict[str, Any], reader: Any) -> Frame:
    columns, index = [], None
    for name, dataset in datasets.items():
        if name == "axis1":
            index = _vector(reader.stored(dataset), (), dataset.attrs.get("kind"))
            columns.append((name, index))
        elif re.fullmatch(r"block\d+_values", name) and (items := name.replace("values", "items")) in datasets:
            block, kind = reader.stored(dataset), dataset.attrs.get("value_type")
            columns += [
                (_text(label), _vector(block, (k,), kind)) for k, label in enumerate(reader.values(datasets[items]))
            ]
        else:
            columns.append((name, reader.stored(dataset)))
    label = _text(datasets["axis1"].attrs.get("name", "N.")) if index else "N."
    return Frame(columns + [(label, index)] * (label != "N."), lambda: _index(index))


def _as_table(group: Any, dataset: Any, table: Any) -> Frame | None:
    if isinstance(table, Unread):
        return None
    columns: list[tuple[str, Any]] = []
    for field in dataset.dtype.names[1:]:
        part, kind = table[field], dataset.attrs.get(f"{field}_dtype")
        labels = list(_literals(dataset.attrs.get(f"{field}_kind", b""))) or [field]
        columns += [(str(label), _vector(part, (k,) * (len(part.shape) > 1), kind)) for k, label in enumerate(labels)]
    words, index = (
        [*_literals(group.attrs.get("info", b"")), ""],
        _vector(table["index"], (), dataset.attrs.get("index_kind")),
    )
    label = str(words[words.index("index_name") + 1]) if "index_name" in words else "index"
    return Frame(
        [*columns, ("index" if label.startswith("values_block") or not label else label, index)], lambda: _index(index)
    )


def _vector(block: Any, place: tuple[int, ...], kind: Any) -> Any:
    """One column of a block. Times are stored as whole numbers, and their `kind` gives the unit."""
    if isinstance(block, Unread) or block.dtype == object or len(block.shape) != 1 + len(place):
        return Unread("holds Python objects, which are never unpickled. Save it with format='table'")
    times = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", _text(kind))
    dtype = np.dtype(f"{times[1]}[{times[2] or 'ns'}]") if times and block.dtype.kind == "i" else block.dtype
    return Stored(block.shape[:1], dtype, lambda _, key: np.asarray(block[(*key, *place)]).astype(dtype))


def _index(vector: Any) -> pd.Index | None:
    return pd.Index(vector[(slice(None),)]) if isinstance(vector, Stored) and vector.dtype.kind in "iumM" else None


def _literals(pickled: Any) -> Iterator[Any]:
    if isinstance(pickled, bytes) and pickled.endswith(b"."):
        for code, value, _ in pickletools.genops(bytes(pickled)):
            if any(word in code.name for word in _LITERALS):
                yield value


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
