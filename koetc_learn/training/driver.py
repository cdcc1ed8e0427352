"""Running the Lightning module: trainer, loggers, progress bar and Ctrl-C."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint
from lightning.pytorch.callbacks import ProgressBar as LightningBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm.auto import tqdm

from koetc_learn._support import checks
from koetc_learn._support.warning import errors_only
from koetc_learn.control.controller import Controller
from koetc_learn.training.checkpoints import save_checkpoint
from koetc_learn.training.module import TrainingModule

FLUSH_EVERY = 50  # steps
REDRAW_SECONDS = {True: 0.1, False: 5}  # on a terminal, and into a file, where each redraw is a line


class ProgressBar:
    """One bar over the gradient steps and the refinement. Messages, settling and cost are ratios to the baseline."""

    def __init__(self, total: int, shown: bool) -> None:
        self._bar = tqdm(
            total=total, desc="Training", disable=not shown, mininterval=REDRAW_SECONDS[sys.stderr.isatty()],
            bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}", miniters=1,
        )  # fmt: skip

    def show(self, result: dict[str, float], done: int | None = None) -> None:
        """Move to `done`, or on by one."""
        text = f"γ* {result['gamma_star']:.3f}, "
        if "error" in result:
            text += f"sent {result['sent']:.1%}, error {result['error']:.2f} of sending on every step"
        else:
            text += f"messages {result['messages']:.2f}, settling {result['settling']:.2f}, cost {result['cost']:.2f}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(1 if done is None else done - self._bar.n)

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
    bar = ProgressBar(max(module.schedule.steps, module.progress["step"]) + module.generations, progress)
    module.after_validation.append(lambda: bar.show(module.progress["history"][-1], module.progress["step"]))
    try:
        if out is not None:
            save_checkpoint(module, out / "checkpoint.safetensors")  # a bad folder should fail now, not later
            module.after_validation.append(lambda: save_checkpoint(module, out / "checkpoint.safetensors"))
        if module.progress["step"] < module.schedule.steps:
            _fit(module, out, list(loggers), list(callbacks))
        controller = module.controller(report=bar.show)
    except KeyboardInterrupt as interrupt:
        best = interrupt.controller = module.controller(refine=False)  # type: ignore[attr-defined]
        if out is not None:
            best.save(out / "controller.safetensors")
        raise
    finally:
        bar.close()
    if out is not None:
        controller.save(out / "controller.safetensors")
    return controller


def make_loggers(out: Path | None, tensorboard: bool, given: Any = None) -> list[Logger]:
    """The user's, beside the CSV log in `out`. As in Lightning, False means none at all."""
    if given is False:
        return []
    loggers = _listed("logger", None if given is True else given, Logger, 'CSVLogger("logs")')
    if out is not None:
        loggers.append(CSVLogger(out, name="logs", flush_logs_every_n_steps=FLUSH_EVERY))
    if out is not None and tensorboard:
        checks.optional_module("tensorboard", "tensorboard")
        loggers.append(TensorBoardLogger(out, name="tensorboard", default_hp_metric=False))
    return loggers


def checked_callbacks(given: Any) -> list[Callback]:
    return _listed("callbacks", given, Callback, 'EarlyStopping("validation/score")')


def _listed(name: str, given: Any, kind: type, example: str) -> list[Any]:
    items = [] if given is None else given if isinstance(given, (list, tuple)) else [given]
    return [checks.instance(f"Each of {name}", item, kind, f"lightning.pytorch's {example}") for item in items]


def _fit(module: TrainingModule, out: Path | None, loggers: list[Logger], callbacks: list[Callback]) -> None:
    """Ctrl-C leaves as a plain KeyboardInterrupt."""
    device = module.home

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    with _quiet_lightning():
        trainer = Trainer(
            accelerator=device.type, devices=1 if device.type == "cpu" else [device.index or 0],
            max_epochs=-1, logger=loggers or False, log_every_n_steps=1, callbacks=callbacks, default_root_dir=out,
            enable_checkpointing=has(Checkpoint), enable_progress_bar=has(LightningBar), enable_model_summary=False,
            # One process a run: under Slurm, Lightning must not try to join the other jobs of a sweep.
            plugins=[LightningEnvironment()],
        )  # fmt: skip
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(module)
        except SystemExit:
            if not trainer.interrupted:
                raise
            raise KeyboardInterrupt from None
        finally:
            # Lightning leaves Ctrl-C ignored after the first one.
            if threading.current_thread() is threading.main_thread() and on_interrupt is not None:
                signal.signal(signal.SIGINT, on_interrupt)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its tips on hardware and data loaders do not apply here."""
    with errors_only("lightning.pytorch", "lightning.fabric"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        yield
