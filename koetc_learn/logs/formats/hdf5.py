"""HDF5, by h5py. Columns are named by their paths, and read only when they are chosen."""

from collections.abc import Callable, Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn.logs.formats import hdf5_frames
from koetc_learn.logs.formats.arrays import Stored, Unread, from_arrays
from koetc_learn.logs.table import Table, check_size, reading


class Reader:
    """Never follows a link into another file."""

    def __init__(self, path: Path) -> None:
        self.path, self.h5py, self._size = path, checks.optional_module("h5py", "hdf5"), 0

    def members(self, group: Any) -> Iterator[tuple[str, Any]]:
        for name in group:
            linked = not isinstance(group.get(name, getlink=True), self.h5py.HardLink)
            yield name, Unread("is a link") if linked else group[name]

    def stored(self, dataset: Any) -> Any:
        if dataset.is_virtual or dataset.external:
            return Unread("is stored in another file")
        self._count(1024)  # so that endless references to small ones count too
        name, shape, dtype = dataset.name, dataset.shape or (), dataset.dtype

        def load(fields: tuple[str, ...], key: Any) -> Any:
            with self.h5py.File(self.path, "r") as file:
                rows = (file[name].fields(fields[0]) if fields else file[name])[key[: len(shape)]]
            return reduce(lambda part, field: part[field], fields[1:], np.asarray(rows))[(..., *key[len(shape) :])]

        return Unread("is empty") if dataset.shape is None else Stored(shape + dtype.shape, dtype.base, load)

    def values(self, dataset: Any) -> Any:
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

    def variables(node: Any, name: str) -> Iterator[tuple[str, Any]]:
        if isinstance(node, Unread):
            yield name, node
            return
        prefix = f"{name}/".lstrip("/")
        for key in node.attrs:
            if (about := node.attrs.get_id(key)).shape in ((), (1,)) and about.dtype.kind in "iuf":
                yield prefix + key, np.asarray(node.attrs[key])
        if isinstance(node, reader.h5py.Dataset):
            numeric = node.dtype != object or reader.h5py.check_string_dtype(node.dtype)
            yield name, reader.stored(node) if numeric else Unread("is not numeric")
        elif isinstance(node, reader.h5py.Group) and node.id not in seen:
            seen.add(node.id)
            members = dict(reader.members(node))
            if frame := hdf5_frames.frame_in(node, members, reader):
                indices[prefix] = frame.read_index
                yield from ((prefix + label, column) for label, column in frame.columns)
                return
            for key, member in members.items():
                yield from variables(member, prefix + key)

    with reading(path, "an HDF5 file"), reader.h5py.File(path, "r") as file:
        return from_arrays(path, variables(file, ""), indices)
