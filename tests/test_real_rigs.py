"""Public logs that are not part of the repository; docs/method/benchmarks-tracking.md says where they come from."""

import os
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from rig_models import MODELS, Ideal, score

import koetc_learn as kl
from koetc_learn.cli.main import main
from koetc_learn.report.inspection import Inspection

LOGS = Path(os.environ.get("KOETC_LOGS", ROOT.parent / "shared/data"))
pytestmark = pytest.mark.skipif(not LOGS.is_dir(), reason="set KOETC_LOGS to the folder of public logs")


def disk(x, u):
    """The physical model that G. I. Beintema publishes with the log, over 25 ms."""
    angle, speed = x[..., 0], x[..., 1]
    for _ in range(250):
        friction = 1.33283 * speed + 6.06273 * np.tanh(speed / 0.001)
        speed = speed + 1e-4 * (-(11.33985**2) * np.sin(angle) - friction + 28.13616 * u[..., 0].clip(-3, 3))
        angle = angle + 1e-4 * speed
    return np.stack([angle, speed], -1)


def test_the_disk_is_damped_on_its_makers_model():
    data = kl.read_log(LOGS / "unbalanced-disk", states=["th"], inputs=["u"])
    controller = kl.train(data, kl.Autoencoder(1), alpha=0.9, delays=1, input_limits=(-3, 3), progress=False)
    swing = [np.c_[np.linspace(-1.5, 1.5, 20), np.zeros(20)]]
    run = kl.simulate(disk, controller, swing[0], 80, measure=lambda x: x[..., :1])
    for _ in range(80):
        swing.append(disk(swing[-1], np.zeros((20, 1))))
    assert np.square(run.states).sum() < 0.6 * np.square(np.array(swing)[..., 0]).sum()
    assert run.sent.mean() < 0.35


@pytest.mark.parametrize(
    ("rig", "columns", "point", "held_by", "sample_time"),
    [
        ("hoop-motor", {"states": "y", "inputs": "u", "time": "time"}, [6.3], [0.44], 0.1),
        ("tclab", {"states": [3, 4], "inputs": ["heater 1", "heater 2"], "time": "time"}, [47, 40], [40, 40], 1),
        (
            "qube-servo",
            {"states": ["theta", "alpha"], "inputs": "plant_input", "time": "t", "rows": (500, None)},
            None,
            [0],
            0.002,
        ),
        (
            "evaporator",
            {
                "states": ["Source 2 Temperature", "Source 2 Rate"],
                "inputs": "Power Supply 2 Output",
                "time": "Time Stamp",
                "rows": (1100, None),
            },
            [290.8, 0.5],
            [42.9],
            1,
        ),
    ],
)
def test_what_inspect_suggests_can_be_designed(rig, columns, point, held_by, sample_time):
    data = kl.read_log(LOGS / rig, **columns)
    found = Inspection(data, point)
    state = {"delays": found.delays} if found.observer is None else {"observer": "auto"}
    controller = kl.design(data, kl.Polynomial(data.n, 1), found.rates[1], operating_point=point, scale=True, **state)
    assert found.observer is not None
    assert data.sample_time == pytest.approx(sample_time, rel=0.01)
    np.testing.assert_allclose(controller.operating_point[1], held_by, rtol=0.08, atol=1e-9)
    assert not any("excitation" in warning for warning in controller.warnings)
    if rig == "qube-servo":
        assert 1.015 < np.abs(np.linalg.eigvals(controller.A)).max() < 1.035


@pytest.mark.parametrize("options", [{}, {"observer": "auto"}])
@pytest.mark.parametrize("rig", ["dfki-pendulum", "dfki-pendulum-333hz"])
def test_a_swing_up_says_too_little_about_the_top(rig, options):
    data = kl.read_log(LOGS / rig, states=["position", "velocity"], inputs=["torque"])
    controller = kl.design(data, kl.Polynomial(2, 1), 0.97, operating_point=[np.pi, 0], **options)
    assert any("near the operating point" in warning for warning in controller.warnings)


def test_a_smooth_input_is_taken_for_neither_feedback_nor_a_dead_time():
    data = kl.read_log(LOGS / "unbalanced-disk", states=["th"], inputs=["u"])
    controller = kl.design(data, kl.Polynomial(1, 1), 0.9, observer="auto")
    assert controller.info["observer"]["dead_times"] == [0]
    assert not any("lacks excitation" in warning for warning in controller.warnings)


def test_the_command_that_inspect_prints_balances_the_qube(tmp_path, capsys):
    columns = ["data.states=[theta,alpha]", "data.inputs=[plant_input]", "data.time=t", "data.rows=[500,null]"]
    assert main(["inspect", f"data.path={LOGS / 'qube-servo'}", *columns, f"out={tmp_path}"]) == 0
    suggested = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    quick = ["trainer.steps=2", "trainer.refine=0", "evaluation.starts=2", "evaluation.steps=60"]
    assert main([*suggested, "track=[theta]", *quick, f"out={tmp_path}"]) == 0
    controller, qube = kl.load(tmp_path / "controller.safetensors"), MODELS["qube-servo"]
    sent, error, offset, _ = score(qube, lambda start: controller.runtime(), runs=2)
    assert sent < 0.1
    assert error < 1.3 * score(qube, partial(Ideal, qube), runs=2)[1]
    assert offset < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_the_cascaded_tanks_run_free_however_they_are_rounded(seed):
    table = np.genfromtxt(LOGS / "cascaded-tanks/dataBenchmark.csv", delimiter=",", skip_header=1, usecols=range(4))
    table *= 1 + 1e-11 * seed * np.random.default_rng(seed).normal(size=table.shape)
    fitting, test = (kl.Trajectories(table[:, [k + 2]], table[:, [k]]) for k in (0, 1))
    predicted = kl.fit(fitting, kl.Autoencoder(1), observer="auto").predict(test, warmup=50)[0]
    assert np.sqrt(np.square(predicted - test.states[0])[50:].mean()) < 0.5
