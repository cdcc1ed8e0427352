"""Compressed logs. They are unpacked into a scratch folder, within the limit on size, and then read like any other."""

import bz2
import gzip
import lzma
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from koetc_learn._support.aliases import Foreign
from koetc_learn.errors import DataError
from koetc_learn.io.logs.table import check_size, reading

STREAMS: dict[str, Foreign] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
CHUNK = 2**26  # bytes. From the first whole one on, the size is foreseen, so that a refusal is quick
MOST_MEMBERS = 10_000


def is_packed(path: Path) -> bool:
    return path.name.lower().endswith((*STREAMS, *ARCHIVES))


def unpacked(path: Path, scratch: Path, is_log: Callable[[Path], bool]) -> list[Path]:
    """The logs in it, under their own names. No name in an archive chooses where anything is written."""
    files, total, folder = [], 0, Path(tempfile.mkdtemp(dir=scratch))
    with reading(path, "a compressed file"), path.open("rb") as raw:
        for name, member in _members(path, raw, is_log):
            while (folder / name).exists():  # two folders of an archive may hold the same name
                folder = folder / "next"
                folder.mkdir()
            files.append(folder / name)
            with member, files[-1].open("wb") as copy:
                while chunk := member.read(CHUNK):
                    total += len(chunk)
                    check_size(path, total * (path.stat().st_size / raw.tell() if len(chunk) == CHUNK else 1))
                    copy.write(chunk)
            if len(files) > MOST_MEMBERS:
                raise DataError(f"{path.name} holds over {MOST_MEMBERS:,} logs. Unpack those that you want.")
    if not files:
        raise DataError(f"{path.name} holds no log. docs/guides/reading-logs.md lists the formats, by their suffix.")
    return files


def _members(path: Path, raw: IO[bytes], is_log: Callable[[Path], bool]) -> Iterator[tuple[str, IO[bytes]]]:
    def own(name: str) -> str:
        return PurePosixPath(name.replace("\\", "/")).name.rpartition(":")[2]

    if not path.name.lower().endswith(ARCHIVES):
        yield path.stem, STREAMS[path.suffix.lower()].open(raw)
    elif path.suffix.lower() == ".zip":
        with zipfile.ZipFile(raw) as archive:
            inside = [one for one in archive.infolist() if not one.is_dir()]
            for entry in (one for one in inside if len(inside) == 1 or is_log(Path(own(one.filename)))):
                yield own(entry.filename), archive.open(entry)
    else:
        with tarfile.open(fileobj=raw) as tape:
            for part in tape:
                check_size(path, part.offset_data + part.size)  # passing over a member unpacks it too
                if part.isfile() and is_log(Path(own(part.name))):
                    yield own(part.name), tape.extractfile(part)  # type: ignore[misc]
