"""Models on disk. docs/files.md specifies the format, which later releases must keep reading."""

from collections.abc import Callable
from typing import Any

from koetc_learn._support import tensor_files
from koetc_learn._support.files import PathLike
from koetc_learn.export.parts import Built, guarded, packed, unpacked

VERSION = 1


def write(path: PathLike, parts: dict[str, Any]) -> None:
    """`parts` are the fields of a model, by name."""
    tensor_files.write(path, "model", VERSION, *packed(parts, dict(zip("AB", parts["matrices"], strict=True))))


def read(path: PathLike, build: Callable[..., Built]) -> Built:
    """Call `build` with the fields of the model."""
    description, tensors, _ = tensor_files.read(path, "model", VERSION)

    def checked() -> Built:
        return build(**unpacked(description, tensors), matrices=tuple(tensors[name].numpy() for name in "AB"))

    return guarded(path, "model", checked)
