"""What the files of controllers and of models share: coordinates, lift, observer and cores."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from koetc_learn._support.devices import cpu_default
from koetc_learn._support.files import PathLike
from koetc_learn._support.rebuildable import described, rebuilt
from koetc_learn._support.tensor_files import prefixed, under
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries import autoencoder, fourier, polynomial, rbf  # noqa: F401  (defining registers them)
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import KoetcError, StorageError
from koetc_learn.export.file_checks import check_parts
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.mapped_surrogate import MappedSurrogate
from koetc_learn.identification.maps import checked_maps
from koetc_learn.identification.observer import Observer

Built = TypeVar("Built")


def packed(parts: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and the tensors, with those of the further `arrays` that are not None."""
    coords, observer = parts["coords"], parts["observer"]
    description = {
        "dictionary": described(parts["lift_module"].dictionary),
        **{name: getattr(coords, name) for name in ("delays", "state_names", "input_names", "sample_time")},
        "info": parts["info"],
    }
    arrays = arrays | {"operating_state": coords.state, "operating_input": coords.input, "turns": coords.turns}
    arrays["state_range"] = parts["state_range"]
    if observer is not None:
        description["track"] = list(observer.tracked)
        arrays |= prefixed("observer", observer.matrices()) | prefixed(
            "maps", observer.maps.tables() if observer.maps else {}
        )
        arrays["expected"] = arrays.pop("observer.expected", None)  # under a name that earlier releases pass over
    tensors = {name: torch.from_numpy(values.copy()) for name, values in arrays.items() if values is not None}
    tensors |= prefixed("lift", parts["lift_module"].state_dict())
    return description, tensors | prefixed("cores", {} if parts["cores"] is None else parts["cores"].state_dict())


def unpacked(description: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    check_parts(description, tensors)
    dictionary = rebuilt(Dictionary, description["dictionary"]).double()
    lift = Lift(dictionary, tensors["lift.scaling"], tensors["lift.mixing"])
    lift.load_state_dict(under("lift", tensors))
    with torch.no_grad():
        lift.eval()(lift.scaling[:1])  # its features must fit the mixing
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    coords = Coordinates(
        arrays["operating_state"], arrays["operating_input"], description["delays"],
        tuple(description["state_names"]), tuple(description["input_names"]), description["sample_time"],
        arrays.get("turns"),
    )  # fmt: skip
    observer, maps = under("observer", arrays), under("maps", arrays)
    observer |= {"expected": arrays["expected"]} if observer and "expected" in arrays else {}
    checked = checked_maps(maps, coords.n, coords.m, observer.get("reading")) if maps or "reading" in observer else None
    return {
        "coords": coords,
        "lift_module": lift,
        "observer": Observer(**observer, tracked=tuple(description["track"]), maps=checked) if observer else None,
        "cores": cores_from(under("cores", tensors)),
        "state_range": arrays["state_range"],
        "info": description["info"],
    }


def cores_from(tensors: dict[str, Tensor]) -> LinearSurrogate | None:
    return (MappedSurrogate if "sensor" in tensors else LinearSurrogate)(**tensors) if tensors else None


def guarded(path: PathLike, kind: str, build: Callable[[], Built]) -> Built:
    """Whatever `build` refuses is a fault of the file."""
    try:
        with cpu_default(), torch.random.fork_rng([]):  # a custom dictionary may draw its first weights
            return build()
    except StorageError:
        raise
    except (
        KoetcError,
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        RuntimeError,
        AttributeError,
        OverflowError,
        AssertionError,
    ) as error:
        raise StorageError(
            f"{path} does not describe a valid {kind} ({error!r}). If its dictionary is your own, check "
            "that the class has not changed since it was saved."
        ) from None
