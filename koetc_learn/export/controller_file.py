"""Controllers on disk. docs/files.md specifies the format, which later releases must keep reading."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from koetc_learn._support import tensor_files
from koetc_learn._support.files import PathLike
from koetc_learn._support.rebuildable import described
from koetc_learn._support.tensor_files import prefixed, under
from koetc_learn.export.file_checks import check_controller
from koetc_learn.export.parts import Built, cores_from, guarded, packed, unpacked
from koetc_learn.identification.surrogate import Surrogate
from koetc_learn.identification.validity import Validity
from koetc_learn.synthesis.certificate import Certificate

# Version 2 adds the observer, angles, more triggers and holds, 3 the maps, and 4 the link, rates and caution.
VERSION = 4
_OPTIONAL = ("input_limits", "logged_range", "input_rates")
_RULES = {"hold": ("zoh", "predictive"), "trigger": ("static", "dynamic")}
_SETTINGS, _RATES = ("deadband", "heartbeat"), ("alpha", "gamma", "gamma_star")
_ARRAYS = ("input_limits", "Q", "R", "noise", "logged_range", "input_rates")


def write(path: PathLike, parts: dict[str, Any]) -> None:
    """`parts` are the fields of a controller, by name. The oldest version that will do is written."""
    certificate, observer, validity = parts["certificate"], parts["observer"], parts["validity"]
    arrays = {name: getattr(certificate, name) for name in "ABKS"} | {name: parts[name] for name in _ARRAYS}
    description, tensors = packed(parts, arrays | prefixed("validity", {} if validity is None else validity.arrays()))
    description |= {name: getattr(certificate, name) for name in _RATES} | {name: parts[name] for name in _SETTINGS}
    if parts["surrogate"] is not None:
        tensors |= prefixed("surrogate", parts["surrogate"].state_dict())
    rules = {name: described(parts[f"{name}_rule"]) for name in _RULES}
    # Version 1 knows these by name alone.
    description |= {name: rule["kind"] if rule["kind"] in _RULES[name] else rule for name, rule in rules.items()}
    plain = parts["coords"].turns is None and all(isinstance(description[name], str) for name in _RULES)
    version = (1 if plain else 2) if observer is None else 3 if observer.maps else 2
    if not parts["link"].perfect or parts["input_rates"] is not None:
        version, description["link"] = 4, asdict(parts["link"])
    version = 4 if "caution" in rules["trigger"]["config"] and parts["trigger_rule"].built_in() else version
    if (outage := parts["outage"]) is not None:
        description["outage"] = {"losses": outage.losses, "from_silence": outage.from_silence, "rate": outage.rate}
        proof = {"P": outage.proof.P, "multipliers": outage.proof.multipliers}
        tensors |= prefixed("outage", {name: torch.from_numpy(values.copy()) for name, values in proof.items()})
    tensor_files.write(path, "controller", version, description, tensors)


def read(path: PathLike, build: Callable[..., Built]) -> Built:
    """Call `build` with the fields of the controller, but for descriptions of its hold, trigger, link and outage."""
    description, tensors, _ = tensor_files.read(path, "controller", VERSION)
    return guarded(path, "controller", lambda: build(**_parts(description, tensors)))


def _parts(description: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    check_controller(description, tensors)
    arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in tensors.items()}
    surrogate, validity = under("surrogate", tensors), under("validity", arrays)
    return unpacked(description, tensors) | {
        "certificate": Certificate(
            **{name: arrays[name] for name in "ABKS"}, **{name: description[name] for name in _RATES}
        ),
        **{
            name: {"kind": rule, "config": {}} if isinstance(rule := description[name], str) else rule
            for name in _RULES
        },
        "surrogate": Surrogate(**surrogate) if "L" in surrogate else cores_from(surrogate),
        "link": description.get("link"),
        "outage": description["outage"] | under("outage", arrays) if "outage" in description else None,
        "validity": Validity.from_arrays(validity) if validity else None,
        **{name: description[name] for name in _SETTINGS},
        **{name: arrays.get(name) if name in _OPTIONAL else arrays[name] for name in _ARRAYS},
    }
