"""NumPy's .npy and .npz. Nothing is unpickled."""

import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from koetc_learn.logs.formats.arrays import Stored, Unread, from_arrays
from koetc_learn.logs.table import Table, check_size, reading


def open_npy(path: Path) -> Table:
    with reading(path, "an NPY file of plain numbers"):
        # Mapped, so that a header cannot ask for more memory than the file holds.
        mapped = np.lib.format.open_memmap(path, "r")
        return from_arrays(path, [("", Stored.whole(path, mapped.shape, mapped.dtype, partial(np.load, path, "r")))])


def open_npz(path: Path) -> Table:
    with reading(path, "an NPZ file"), zipfile.ZipFile(path) as archive:
        return from_arrays(
            path, [(name.removesuffix(".npy"), _member(path, archive, name)) for name in archive.namelist()]
        )


def _member(path: Path, archive: zipfile.ZipFile, name: str) -> Any:
    def load() -> Any:
        with zipfile.ZipFile(path) as opened, opened.open(name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with suppress(ValueError), archive.open(name) as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
        if not dtype.hasobject:
            return Stored.whole(path, shape, dtype, load)
    return Unread("holds Python objects, which are never unpickled. Save plain numeric arrays", listed=True)


def check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
