"""Our own `Trainer`: one process on one device, which leaves the cluster and the program's signals alone."""

import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from koetc_learn._support.warning import errors_only
from koetc_learn.training.stages import TrainingModule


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
