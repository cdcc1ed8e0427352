"""Versioned safetensors files: named tensors and one JSON description. Opening one never runs code."""

import hashlib
import json
from contextlib import suppress

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from koetc_learn._support.aliases import Named, PathLike
from koetc_learn.errors import StorageError
from koetc_learn.io.files import as_path, write_bytes


def write(path: PathLike, kind: str, version: int, description: Named, tensors: dict[str, Tensor]) -> None:
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = json.dumps(description, allow_nan=False)
    metadata = {"format": f"koetc_learn.{kind}", "format_version": str(version), "description": text}
    write_bytes(path, safetensors.torch.save(tensors, metadata | {"sha256": _digest(text, tensors)}))


def read(path: PathLike, kind: str, newest: int) -> tuple[Named, dict[str, Tensor], int]:
    """The description, the tensors and the version."""
    if not as_path(path).is_file():
        raise StorageError(f"There is no file {path}. Give the path of a {kind}.safetensors file.")
    damaged = "It is truncated, damaged or of another kind. Copy it again, or train anew."
    try:
        with safetensors.safe_open(as_path(path), "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError, ValueError, RuntimeError, TypeError) as error:
        raise StorageError(f"Cannot open {path} as a {kind} ({error}). {damaged}") from None
    if metadata.get("format") != f"koetc_learn.{kind}":
        raise StorageError(f"{path} is not a koetc_learn {kind}: its format is {metadata.get('format')!r}.")
    version = metadata.get("format_version", "")
    if version.isdecimal() and (len(version) > 9 or int(version) > newest):
        raise StorageError(
            f"{path} has format version {version}, newer than this release reads ({newest}). Upgrade koetc-learn."
        )
    if not version.isdecimal() or metadata.get("sha256") != _digest(metadata.get("description", ""), tensors):
        raise StorageError(f"{path} does not match its checksum. {damaged}")
    with suppress(KeyError, ValueError, RecursionError):
        if isinstance(description := json.loads(metadata["description"]), dict):
            return description, tensors, int(version)
    raise StorageError(f"{path} has no description that can be read. {damaged}")


def holds_a(kind: str, path: PathLike) -> bool:
    """False also for a file that cannot be opened, of which `read` says why."""
    with suppress(safetensors.SafetensorError, OSError, ValueError), safetensors.safe_open(as_path(path), "pt") as file:
        return (file.metadata() or {}).get("format") == f"koetc_learn.{kind}"
    return False


def prefixed(prefix: str, tensors: Named) -> Named:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def under(prefix: str, tensors: Named) -> Named:
    return {name[len(prefix) + 1 :]: tensor for name, tensor in tensors.items() if name.startswith(f"{prefix}.")}


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(f"{name}{list(tensors[name].shape)}".encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes() if tensors[name].numel() else b"")
    return digest.hexdigest()
