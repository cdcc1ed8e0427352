"""Controllers and models on disk. docs/files.md specifies the formats, which later releases must keep reading."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.aliases import PathLike
from koetc_learn._support.devices import cpu_default
from koetc_learn._support.rebuildable import described, rebuilt
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries import (
    autoencoder,  # noqa: F401  (defining registers them)
    fourier,  # noqa: F401  (defining registers them)
    polynomial,  # noqa: F401  (defining registers them)
    rbf,  # noqa: F401  (defining registers them)
)
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import KoetcError, StorageError
from koetc_learn.io import tensor_files
from koetc_learn.io.file_checks import check_controller, check_parts, checked_maps
from koetc_learn.io.tensor_files import holds_a, prefixed, under
from koetc_learn.lmi.certificate import Certificate
from koetc_learn.lmi.outage import Proof
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.estimator import Observer
from koetc_learn.loop.holds import Hold
from koetc_learn.loop.link import Link
from koetc_learn.loop.outages import Outage
from koetc_learn.loop.triggers import Trigger
from koetc_learn.models.hammerstein_wiener import HammersteinWiener
from koetc_learn.models.model import Model
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import Surrogate
from koetc_learn.models.validity import Validity

# Version 2 adds the observer, angles, more triggers and holds, 3 the maps, and 4 the link, rates and caution.
CONTROLLER_VERSION = 4
_OPTIONAL = ("input_limits", "logged_range", "input_rates")
_RULES = {"hold": ("zoh", "predictive"), "trigger": ("static", "dynamic")}
_SETTINGS, _RATES = ("deadband", "heartbeat"), ("alpha", "gamma", "gamma_star")
_ARRAYS = ("input_limits", "Q", "R", "noise", "logged_range", "input_rates")

MODEL_VERSION = 1

Built = TypeVar("Built")


def load(path: PathLike) -> Any:
    """Open a saved `Controller` on the CPU and check its certificate again, or open a saved `Model`.

    Your program must have imported the class of a custom dictionary, trigger or hold: the file cannot.
    """

    def build(hold: Any, trigger: Any, link: Any, outage: Any, **parts: Any) -> Controller:
        if outage is not None:
            proof = Proof(float(outage["rate"]), outage["P"], outage["multipliers"])
            outage = Outage(checks.whole("losses", outage["losses"], 1), bool(outage["from_silence"]), proof)
        rules = {"hold_rule": rebuilt(Hold, hold), "trigger_rule": rebuilt(Trigger, trigger)}
        controller = Controller(**rules, link=Link.of(link), outage=outage, **parts)
        if outage is not None and not controller.stands_outages:
            raise ValueError("its certificate for outages does not hold")
        return controller

    if holds_a("model", path):
        return read_model(path, Model)
    return read_controller(path, build)


def save_controller(path: PathLike, parts: dict[str, Any]) -> None:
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


def read_controller(path: PathLike, build: Callable[..., Built]) -> Built:
    """Call `build` with the fields of the controller, but for descriptions of its hold, trigger, link and outage."""
    description, tensors, _ = tensor_files.read(path, "controller", CONTROLLER_VERSION)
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


def save_model(path: PathLike, parts: dict[str, Any]) -> None:
    """`parts` are the fields of a model, by name."""
    tensor_files.write(path, "model", MODEL_VERSION, *packed(parts, dict(zip("AB", parts["matrices"], strict=True))))


def read_model(path: PathLike, build: Callable[..., Built]) -> Built:
    """Call `build` with the fields of the model."""
    description, tensors, _ = tensor_files.read(path, "model", MODEL_VERSION)

    def checked() -> Built:
        return build(**unpacked(description, tensors), matrices=tuple(tensors[name].numpy() for name in "AB"))

    return guarded(path, "model", checked)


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


def cores_from(tensors: dict[str, Tensor]) -> StateSpaceEnsemble | None:
    return (HammersteinWiener if "sensor" in tensors else StateSpaceEnsemble)(**tensors) if tensors else None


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
