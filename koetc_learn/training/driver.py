"""Running the Lightning module: loggers, progress bar, files and Ctrl-C."""

import sys
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from tqdm.auto import tqdm

from koetc_learn._support import checks
from koetc_learn._support.warning import warn
from koetc_learn.control.controller import Controller
from koetc_learn.errors import StorageError
from koetc_learn.training.checkpoints import save_checkpoint
from koetc_learn.training.fitting import fit
from koetc_learn.training.stages import TrainingModule

REDRAW_SECONDS = {True: 0.1, False: 5}  # on a terminal, and into a file, where each redraw is a line


class ProgressBar:
    """One bar over the gradient steps and the refinement. Its figures are ratios to the baseline."""

    def __init__(self, total: int, names: Sequence[str], shown: bool) -> None:
        self._names = names
        self._bar = tqdm(
            total=total, desc="Training", disable=not shown, mininterval=REDRAW_SECONDS[sys.stderr.isatty()],
            bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}", miniters=1,
        )  # fmt: skip

    def show(self, result: dict[str, float], done: int | None = None) -> None:
        """Move to `done`, or on by one."""
        text = ", ".join([f"γ* {result['gamma_star']:.3f}", *(f"{name} {result[name]:.3f}" for name in self._names)])
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(1 if done is None else done - self._bar.n)

    def skip_to(self, done: int) -> None:
        """A stage may stop early."""
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        self._bar.close()


def run(
    module: TrainingModule,
    out: Path | None = None,
    progress: bool = True,
    loggers: Sequence[Logger] = (),
    callbacks: Sequence[Callback] = (),
) -> Controller:
    """Fit the remaining steps and hand over the controller. With `out`, keep a checkpoint and the result there."""
    steps = max(module.schedule.steps, module.progress["step"])
    bar = ProgressBar(steps + module.generations, module.validation.task.shown, progress)
    module.after_validation.append(lambda: bar.show(module.progress["history"][-1], module.progress["step"]))
    troubles: list[str] = []  # raised afterwards, since Lightning's own warnings are silenced meanwhile
    try:
        if out is not None:
            troubles += _keep_checkpoint(module, out)  # a bad folder should fail now, not later
            module.after_validation.append(lambda: troubles.extend(_keep_checkpoint(module, out)))
        if not module.finished:
            fit(module, out, list(loggers), list(callbacks))
        bar.skip_to(steps)
        controller = module.controller(report=bar.show)
        bar.skip_to(steps + module.generations)
    except KeyboardInterrupt as interrupt:
        best = interrupt.controller = module.controller(refine=False)  # type: ignore[attr-defined]
        if out is not None:
            _keep_result(best, out)
        raise
    finally:
        module.after_validation.clear()
        bar.close()
    if out is not None:
        _keep_result(controller, out)
    warn(troubles[-1:])
    return controller


def _keep_checkpoint(module: TrainingModule, out: Path) -> list[str]:
    """Windows does not let a file be replaced while another program has it open."""
    try:
        save_checkpoint(module, path := out / "checkpoint.safetensors")
    except StorageError as error:
        if not path.is_file():
            raise
        return [f"{error} Training went on, and the checkpoint may be of an earlier step."]
    return []


def _keep_result(controller: Controller, out: Path) -> None:
    try:
        controller.save(out / "controller.safetensors")
    except StorageError as error:
        controller.save(other := out / f"controller-{uuid.uuid4().hex[:6]}.safetensors")
        warn([f"{error} The new controller is {other}."])


def make_loggers(out: Path | None, tensorboard: bool, given: Any = None) -> list[Logger]:
    """The user's, beside the CSV log in `out`. As in Lightning, False means none at all."""
    if given is False:
        return []
    loggers = _listed("logger", None if given is True else given, Logger, 'CSVLogger("logs")')
    if out is not None:
        loggers.append(CSVLogger(out, name="logs"))
    if out is not None and tensorboard:
        checks.optional_module("tensorboard", "tensorboard")
        loggers.append(TensorBoardLogger(out, name="tensorboard", default_hp_metric=False))
    return loggers


def checked_callbacks(given: Any) -> list[Callback]:
    return _listed("callbacks", given, Callback, 'EarlyStopping("validation/score")')


def _listed(name: str, given: Any, kind: type, example: str) -> list[Any]:
    items = [] if given is None else given if isinstance(given, (list, tuple)) else [given]
    return [checks.instance(f"Each of {name}", item, kind, f"lightning.pytorch's {example}") for item in items]
