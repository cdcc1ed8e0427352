import json
import re
import shlex
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, linear_log
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

import koetc_learn as kl
from koetc_learn._support.display import as_csv
from koetc_learn.cli import ablate
from koetc_learn.cli.launch import quoted
from koetc_learn.cli.main import COMMANDS, main
from koetc_learn.training.settings import Schedule

TINY = ["plant=polynomial", "trainer.steps=1", "trainer.refine=0", "evaluation.starts=10", "tuning.feature_steps=5"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_new_process(*arguments):
    done = subprocess.run([sys.executable, "-m", "koetc_learn", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_the_demo(tmp_path):
    command = (ROOT / "Makefile").read_text().split("$(BIN)/koetc ")[1].splitlines()[0].split()
    summary, result = in_new_process(*command, "out=run"), metrics(tmp_path / "run")
    assert (result["converged"], result["trained_on"]) == (200, "data")
    assert result["messages"] < 0.3 * result["baseline"]["messages"]
    assert result["settling"] < 1.15 * result["baseline"]["settling"]
    assert result["cost"] < 0.95 * result["baseline"]["cost"]
    assert all(claim["holds"] for claim in result["claims"].values())
    assert result["regions"]["data"]["share_of_starts"] > 0.2
    assert result["steady_rate"] < 0.02
    assert result["pushes"]["at_equal_cost"]["periodic, same lift"] < 1 / 3
    assert "What to do next: Use it." in summary
    assert all(word in summary for word in ("γ*", "baseline", "Certified", "Consistent", "Observed", "Files in run"))
    assert OmegaConf.load("run/config.yaml").alpha == 0.95
    assert (tmp_path / "run/report.html").read_text("utf-8").count("data:image/png") == 6
    in_new_process("simulate", "controller=run/controller.safetensors", "plant=pendulum", "out=again")
    assert all(metrics(tmp_path / "again")[name] == result[name] for name in ("sent", "messages", "cost", "gamma_star"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["again", "run"]


@pytest.mark.parametrize("episodes", [1, 3])
def test_a_collected_log_reads_back_and_is_never_overwritten(episodes, capsys):
    command = ["collect", "plant=mixing_tank", f"collect.episodes={episodes}", "collect.steps=40", "out=a log.csv"]
    assert main(command) == 0
    read = kl.read_log("a log.csv", ["level", "temperature"], ["hot valve", "cold valve"], time="time")
    logged = kl.collect("mixing_tank", episodes, 40)
    assert (read.sample_time, read.state_names) == (3, logged.state_names)
    np.testing.assert_allclose(read.states, np.array(logged.states)[:, :-1], rtol=1e-12)
    np.testing.assert_allclose(read.inputs, np.array(logged.inputs)[:, :-1], rtol=1e-12)
    assert main(command) == 1
    assert "never overwritten" in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    code = "import sys; from koetc_learn.cli.main import main; main(['--help']);"
    code += "assert not {'torch', 'numpy', 'hydra'} & set(sys.modules)"
    assert (
        "koetc train" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(command):
    assert f"  koetc {command} " in in_new_process(command, "--help")


def test_the_config_defaults_are_those_of_the_library():
    assert OmegaConf.load(ROOT / "configs/objective/default.yaml") == {
        name: value for name, value in asdict(kl.Objective()).items() if name != "extra"
    }
    trainer = OmegaConf.load(ROOT / "configs/trainer/cpu.yaml")
    trainer["tuning"] = OmegaConf.load(ROOT / "configs/shared/tuning.yaml")["tuning"]
    trainer["pushes"] = OmegaConf.load(ROOT / "configs/shared/evaluation.yaml")["pushes"]
    assert all(trainer[name] == value for name, value in asdict(Schedule()).items() if name != "seed")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("trian", "unknown command"),
        ("train alpha=1.5", "alpha must"),
        ("train alpha=nan", "alpha must"),
        ("train alhpa=0.9", "alhpa"),
        ("train plant=pendulm", "duffing"),
        ("train Q=[1(2]", "quote"),
        ("train data.path=absent.csv data.states=[x] data.inputs=[u]", "No log file"),
        ("train resume=true", "no file"),
        ("train experiment=noise", "koetc ablate"),
        ("train dictionary=custom", "_target_"),
        ("train dictionary.latent=0", "latent"),
        ("design plant._target_=absent.make", "Cannot build"),
        ("design plant=slow_manifold dictionary=monomials alpha=0.3", "0.36"),
        ("simulate", "controller="),
        ("export controller=absent.safetensors", "no file"),
        ("inspect", "data.path"),
        ("ablate shard=3", "shards"),
    ],
)
def test_bad_input_gets_a_few_lines(arguments, words, capfd, tmp_path):
    assert main(arguments.split()) in (1, 2)
    error = capfd.readouterr().err
    assert words in error
    assert len(error.splitlines()) <= 2
    assert not list(tmp_path.iterdir())


def test_runs_in_the_same_second_get_different_folders(tmp_path, monkeypatch):
    monkeypatch.setattr("time.strftime", lambda *arguments: "now")
    for _ in range(2):
        assert main(["design", "plant=linear", "dictionary=linear"]) == 0
    assert len(list(tmp_path.glob("outputs/*/controller.safetensors"))) == 2


def test_from_a_log_with_awkward_names_to_onnx(tmp_path, capfd):
    log = linear_log(np.array([[0.95, 0.1], [-0.1, 0.9]]), np.array([[0.0], [0.2]]), 600, 1)
    names = ["<script>$a_$ (°C)", "_b, c", "=u"]
    pd.DataFrame(np.c_[log.states[0][:-1] + 50, log.inputs[0]], columns=names).to_csv("my log.csv", index=False)
    assert main(["inspect", "data.path=my log.csv"]) == 0
    assert names[0] in capfd.readouterr().out
    assert main(["inspect", "data.path=my log.csv", f"data.states={quoted(names[:2])}", "data.inputs=[2]"]) == 0
    suggested = shlex.split(capfd.readouterr().out.splitlines()[-1])
    assert suggested[:2] == ["koetc", "train"]
    assert main([*suggested[1:], "trainer=quick", "out=run"]) == 0
    report = (tmp_path / "run/report.html").read_text("utf-8")
    assert "<script" not in report
    assert "&lt;script&gt;" in report
    assert main(["simulate", "controller=run", "out=again"]) == 0
    assert metrics(tmp_path / "again")["evaluated_on"] == "surrogate"
    assert metrics(tmp_path / "again")["cost"] == metrics(tmp_path / "run")["cost"]
    assert main(["export", "controller=run", "out=step.onnx"]) == 0
    assert (tmp_path / "step.onnx").stat().st_size > 1000


@given(
    st.text(st.characters(codec="utf-8", exclude_categories=["C"], exclude_characters="$"))
    | st.sampled_from(["null", "1e3", 'a\\"b', "c:\\"])
)
def test_quoting_survives_hydra(name):
    assert OverridesParser.create().parse_override(f"key={quoted([name])}").value() == [name]


def test_csv_cells_are_never_formulas():
    assert as_csv([["=1+1", "@x", -2.0, "plain"]]) == "'=1+1,'@x,-2.0,plain\n"


def test_own_plant_and_dictionary_through_targets(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import koetc_learn as kl\n"
        "def tank(): return kl.Plant(lambda x, u: 1.05 * x + 0.1 * x**2 + u, box=[1], alpha=0.8, steps=40)\n"
        "class Square(kl.Dictionary):\n"
        "    def features(self, x): return x**2\n"
    )
    in_new_process(
        "design",
        "plant._target_=mine.tank",
        "dictionary=custom",
        "dictionary._target_=mine.Square",
        "out=run",
    )
    assert "all 200 runs converged" in in_new_process(
        "simulate", "controller=run", "imports=[mine]", "plant._target_=mine.tank"
    )


def test_an_ablation_resumes_and_explains_infeasible_cells(tmp_path, monkeypatch, capfd):
    cells = "cells=[{name:base,method:fixed,dictionary:{_target_:koetc_learn.Polynomial,degree:1}},"
    cells += "{name:learned},{name:too fast,method:fixed,alpha:0.2},{name:usual,method:prediction}]"
    arguments, run_cell = (
        ["ablate", *TINY, "plant=slow_manifold", "seeds=[0,1]", cells, "out=sweep"],
        ablate.run_cell,
    )
    with monkeypatch.context() as patch:
        patch.setattr(
            ablate,
            "run_cell",
            lambda cell, out: run_cell(cell, out) if cell.name == "base" else (_ for _ in ()).throw(KeyboardInterrupt),
        )
        assert main(arguments) == 130
    assert main(arguments) == 0
    assert capfd.readouterr().err.count("done before") == 2
    table = pd.read_csv("sweep/results.csv").set_index(["cell", "seed"])
    assert "uncontrollable mode" in table.problem["too fast", 0]
    assert table.sent["base", 1] == table.baseline_sent["base", 1]
    assert table.messages["base", 1] == table.baseline_messages["base", 1]
    assert kl.load(f"sweep/{table.controller['learned', 1]}").gamma_star == pytest.approx(
        table.gamma_star["learned", 1]
    )
    assert " to " in (tmp_path / "sweep/results.md").read_text("utf-8")
    assert (tmp_path / "sweep/tradeoff.png").exists()


@pytest.mark.parametrize(
    "preset",
    sorted(path.stem for path in (ROOT / "configs/experiment").iterdir() if "cells:" in path.read_text()),
)
def test_every_preset_builds_its_cells(preset, monkeypatch):
    seen = []
    monkeypatch.setattr(
        ablate, "run_cell", lambda cell, out: seen.append(cell.folder) or {"problem": "skipped", "seed": 0}
    )
    assert main(["ablate", f"experiment={preset}", "seeds=[0]"]) == 0
    assert len(set(seen)) == len(OmegaConf.load(ROOT / f"configs/experiment/{preset}.yaml").cells)


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_share_an_ablation(tmp_path, launcher):
    in_new_process(
        "ablate",
        *TINY,
        "seeds=[0,1]",
        "cells=[{name:learned}]",
        f"launcher={launcher}",
        "shards=2",
        "shard=0,1",
        "out=sweep",
    )
    assert pd.read_csv(tmp_path / "sweep/results.csv").seed.tolist() == [0, 1]


def test_a_sweep_names_its_folders(tmp_path):
    assert main(["design", "-m", "plant=linear", "dictionary=linear", "alpha=0.8,0.9", "out=sweep"]) == 0
    assert [metrics(tmp_path / f"sweep/alpha={alpha}")["alpha"] for alpha in (0.8, 0.9)] == [0.8, 0.9]


def figures_in(text):
    text = re.sub(r"Algorithm 1: .*?γ\* = [\d.]+|[\d.]+e[+-]\d+", "", text)
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


def test_reproduce_agrees_with_the_docs(tmp_path):
    assert main(["reproduce", "out=paper"]) == 0
    table, page = (
        pd.read_csv("paper/results.csv"),
        (ROOT / "docs/method/paper.md").read_text("utf-8").replace("\\", ""),
    )
    assert len(list(tmp_path.glob("paper/*.png"))) == 7
    for row in table[~table.quantity.str.contains("times")].itertuples():
        (line,) = (line for line in page.splitlines() if line.startswith(f"| {row.quantity} |"))
        assert f"| {row.status}" in line
        # What Algorithm 1 returns, and what has grown or decayed for many steps, depend on the solver's last digits.
        if "LMIs as printed" not in row.quantity:
            ours, documented = (figures_in(text) for text in (row.ours, line.split(" | ")[2]))
            assert ours == pytest.approx(documented, rel=0.01, abs=1e-3), row.quantity
