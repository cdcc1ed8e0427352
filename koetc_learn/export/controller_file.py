"""Controllers on disk. docs/files.md specifies the format, which later releases must keep reading."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from koetc_learn._support import tensor_files
from koetc_learn._support.devices import cpu_default
from koetc_learn._support.files import PathLike
from koetc_learn._support.rebuildable import described, rebuilt
from koetc_learn._support.tensor_files import prefixed, under
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries import autoencoder, polynomial, rbf  # noqa: F401  (defining them registers them)
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import KoetcError, StorageError
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.mapped_surrogate import MappedSurrogate
from koetc_learn.identification.maps import checked_maps
from koetc_learn.identification.observer import Observer
from koetc_learn.identification.surrogate import Surrogate
from koetc_learn.identification.validity import Validity
from koetc_learn.synthesis.certificate import Certificate

# Version 2 adds the observer, angles, more triggers and holds, and 3 the maps. The oldest that will do is written.
VERSION = 3
Built = TypeVar("Built")
_OPTIONAL = ("input_limits", "logged_range")
_RULES = {"hold": ("zoh", "predictive"), "trigger": ("static", "dynamic")}
_SETTINGS = ("deadband", "heartbeat", "info")
_ARRAYS = ("input_limits", "Q", "R", "state_range", "noise", "logged_range")


def write(path: PathLike, parts: dict[str, Any]) -> None:
    """`parts` are the fields of a controller, by name."""
    coords, certificate, dictionary = parts["coords"], parts["certificate"], parts["lift_module"].dictionary
    description = {
        "dictionary": described(dictionary),
        **{name: getattr(coords, name) for name in ("delays", "state_names", "input_names", "sample_time")},
        **{name: getattr(certificate, name) for name in ("alpha", "gamma", "gamma_star")},
        **{name: parts[name] for name in _SETTINGS},
    }
    arrays = {
        "operating_state": coords.state,
        "turns": coords.turns,
        "operating_input": coords.input,
        **{name: getattr(certificate, name) for name in "ABKS"},
        **{name: parts[name] for name in _ARRAYS},
    }
    tensors = {name: torch.from_numpy(values.copy()) for name, values in arrays.items() if values is not None}
    tensors |= prefixed("lift", parts["lift_module"].state_dict())
    if parts["surrogate"] is not None:
        tensors |= prefixed("surrogate", parts["surrogate"].state_dict())
    if parts["validity"] is not None:
        tensors |= prefixed(
            "validity", {name: torch.from_numpy(part.copy()) for name, part in parts["validity"].arrays().items()}
        )
    rules = {name: described(parts[f"{name}_rule"]) for name in _RULES}
    # Version 1 knows these by name alone.
    description |= {name: rule["kind"] if rule["kind"] in _RULES[name] else rule for name, rule in rules.items()}
    plain = (
        coords.turns is None
        and parts["observer"] is None
        and all(isinstance(description[name], str) for name in _RULES)
    )
    version = 1 if plain else 2
    if (observer := parts["observer"]) is not None:
        description["track"] = list(observer.tracked)
        tensors |= prefixed("observer", {name: torch.tensor(part) for name, part in observer.matrices().items()})
        if observer.maps is not None:
            tensors, version = tensors | prefixed("maps", observer.maps.converted(torch.tensor).tables()), 3
    tensor_files.write(path, "controller", version, description, tensors)


def read(path: PathLike, build: Callable[..., Built]) -> Built:
    """Call `build` with the fields of the controller, but for descriptions of `hold` and `trigger`.

    Whatever it refuses is a fault of the file.
    """
    description, tensors, _ = tensor_files.read(path, "controller", VERSION)
    try:
        with cpu_default(), torch.random.fork_rng([]):  # a custom dictionary may draw its first weights
            return build(**_parts(description, tensors))
    except StorageError:
        raise
    except (KoetcError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise StorageError(
            f"{path} does not describe a valid controller ({error!r}). If its dictionary is your own, check "
            "that the class has not changed since it was saved."
        ) from None


def _parts(description: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    dictionary = rebuilt(Dictionary, description["dictionary"]).double()
    lift = Lift(dictionary, tensors["lift.scaling"], tensors["lift.mixing"])
    lift.load_state_dict(under("lift", tensors))
    arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in tensors.items() if "." not in name}
    coords = Coordinates(
        arrays["operating_state"], arrays["operating_input"], description["delays"],
        tuple(description["state_names"]), tuple(description["input_names"]), description["sample_time"],
        arrays.get("turns"),
    )  # fmt: skip
    certificate = Certificate(
        **{name: arrays[name] for name in "ABKS"},
        **{name: description[name] for name in ("alpha", "gamma", "gamma_star")},
    )
    surrogate = under("surrogate", tensors)
    observer, maps, validity = (
        {name: tensor.numpy() for name, tensor in under(part, tensors).items()}
        for part in ("observer", "maps", "validity")
    )
    checked = checked_maps(maps, coords.n, coords.m, observer.get("reading")) if maps or "reading" in observer else None
    stand_in: Any = Surrogate if "L" in surrogate else MappedSurrogate if maps else LinearSurrogate
    return {
        "coords": coords,
        "lift_module": lift,
        "certificate": certificate,
        **{
            name: {"kind": rule, "config": {}} if isinstance(rule := description[name], str) else rule
            for name in _RULES
        },
        "surrogate": stand_in(**surrogate) if surrogate else None,
        "observer": Observer(**observer, tracked=tuple(description["track"]), maps=checked) if observer else None,
        "validity": Validity.from_arrays(validity) if validity else None,
        **{name: description[name] for name in _SETTINGS},
        **{name: arrays.get(name) if name in _OPTIONAL else arrays[name] for name in _ARRAYS},
    }
