"""Running the Lightning module: trainer, loggers, progress bar and Ctrl-C."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm.auto import tqdm

from koetc_learn._support import checks
from koetc_learn._support.warning import errors_only
from koetc_learn.training.module import LiftTraining


class ProgressBar:
    """One bar over the gradient steps and the refinement. Transmissions and cost are ratios to the baseline."""

    def __init__(self, total: int, shown: bool) -> None:
        self._bar = tqdm(
            total=total, desc="Training", disable=not shown, mininterval=0.1 if sys.stderr.isatty() else 5,
            bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}", miniters=1,
        )  # fmt: skip

    def show(self, result: dict[str, float], done: int | None = None) -> None:
        """Move to `done`, or on by one."""
        text = f"γ* {result['gamma_star']:.3f}, "
        if "error" in result:
            text += f"sent {result['sent']:.1%}, error {result['error']:.2f} of sending on every step"
        else:
            text += f"transmissions {result['sent']:.2f}, cost {result['cost']:.2f} of baseline"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(1 if done is None else done - self._bar.n)

    def close(self) -> None:
        self._bar.close()


def make_loggers(out: Path | None, tensorboard: bool) -> list[Logger]:
    if out is None:
        return []
    loggers: list[Logger] = [CSVLogger(out, name="logs", flush_logs_every_n_steps=50)]
    if tensorboard:
        checks.optional_module("tensorboard", "tensorboard")
        loggers.append(TensorBoardLogger(out, name="tensorboard", default_hp_metric=False))
    return loggers


def fit(module: LiftTraining, device: torch.device, loggers: list[Logger]) -> None:
    """Run the remaining steps. Ctrl-C leaves as a plain KeyboardInterrupt."""
    remaining = range(module.progress["step"], module.steps)
    with _quiet_lightning():
        trainer = Trainer(
            accelerator=device.type, devices=1 if device.type == "cpu" else [device.index or 0],
            max_epochs=1, logger=loggers or False, log_every_n_steps=1,
            enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
            # One process a run: under Slurm, Lightning must not try to join the other jobs of a sweep.
            plugins=[LightningEnvironment()],
        )  # fmt: skip
        # So that the logs of a resumed run go on counting.
        trainer.fit_loop.epoch_loop._batches_that_stepped = remaining.start
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(module, remaining)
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
