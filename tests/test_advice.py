"""What a report says to do next, and that doing it helps."""

import re
import shlex
from dataclasses import replace

import pytest
from helpers import problem_of

import koetc_learn as kl
from koetc_learn.cli.main import main
from koetc_learn.report.judgement import Judgement
from koetc_learn.report.protocol import Protocol

PLANT = kl.make_plant("slow_manifold")
DATA, TASK = kl.collect(PLANT), {"alpha": 0.9, "Q": 1, "R": 0.1}
EXACT, PROTOCOL = kl.Monomials([[1, 0], [0, 1], [2, 0]]), Protocol(PLANT, starts=10)


def advice(controller, protocol=PROTOCOL, problem=None):
    return Judgement(controller, protocol, problem).advice("run")


def test_a_loop_that_never_rests_is_told_how_to_and_then_does():
    busy = advice(kl.design(DATA, EXACT, **TASK))
    assert (busy.level, "Try deadband=auto hold=predictive." in busy.steps[0]) == ("caution", True)
    quiet = kl.design(DATA, EXACT, **TASK, deadband="auto", hold="predictive")
    assert kl.simulate(PLANT, quiet, PLANT.starts(10), 400).metrics().steady_rate < 0.01
    assert advice(quiet) == ("good", "Use it.", ["To get C: koetc export controller=run format=c"])
    assert "tested only on a model of your log" in advice(quiet, Protocol(starts=10)).steps[-2]


def test_an_automatic_deadband_is_the_default_one_on_a_noisy_log():
    noisy = kl.collect(PLANT, noise=0.01)
    assert kl.design(noisy, EXACT, **TASK, deadband="auto").deadband == kl.design(noisy, EXACT, **TASK).deadband > 0
    assert kl.design(DATA, EXACT, **TASK).deadband == 0
    with pytest.raises(kl.KoetcError, match='a number, "auto" or None'):
        kl.design(DATA, EXACT, **TASK, deadband="small")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"deadband": 1e3}, "It fails in 10 of 10 runs"),
        ({"trigger": "periodic", "period": 30}, "The certificate does not cover this loop. Try trigger=static"),
    ],
)
def test_a_fault_says_what_to_change_and_offers_no_export(options, words):
    found = advice(kl.design(DATA, EXACT, **TASK, **options))
    assert (found.level, words in str(found), "export" in str(found)) == ("bad", True, False)


def test_lost_runs_are_not_mistaken_for_a_loop_that_sends_at_rest():
    found = str(advice(kl.design(DATA, EXACT, **TASK, input_limits=(-1e-3, 1e-3))))
    assert ("It fails" in found, "At rest" in found) == (True, False)


def test_the_advice_for_a_proof_about_outages_gives_one(tmp_path, capsys):
    command = ["design", "plant=air_heater", "observer=auto", "dictionary=rbf", "link.loss=0.2", "evaluation.starts=2"]
    assert main([*command, f"out={tmp_path}"]) == 0
    remedy = re.search(r"- Nothing is proved about lost messages\. Try (.*)\.", capsys.readouterr().out)[1]
    assert remedy == "dictionary=linear link.acknowledged=true"
    assert main([*command, *remedy.split(), f"out={tmp_path}"]) == 0
    assert kl.load(tmp_path / "controller.safetensors").stands_outages


@pytest.mark.parametrize(("stuck", "level"), [(1, "caution"), (10, "bad")])
def test_an_offset_is_a_fault_unless_it_is_rare(stuck, level):
    def loaded(x, u):
        return PLANT(x, u) + (x[..., :1] > 0) * [0, 0.05]

    controller = kl.design(DATA, EXACT, **TASK, deadband="auto", hold="predictive")
    judged = Judgement(controller, Protocol(PLANT, starts=100))
    judged.main.run = kl.simulate(loaded, controller, [[2.0, 0]] * stuck + [[-2.0, 0]] * (100 - stuck), 200)
    assert (judged.advice("run").level, f"offset in {stuck} of 100 runs" in str(judged.advice("run"))) == (level, True)
    assert judged.verdict().text.endswith(f"came near, but {stuck} of 100 kept an offset.")


def test_a_loop_that_saves_nothing_is_told_so():
    always = replace(kl.design(DATA, EXACT, **TASK, deadband="auto"), heartbeat=1)
    assert "It saves less than the linear baseline" in str(advice(always, problem=problem_of(DATA, **TASK)))


def test_the_advice_ends_the_command_and_opens_the_report(tmp_path, capsys):
    out = tmp_path / "a run"
    assert main(["design", "plant=pendulum", "dictionary=linear", "evaluation.starts=10", f"out={out}"]) == 0
    last = capsys.readouterr().out.split("What to do next: ")[1]
    assert ("koetc train objective=region" in last, "deadband=auto" in last, "\n\n" in last) == (True, True, False)
    text = re.sub("<[^>]*>", "", (out / "report.html").read_text("utf-8").split("</h1>")[1])
    assert text.strip().startswith("What to do next")


def test_the_export_that_is_advised_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kl.design(DATA, EXACT, **TASK, deadband="auto", hold="predictive").save("my controller")
    assert main(["simulate", "controller=my controller", "plant=slow_manifold", "pushes=50", "out=judged"]) == 0
    summary = capsys.readouterr().out
    assert "Under impulse disturbances at random times" in summary
    assert main(shlex.split(summary.split("To get C: koetc ")[1])) == 0
