"""Writing an export over an earlier one, without losing what the user has edited."""

import re
import zlib
from collections.abc import Collection
from pathlib import Path

from koetc_learn._support.files import write_bytes, write_text
from koetc_learn._support.warning import warn
from koetc_learn.errors import StorageError

MARK = "Written by koetc_learn"
_SEAL = re.compile(rf"(?<={MARK}) \(([0-9a-f]{{8}})\)")  # the checksum of the file without it


def write_all(files: dict[Path, str], to_edit: Collection[str]) -> None:
    """An edited file is kept if its name is one `to_edit`. Any other stops the export before anything is written."""
    kept, unsealed = [], []
    for file, text in files.items():
        old = file.read_bytes().decode(errors="replace").replace("\r\n", "\n") if file.is_file() else text
        seal = _SEAL.search(old)
        if old == text or (seal and old == _sealed(_SEAL.sub("", old, 1))):
            continue
        if MARK not in old:
            raise StorageError(f"{file} is not from an earlier export, and would be lost. Choose an empty folder.")
        if file.name in to_edit:
            kept.append(file)
        elif seal:
            raise StorageError(f"{file} was edited after its export, and that would be lost. Move it away first.")
        else:  # of a release that sealed nothing, so nobody can tell
            unsealed.append(file)
    for file in unsealed:
        write_bytes(file.with_name(f"{file.name}.orig"), file.read_bytes())
    for file in files.keys() - set(kept):
        write_text(file, _sealed(files[file]))
    names = ", ".join(file.name for file in kept)
    warn(
        [f"Kept as they are, since they may hold your edits: {names}. Delete one to have it written anew."] * bool(kept)
    )


def _sealed(text: str) -> str:
    return text.replace(MARK, f"{MARK} ({zlib.crc32(text.encode()):08x})", 1)
