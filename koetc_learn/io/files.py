"""Atomic file writes."""

import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from koetc_learn._support.aliases import Given, PathLike
from koetc_learn._support.display import plain
from koetc_learn.errors import StorageError

RETRIES = (0.05, 0.2, 0.5)  # seconds. On Windows, a virus scanner or a viewer may hold a file for a moment


def as_path(path: PathLike) -> Path:
    """`~` stands for the home folder, unless there is a file of that very name."""
    return Path(path if os.path.lexists(path) and str(path) != "~" else os.path.expanduser(path))


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` when the block succeeds."""
    target = as_path(path)
    scratch = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        for pause in RETRIES:
            with suppress(PermissionError):
                scratch.replace(target)
                return
            time.sleep(pause)
        scratch.replace(target)
    except OSError as error:
        raise StorageError(
            f"Cannot write {target}: {error.strerror or error}. Close it, or try another path."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: PathLike, value: Given) -> None:
    write_text(path, json.dumps(plain(value), indent=2, ensure_ascii=False) + "\n")
