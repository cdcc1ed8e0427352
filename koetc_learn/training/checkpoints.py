"""Saving and resuming a training run. docs/files.md specifies the format."""

import hashlib
from dataclasses import replace
from typing import Any

from koetc_learn._support import tensor_files
from koetc_learn._support.files import PathLike, plain
from koetc_learn._support.tensor_files import prefixed, under
from koetc_learn.control.rule import Rule
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.options import Options
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import StorageError
from koetc_learn.training.migration import VERSION, migrated
from koetc_learn.training.stages import TrainingModule


def save_checkpoint(module: TrainingModule, path: PathLike) -> None:
    tensors = prefixed("module", module.state_dict())
    for name, parameter in module.named_parameters():
        tensors |= prefixed(f"adam.{name}", module.adam.state.get(parameter, {}))
    description = {"identity": _identity(module), "progress": plain(module.progress)}
    tensor_files.write(path, "checkpoint", VERSION, description, tensors)


def problem_to_resume(path: PathLike, data: Trajectories, given: Options, dictionary: Dictionary) -> Problem:
    """The weights of an earlier release belong to a linear model, of the order that it chose."""
    identity = tensor_files.read(path, "checkpoint", VERSION)[0]["identity"]
    if "maps" in identity:
        return Problem.of(data, given, dictionary)
    order = (identity.get("observer") or [None])[0]
    return Problem.of(data, replace(given, observer=order) if given.observer == "auto" and order else given)


def load_checkpoint(module: TrainingModule, path: PathLike) -> None:
    description, tensors, version = tensor_files.read(path, "checkpoint", VERSION)
    ours, theirs = _identity(module), description["identity"]
    if "maps" not in theirs and ours["observer"] and theirs.get("observer"):  # the dead times may have moved since
        theirs["observer"][1:] = ours["observer"][1:]
    if different := [name for name, value in ours.items() if value != theirs.get(name)]:
        raise StorageError(
            f"{path} belongs to a run with other settings: {', '.join(different)}. Resume with those of that "
            "run, or start anew in another folder."
        )
    state, progress = under("module", tensors), description["progress"]
    try:
        if version < VERSION:
            state, progress = migrated(state, progress, module.state_dict(), module.progress)
        module.load_state_dict(state)
    except RuntimeError:
        raise StorageError(f"{path} belongs to a dictionary of another size. Resume with the same one.") from None
    for name, parameter in module.named_parameters():
        if moments := under(f"adam.{name}", tensors):
            module.adam.state[parameter] = {
                key: value if key == "step" else value.to(parameter) for key, value in moments.items()
            }
    module.progress.update(progress)


def _named(rule: Rule) -> str:
    """With its arguments to a few digits, since some are estimated. Caution follows from the region, and is newer."""
    numbers = {key: value for key, value in rule.config().items() if isinstance(value, (int, float))}
    arguments = [f"{key}={value:.4g}" for key, value in numbers.items() if key != "caution"]
    return " ".join([rule.kind(), *arguments])


def _identity(module: TrainingModule) -> dict[str, Any]:
    """What must not change between a run and its continuation."""
    problem = module.learner.problem
    data = hashlib.sha256(problem.logged.data.state_rows.data)
    data.update(problem.logged.data.input_rows.data)
    Q = problem.sensing.output_weight
    return problem.sensing.identity() | {
        "data": data.hexdigest(),
        "dictionary": module.learner.lift.dictionary.kind(),
        "alpha": problem.alpha,
        "maps": (maps := problem.sensing.observer.maps) and maps.formula,
        "delays": problem.logged.coords.delays,
        "hold": _named(problem.hold),
        "trigger": _named(problem.trigger),
        "link": None if problem.link.perfect else str(problem.link),
        "input_rates": None if problem.input_rates is None else [f"{rate:.4g}" for rate in problem.input_rates],
        "pushes": module.schedule.pushes,
        "seed": module.schedule.seed,
        "region": bool(len(module.learner.shape)) or None,
        # Rounded, since estimated values differ in their last digits between machines.
        "operating_point": [f"{value:.4g}" for value in problem.logged.coords.state],
        "Q and R": [f"{value:.4g}" for weight in (Q, problem.R) for value in weight.flat],
    }
