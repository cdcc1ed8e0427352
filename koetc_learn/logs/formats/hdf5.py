"""HDF5, by h5py. Columns are named by their paths."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn.logs.formats.arrays import Unread, from_arrays
from koetc_learn.logs.table import Table, check_size, reading


class Reader:
    """Keeps the limit of size over all datasets, and never follows a link into another file."""

    def __init__(self, path: Path) -> None:
        self.path, self.h5py, self._size = path, checks.optional_module("h5py", "hdf5"), 0

    def members(self, group: Any) -> Iterator[tuple[str, Any]]:
        for name in group:
            linked = not isinstance(group.get(name, getlink=True), self.h5py.HardLink)
            yield name, Unread("is a link") if linked else group[name]

    def values(self, dataset: Any) -> Any:
        if dataset.is_virtual or dataset.external:
            return Unread("is stored in another file")
        self._size += max(dataset.nbytes, 1024)  # so that endless references to small ones count too
        check_size(self.path, self._size)
        return np.asarray(dataset[()])


def open_hdf5(path: Path) -> Table:
    reader, seen = Reader(path), set()

    def variables(node: Any, name: str) -> Iterator[tuple[str, Any]]:
        if isinstance(node, Unread):
            yield name, node
            return
        prefix = f"{name}/".lstrip("/")
        for key in node.attrs:
            if (about := node.attrs.get_id(key)).shape in ((), (1,)) and about.dtype.kind in "iuf":
                yield prefix + key, np.asarray(node.attrs[key])
        if isinstance(node, reader.h5py.Dataset):
            values = reader.values(node)
            yield name, values if isinstance(values, Unread) or values.dtype != object else Unread("is not numeric")
        elif isinstance(node, reader.h5py.Group) and node.id not in seen:
            seen.add(node.id)
            members = dict(reader.members(node))
            for key, member in members.items():
                if key.endswith("_values") and (labels := members.get(key.replace("_values", "_items"))) is not None:
                    columns = zip(reader.values(labels).astype(str), reader.values(member).T, strict=True)
                    yield from ((prefix + label, column) for label, column in columns)  # a DataFrame's block
                else:
                    yield from variables(member, prefix + key)

    with reading(path, "an HDF5 file"), reader.h5py.File(path, "r") as file:
        return from_arrays(path, variables(file, ""))
