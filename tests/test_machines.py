"""Paths, consoles, clusters and installations. Windows and Slurm are imitated."""

import os
import pickle
import re
import shlex
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, ROOT, linear_log
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.utilities import rank_zero_only
from omegaconf import OmegaConf

import koetc_learn as kl
from koetc_learn._support.devices import resolve
from koetc_learn.cli import launch
from koetc_learn.cli.main import main
from koetc_learn.io import files
from koetc_learn.lmi import layers

LOG = linear_log(np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0.0], [1]]), 300, 1)
FRAME = pd.DataFrame(np.c_[LOG.states[0][:-1], LOG.inputs[0]], columns=["Ångle (°)", "v=[m/s]", "u ~ V"])
COLUMNS = ["data.states=[Ångle (°),v=[m/s]]", "data.inputs=[u ~ V]"]
SHORT = QUICK | {"steps": 3}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["my run (2)", "gain=3", "007", "1e3", "a[1]", "é,è", "null.d", "x~1"])
def test_paths_and_names_are_taken_as_typed(name, capsys):
    FRAME.to_csv(f"{name}.csv", index=False)
    assert main(["inspect", f"data.path={name}.csv", *COLUMNS, f"out={name}"]) == 0
    command = shlex.split(Path(name, "inspection.txt").read_text("utf-8").splitlines()[-1])
    capsys.readouterr()
    assert main([*command[1:], "--cfg", "job"]) == 0
    data = OmegaConf.create(capsys.readouterr().out).data
    assert (data.path, [*data.states, *data.inputs]) == (f"{name}.csv", list(FRAME.columns))


def test_the_home_folder(tmp_path, monkeypatch, controller):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    controller.save("~/c.safetensors")
    assert (tmp_path / "home/c.safetensors").is_file()
    assert kl.load("~/c.safetensors").gamma == controller.gamma


def test_jobs_never_share_a_folder():
    for name in ("a b.csv", "a_b.csv"):
        FRAME.to_csv(name, index=False)
    assert main(["inspect", "-m", "data.path=a b.csv,a_b.csv", *COLUMNS, "out=sweep"]) == 0
    assert len(list(Path("sweep").glob("*/inspection.txt"))) == 2


def test_the_suggested_command_suits_windows(monkeypatch):
    monkeypatch.setattr(launch, "_windows_shell", lambda: True)
    line = launch.command_line("train", {"data.states": ["Angle (rad)", "v"], "alpha": 0.9})
    assert line == """koetc train "data.states=['Angle (rad)',v]" alpha=0.9"""


def test_windows_console_notebook_backend_and_no_diffcp():
    code = "import sys; sys.modules.update(diffcp=None, cvxpylayers=None); from koetc_learn.cli.main import main;"
    code += "sys.exit(main('train plant=polynomial trainer.steps=2 trainer.refine=0 evaluation.starts=5'.split()))"
    hostile = {"PYTHONIOENCODING": "cp1252", "MPLBACKEND": "module://not_installed.backend_inline"}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, env=os.environ | hostile)
    assert done.returncode == 0, done.stderr
    assert "gamma*" in done.stdout.decode("cp1252")


def test_the_missing_backend_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "koetc_learn.lmi.programs", None)
    monkeypatch.delattr("koetc_learn.lmi.programs", raising=False)
    monkeypatch.setattr(layers, "_lmi_module", cache(layers._lmi_module.__wrapped__))
    A, B = torch.tensor([[1.1]], dtype=torch.float64), torch.ones(1, 1, dtype=torch.float64)
    assert abs(1.1 + kl.GainLayer(0.81)(A, B).item()) < 0.9
    with pytest.raises(kl.KoetcError, match="torch"):
        kl.GainLayer(0.81, "cvxpylayers")(A, B)


class Touching:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_slurm(monkeypatch, polynomial_data):
    for name, value in {"NTASKS": "2", "PROCID": "1", "LOCALID": "1", "NODEID": "0", "JOB_NAME": "job"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    Path("run").mkdir()
    for folder in (".", "run"):
        Path(folder, "hpc_ckpt_1.ckpt").write_bytes(pickle.dumps(Touching()))
    kl.train(polynomial_data, kl.Polynomial(2, 2), 0.7, out="run", **SHORT)
    assert not Path("unpickled").exists()
    assert list(Path("run/logs").glob("*/metrics.csv"))


def test_an_ignored_sigterm_stays_ignored(polynomial_data):
    steps, before = [], signal.signal(signal.SIGTERM, signal.SIG_IGN)
    callback = LambdaCallback(on_train_batch_end=lambda *_: steps.append(signal.raise_signal(signal.SIGTERM)))
    try:
        kl.train(polynomial_data, kl.Polynomial(2, 2), 0.7, callbacks=[callback], **SHORT)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(steps) == 3


def test_gpu_means_the_current_device(monkeypatch):
    answers = {"current_accelerator": torch.device("cuda"), "current_device_index": 2, "device_count": 4}
    for name, value in answers.items():
        monkeypatch.setattr(torch.accelerator, name, lambda value=value, **_: value)
    assert resolve("gpu") == resolve("cuda") == torch.device("cuda", 2)


def test_a_locked_checkpoint_does_not_end_the_run(monkeypatch, polynomial_data):
    replace = Path.replace

    def as_on_windows(scratch, target):
        if target.name == "checkpoint.safetensors" and target.exists():
            raise PermissionError(13, "Access is denied")
        return replace(scratch, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(files, "RETRIES", (0,))
    with pytest.warns(kl.KoetcWarning, match="Training went on"):
        trained = kl.train(polynomial_data, kl.Polynomial(2, 2), 0.7, out="run", **SHORT)
    assert kl.load("run/controller.safetensors").gamma == trained.gamma


def test_make_names_an_unsupported_python(tmp_path):
    old = tmp_path / "python3.10"
    old.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; sys.version_info = (3, 10); $2"\n')
    old.chmod(0o755)
    command = ["make", "-C", ROOT, "demo", f"PYTHON={old}", f"VENV={tmp_path / 'venv'}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode
    assert re.search(r"needs Python 3\.11 to 3\.13", done.stdout)
    assert not (tmp_path / "venv").exists()
