"""Models on disk. docs/files.md specifies the format, which later releases must keep reading."""

from collections.abc import Callable
from typing import Any

import numpy as np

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
        parts, (A, B) = unpacked(description, tensors), (tensors[name].numpy() for name in "AB")
        p = parts["lift_module"].mixing.shape[1]
        if (A.shape, B.shape) != ((p, p), (p, parts["coords"].m)) or not np.isfinite(np.hstack([A, B])).all():
            raise ValueError("A and B must be finite, and fit its observables and inputs")
        return build(matrices=(A, B), **parts)

    return guarded(path, "model", checked)
