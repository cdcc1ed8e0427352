"""Turning a resolved configuration into the library's objects."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import OmegaConf

from koetc_learn._support import checks
from koetc_learn._support.aliases import Named
from koetc_learn.data.reduction import FIELD
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.problem import Options, Problem, from_arguments
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import ArgumentError, KoetcError
from koetc_learn.io.files import as_path, write_text
from koetc_learn.io.saved import load
from koetc_learn.loop.controller import Controller
from koetc_learn.models.model import Model
from koetc_learn.plants.benchmarks import make_plant
from koetc_learn.plants.collection import as_plant
from koetc_learn.plants.plant import Plant
from koetc_learn.plants.rigs import Rig
from koetc_learn.report.protocol import Protocol

_RATES = ("alpha", "time_constant", "settling_time")


def picked(settings: Named, keys: Iterable[str]) -> Named:
    """Those of the keys that are there: a user's own config may be older than some."""
    return {key: settings[key] for key in keys if key in settings}


def protocol_of(settings: Named) -> Protocol:
    plant = None
    if settings["plant"]["_target_"] is not None:
        plant = as_plant(_built("plant", settings["plant"], {}))
        if not isinstance(plant, Plant):
            raise ArgumentError(
                f"plant._target_ must return a Plant or a discrete python-control system, got {plant!r}."
            )
    elif "data" in settings and settings["data"]["path"] is None:
        plant = make_plant("pendulum")
    return Protocol(
        plant,
        settings["noise"],
        settings["disturbance"],
        pushes=settings.get("pushes"),
        **settings.get("evaluation", {}),
    )


def log_of(settings: Named) -> Trajectories:
    from koetc_learn.io.logs.reader import read_log  # pandas takes a second to import

    return read_log(**settings["data"])


def trajectories_of(settings: Named, protocol: Protocol) -> Trajectories:
    """A log, or else episodes of the plant."""
    data = settings.get("data", {})
    if data.get("path") is None and (data.get("states") or data.get("inputs")):
        raise ArgumentError("data.states and data.inputs need data.path, the log to read them from.")
    found = protocol.log(settings["seed"], **settings["collect"]) if data.get("path") is None else log_of(settings)
    protocol.check(found.n, found.m)
    return found


def problem_of(settings: Named, protocol: Protocol, build: Callable[..., Problem] = Problem.of) -> Problem:
    """A plant supplies the defaults of alpha, Q and R, and more."""
    options, plant = dict(settings), protocol.plant
    if plant is not None:
        options |= {name: getattr(plant, name) for name in "QR" if options[name] is None}
        if all(options[name] is None for name in _RATES):
            options["alpha"] = plant.alpha
    if isinstance(plant, Rig) and len(plant.tour):
        wide = {"observer": "auto", "track": list(range(plant.outputs)), "input_limits": plant.limits}
        options |= {name: value for name, value in wide.items() if options[name] is None and not options["delays"]}
    options |= {
        name: _built(name, options[name], {}) for name in ("hold", "trigger") if isinstance(options[name], dict)
    }
    trajectories = trajectories_of(settings, protocol)
    given = from_arguments(Options, options | {"device": settings["trainer"]["device"]})
    # Only an observer's maps, or a saved model, play a part in the problem. Reduced states have no maps.
    needed = settings.get("model") is not None or (given.observer and given.rank is None and trajectories.n < FIELD)
    return build(trajectories, given, source_of(settings, trajectories.n) if needed else None)


def dictionary_of(settings: Named, n: int) -> Dictionary:
    return _built("dictionary", settings["dictionary"], {"n": n, "seed": checks.whole("seed", settings["seed"])})


def source_of(settings: Named, n: int) -> Dictionary | Model:
    """The saved model, if one is named, or else the dictionary."""
    if settings.get("model") is None:
        return dictionary_of(settings, n)
    path = as_path(str(settings["model"]))
    found = load(path / "model.safetensors" if path.is_dir() else path)
    return found.model if isinstance(found, Controller) else found


def controller_of(settings: Named) -> Controller:
    if settings["controller"] is None:
        raise ArgumentError("Name the file: controller=run/controller.safetensors")
    modules = settings["imports"]
    for module in [modules] if isinstance(modules, str) else modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise ArgumentError(f"Cannot import {module!r}: {error}. Run from its folder, or set PYTHONPATH.") from None
    path = as_path(str(settings["controller"]))
    if not isinstance(found := load(path / "controller.safetensors" if path.is_dir() else path), Controller):
        raise ArgumentError(f"{path} holds a model. Make a controller from it with koetc design model={path}.")
    return found


def write_config(settings: Named, out: Path, problem: Problem | None = None) -> None:
    """With `problem`, the rate that was chosen is written in place of a blank."""
    if problem is not None and all(settings[name] is None for name in _RATES):
        settings = settings | {"alpha": problem.alpha}
    write_text(out / "config.yaml", OmegaConf.to_yaml(settings))


def built_all(group: str, nodes: Any) -> Any:
    """One `_target_`, a list of them, or a mapping of them by name. Anything else is left for its own check."""
    if isinstance(nodes, dict):
        nodes = [nodes] if "_target_" in nodes else list(nodes.values())
    if not isinstance(nodes, list):
        return nodes
    return [_built(group, node, {}) if isinstance(node, dict) else node for node in nodes]


def imported(what: str, path: Any) -> Any:
    try:
        return pkgutil.resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise ArgumentError(f"Cannot import the {what} {path!r}: {error}. Write it as module.function.") from None


def _built(group: str, node: Named, offered: Named) -> Any:
    """Instantiate a `_target_`, adding those of the `offered` arguments that it takes."""
    try:
        make = instantiate(node, _partial_=True, _convert_="all")
        takes = inspect.signature(make.func.__init__ if inspect.isclass(make.func) else make.func).parameters
        return make(**{name: value for name, value in offered.items() if name in takes and name not in node})
    except KoetcError:
        raise
    except (InstantiationException, TypeError) as error:
        reason = " ".join(str(error.__cause__ or error).splitlines()[:2])
        raise ArgumentError(f"Cannot build the {group} {node.get('_target_')!r}: {reason}") from error
