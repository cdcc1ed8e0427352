"""NumPy's .npy and .npz. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from koetc_learn.logs.formats.arrays import Unread, from_arrays
from koetc_learn.logs.table import Table, check_size, reading


def open_npy(path: Path) -> Table:
    with reading(path, "an NPY file of plain numbers"):
        # Mapped, so that a header cannot ask for more memory than the file holds.
        return from_arrays(path, [("", np.array(np.lib.format.open_memmap(path, "r")))])


def open_npz(path: Path) -> Table:
    arrays: dict[str, Any] = {}
    objects = Unread("holds Python objects, which are never unpickled. Save plain numeric arrays", listed=True)
    with reading(path, "an NPZ file"):
        check_unpacked_size(path)
        with np.load(path, allow_pickle=False) as archive:
            for name in archive.files:
                try:
                    arrays[name] = array if isinstance(array := archive[name], np.ndarray) else objects
                except ValueError:
                    arrays[name] = objects
    return from_arrays(path, arrays.items())


def check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
