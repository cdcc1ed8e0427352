"""Running the Lightning module: our own `Trainer`, loggers, progress bar, files and Ctrl-C."""

import os
import signal
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from tqdm.auto import tqdm

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given
from koetc_learn.errors import StorageError, errors_only, warn
from koetc_learn.loop.controller import Controller
from koetc_learn.training.checkpoints import save_checkpoint
from koetc_learn.training.stages import TrainingModule

REDRAW_SECONDS = {True: 0.1, False: 5}  # on a terminal, and into a file, where each redraw is a line


class TrainingBar:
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
    bar = TrainingBar(steps + module.generations, module.validation.task.shown, progress)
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


def make_loggers(out: Path | None, tensorboard: bool, given: Given = None) -> list[Logger]:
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


def checked_callbacks(given: Given) -> list[Callback]:
    return _listed("callbacks", given, Callback, 'EarlyStopping("validation/score")')


def _listed(name: str, given: Given, kind: type, example: str) -> list[Any]:
    items = [] if given is None else given if isinstance(given, (list, tuple)) else [given]
    return [checks.instance(f"Each of {name}", item, kind, f"lightning.pytorch's {example}") for item in items]


def fit(module: TrainingModule, out: Path | None, loggers: list[Logger], callbacks: list[Callback]) -> None:
    """Ctrl-C leaves as a plain KeyboardInterrupt."""
    device, signals = module.home, _Signals()

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    with _quiet_lightning(), _as_a_lone_process():
        trainer = Trainer(
            accelerator=device.type, devices=1 if device.type == "cpu" else [device.index or 0],
            max_epochs=-1, logger=loggers or False, log_every_n_steps=1, callbacks=[signals, *callbacks],
            default_root_dir=out, enable_checkpointing=has(Checkpoint), enable_progress_bar=has(ProgressBar),
            enable_model_summary=False, plugins=[LightningEnvironment()],
        )  # fmt: skip
        try:
            trainer.fit(module)
        except SystemExit:
            if not trainer.interrupted:
                raise
            raise KeyboardInterrupt from None
        finally:
            signals.restore(signal.SIGINT)  # Lightning leaves Ctrl-C ignored after the first one


class _Signals(Callback):
    """Lightning stops at SIGTERM even if the program ignores or handles it, as submitit does before a requeue."""

    def __init__(self) -> None:
        self._before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def on_train_start(self, *_: Any) -> None:
        if self._before[signal.SIGTERM] != signal.SIG_DFL:
            self.restore(signal.SIGTERM)

    def restore(self, number: signal.Signals) -> None:
        if threading.current_thread() is threading.main_thread() and self._before[number] is not None:
            signal.signal(number, self._before[number])


@contextmanager
def _as_a_lone_process() -> Iterator[None]:
    """Under Slurm, Lightning would unpickle any `hpc_ckpt_N.ckpt` that it finds, and log only in task 0.

    That job name is its documented way to switch the detection off.
    """
    lone = {"SLURM_JOB_NAME": "interactive"} if "SLURM_NTASKS" in os.environ else {}
    with mock.patch.dict(os.environ, lone), mock.patch.object(rank_zero_only, "rank", 0):
        yield


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its tips on hardware and data loaders do not apply here."""
    with errors_only("lightning.pytorch", "lightning.fabric"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        yield
