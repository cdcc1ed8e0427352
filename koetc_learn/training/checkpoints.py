"""Saving and resuming a training run. docs/files.md specifies the format."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from koetc_learn._support import tensor_files
from koetc_learn._support.files import PathLike, plain
from koetc_learn._support.tensor_files import prefixed, under
from koetc_learn.control.rule import Rule
from koetc_learn.errors import StorageError
from koetc_learn.training.module import TrainingModule

# Version 2 adds the observer and the tracked outputs to the identity, and renames these entries of the progress.
# Version 3 adds the fitted features and the deadband's factor, and scores by the messages to settle.
VERSION = 3
_VERSION_1_NAMES = {"caution": "safety_weight", "strikes": "bad_validations"}


def save_checkpoint(module: TrainingModule, path: PathLike) -> None:
    tensors = prefixed("module", module.state_dict())
    for name, parameter in module.named_parameters():
        tensors |= prefixed(f"adam.{name}", module.adam.state.get(parameter, {}))
    description = {"identity": _identity(module), "progress": plain(module.progress)}
    tensor_files.write(path, "checkpoint", VERSION, description, tensors)


def load_checkpoint(module: TrainingModule, path: PathLike) -> None:
    description, tensors = tensor_files.read(path, "checkpoint", VERSION)
    ours = _identity(module)
    if different := [name for name, value in ours.items() if value != description["identity"].get(name)]:
        raise StorageError(
            f"{path} belongs to a run with other settings: {', '.join(different)}. Resume with those of that "
            "run, or start anew in another folder."
        )
    state = under("module", tensors)
    progress = {_VERSION_1_NAMES.get(key, key): value for key, value in description["progress"].items()}
    if older := "begun" not in progress:
        _migrate(module, state)
    try:
        module.load_state_dict(state)
    except RuntimeError:
        raise StorageError(f"{path} belongs to a dictionary of another size. Resume with the same one.") from None
    for name, parameter in module.named_parameters():
        if moments := under(f"adam.{name}", tensors):
            module.adam.state[parameter] = {
                key: value if key == "step" else value.to(parameter) for key, value in moments.items()
            }
    module.progress.update({"begun": True} | progress)
    if older and progress["history"]:
        module.score_best_anew()


def _migrate(module: TrainingModule, state: dict[str, Tensor]) -> None:
    """From versions 1 and 2, whose features started unfitted, as those of a module that has not begun are."""
    del state["late"]
    for name in ("best", "last_feasible"):
        state[name] = torch.nn.functional.pad(state[name], (0, len(module.learner.widening)))
    state.update(module.state_dict() | state)


def _named(rule: Rule) -> str:
    """With its arguments to a few digits, since some are estimated."""
    arguments = [f"{key}={value:.4g}" for key, value in rule.config().items() if isinstance(value, (int, float))]
    return " ".join([rule.kind(), *arguments])


def _identity(module: TrainingModule) -> dict[str, Any]:
    """What must not change between a run and its continuation."""
    problem = module.learner.problem
    data = hashlib.sha256(problem.logged.data.state_rows.data)
    data.update(problem.logged.data.input_rows.data)
    found = problem.estimation
    Q = problem.Q if found is None else found.output_weight
    return {
        "observer": None if found is None else [found.record()[key] for key in ("order", "dead_times")],
        "track": None if found is None else list(found.observer.tracked),
        "data": data.hexdigest(),
        "dictionary": module.learner.lift.dictionary.kind(),
        "alpha": problem.alpha,
        "delays": problem.logged.coords.delays,
        "hold": _named(problem.hold),
        "trigger": _named(problem.trigger),
        "seed": module.schedule.seed,
        "region": bool(len(module.learner.shape)) or None,
        # Rounded, since estimated values differ in their last digits between machines.
        "operating_point": [f"{value:.4g}" for value in problem.logged.coords.state],
        "Q and R": [f"{value:.4g}" for weight in (Q, problem.R) for value in weight.flat],
    }
