"""HDF5 by h5py, with pandas' fixed and table formats. Columns are named by their paths, and read only when chosen.

The table format keeps its labels in pickles. Those are only read as text, and never run.
"""

import pickletools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koetc_learn._support import checks
from koetc_learn._support.aliases import Foreign, Named
from koetc_learn.io.logs.arrays import Stored, Unread, from_arrays
from koetc_learn.io.logs.table import Table, check_size, reading

_LITERALS = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")  # in the names of pickle's opcodes
_UNREADABLE = (TypeError, ValueError, KeyError, OSError, RuntimeError)  # what h5py raises for one such member


class Reader:
    """Never follows a link into another file."""

    def __init__(self, path: Path) -> None:
        self.path, self.h5py, self._size = path, checks.optional_module("h5py", "hdf5"), 0

    def members(self, group: Foreign) -> Iterator[tuple[str, Any]]:
        for name in group:
            linked = not isinstance(group.get(name, getlink=True), self.h5py.HardLink)
            try:
                member = Unread("is a link") if linked else group[name]
                getattr(member, "dtype", None)  # which raises if NumPy has no such type
            except _UNREADABLE as error:
                member = Unread(f"cannot be read ({error})")
            yield name, member

    def stored(self, dataset: Foreign) -> Any:
        if dataset.is_virtual or dataset.external:
            return Unread("is stored in another file")
        self._count(1024)  # so that endless references to small ones count too
        name, shape, dtype = dataset.name, dataset.shape or (), dataset.dtype

        def load(fields: tuple[str, ...], key: Any) -> Any:
            with self.h5py.File(self.path, "r") as file:
                rows = (file[name].fields(fields[0]) if fields else file[name])[key[: len(shape)]]
            return reduce(lambda part, field: part[field], fields[1:], np.asarray(rows))[(..., *key[len(shape) :])]

        return Unread("is empty") if dataset.shape is None else Stored(shape + dtype.shape, dtype.base, load)

    def values(self, dataset: Foreign) -> Any:
        """At once, within a limit over all datasets."""
        if isinstance(stored := self.stored(dataset), Unread):
            return stored
        self._count(dataset.nbytes)
        return np.asarray(dataset[()])

    def _count(self, size: int) -> None:
        self._size += size
        check_size(self.path, self._size)


def open_hdf5(path: Path) -> Table:
    reader, seen, indices = Reader(path), set(), dict[str, Callable[[], Any]]()

    def variables(node: Foreign, name: str) -> Iterator[tuple[str, Any]]:
        if isinstance(node, Unread):
            yield name, node
            return
        prefix = f"{name}/".lstrip("/")
        for key in node.attrs:
            with suppress(*_UNREADABLE):
                if (about := node.attrs.get_id(key)).shape in ((), (1,)) and about.dtype.kind in "iuf":
                    yield prefix + key, np.asarray(node.attrs[key])
        if isinstance(node, reader.h5py.Dataset):
            numeric = node.dtype != object or reader.h5py.check_string_dtype(node.dtype)
            yield name, reader.stored(node) if numeric else Unread("is not numeric")
        elif isinstance(node, reader.h5py.Group) and node.id not in seen:
            seen.add(node.id)
            members = dict(reader.members(node))
            if frame := frame_in(node, members, reader):
                indices[prefix] = frame.read_index
                yield from ((prefix + label, column) for label, column in frame.columns)
                return
            for key, member in members.items():
                yield from variables(member, prefix + key)

    with reading(path, "an HDF5 file"), reader.h5py.File(path, "r") as file:
        return from_arrays(path, variables(file, ""), indices)


class StoredFrame(NamedTuple):
    columns: list[tuple[str, Any]]
    read_index: Callable[[], Any]


def frame_in(group: Foreign, members: Named, reader: Any) -> StoredFrame | None:
    datasets = {name: member for name, member in members.items() if isinstance(member, reader.h5py.Dataset)}
    if "pandas_type" in group.attrs and "table" in datasets and "index" in (datasets["table"].dtype.names or ()):
        return _as_table(group, datasets["table"], reader.stored(datasets["table"]))
    return _as_fixed(datasets, reader) if {"block0_items", "block0_values"} <= set(datasets) else None


def _as_fixed(datasets: Named, reader: Any) -> StoredFrame:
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
    return StoredFrame(columns + [(label, index)] * (label != "N."), lambda: _index(index))


def _as_table(group: Foreign, dataset: Foreign, table: Any) -> StoredFrame | None:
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
    return StoredFrame(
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
