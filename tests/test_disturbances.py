"""Measured disturbances, from the log to both ends of a link, the file, ONNX and C."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from compiled import Actuator, Compiled, Loop
from helpers import QUICK, rewritten
from scipy.signal import lfilter

import koetc_learn as kl
from koetc_learn.cli.main import main

A, B, E = np.array([[1.02, 0.1], [0.0, 0.9]]), np.array([[0.0], [0.5]]), np.array([[0.0, 0.05], [0.2, 0.0]])
LINEAR = kl.Polynomial(2, 1)


def steps(count, dwell, columns, seed):
    return np.random.default_rng(seed).uniform(-1, 1, (count // dwell + 1, columns)).repeat(dwell, 0)[:count]


def plant(x, u, d):
    """Unstable. The first disturbance enters with the input, and the second beside it."""
    return x @ A.T + u @ B.T + d @ E.T


def state_log(offset=0.0):
    rng, x, u = np.random.default_rng(0), [np.zeros(2)], []
    for d in (disturbances := steps(600, 7, 2, 1)):
        u.append(x[-1] @ [[-1.5], [-1.0]] + 0.5 * rng.normal(size=1))
        x.append(plant(x[-1], u[-1], d))
    return kl.Trajectories(np.array(x) + offset, np.array(u) + offset, exogenous=disturbances + offset)


def lags(x, u, d):
    """The output, the disturbance's slow share of it, and that disturbance on its way for four steps."""
    slow = 0.97 * x[..., 1:2] + 0.045 * x[..., -1:]
    return np.concatenate([0.9 * (x[..., :1] - x[..., 1:2]) + 0.1 * u + slow, slow, d, x[..., 2:-1]], -1)


def output_log(valve=lambda u: u):
    u, d = 2 * steps(2500, 9, 1, 2), steps(2500, 40, 1, 3)
    y = lfilter([0, 0.1], [1, -0.9], valve(u), 0) + lfilter([0] * 5 + [0.045], [1, -0.97], d, 0)
    return kl.Trajectories(y + 0.005 * np.random.default_rng(0).normal(size=y.shape), u, exogenous=d)


TRACKING = {"observer": "auto", "track": [0], "hold": "predictive", "input_limits": (-4, 4)}
OUTPUT = {"measure": lambda x: x[..., :1], "noise": 0.005}


@pytest.fixture(scope="module")
def measured():
    return kl.design(state_log(), LINEAR, 0.8, Q=[1, 0], R=0.1, hold="predictive", deadband=1e-4)


@pytest.fixture(scope="module")
def observed():
    """Its rate is faster than the disturbance's own lag, which no input reaches."""
    return kl.design(output_log(), kl.Polynomial(1, 1), 0.8, **TRACKING)


def test_every_fit_has_them_among_its_regressors():
    model = kl.fit(data := state_log(), LINEAR)
    for found, true in zip((model.A, model.B, model.E, *kl.edmd(data, LINEAR)), (A, B, E, A, B), strict=True):
        np.testing.assert_allclose(found, true, atol=1e-9)
    x, u, d = (torch.ones(3, size, dtype=torch.float64) for size in (2, 1, 2))
    np.testing.assert_allclose(kl.surrogate(data, steps=0)(x, u, d), plant(x.numpy(), u.numpy(), d.numpy()), atol=1e-6)


def test_a_disturbance_that_enters_with_the_input_is_cancelled_in_one_message(measured):
    d = np.outer(np.arange(60) >= 10, [1.0, 0.0])
    run = kl.simulate(plant, measured, [0, 0], 60, exogenous=d)
    assert np.abs(run.states).max() < 1e-4
    assert np.flatnonzero(run.sent).tolist() == [0, 10]
    assert run.inputs[-1, 0] == pytest.approx(-0.4, abs=1e-4)


def test_another_leaves_no_offset_in_the_state_that_counts(measured):
    run = kl.simulate(plant, measured, [0, 0], 150, exogenous=np.outer(np.arange(150) >= 10, [0.0, 1.0]))
    np.testing.assert_allclose(run.states[-1], [0, -0.5], atol=1e-3)
    np.testing.assert_allclose(run.target[-1], run.states[-1], atol=1e-3)
    assert (run.converged, run.sent.sum()) == (True, 2)


@pytest.mark.parametrize("options", [{}, {"delays": 1}, {"track": [0]}, {"link": kl.Link(delay=2)}, {"hold": "zoh"}])
def test_in_the_logs_own_units_with_other_options(options):
    options = {"hold": "predictive", "deadband": 1e-3, "operating_point": [50, 50]} | options
    controller, d = kl.design(state_log(50), LINEAR, 0.85, Q=[1, 0], R=0.1, **options), steps(200, 100, 2, 5)
    run = kl.simulate(lambda x, u, d: plant(x - 50, u - 50, d - 50) + 50, controller, [50, 50], 200, exogenous=d + 50)
    assert np.abs(run.states[[99, 199], 0] - 50).max() < 0.01
    assert kl.claims(controller).certified.holds


@pytest.mark.parametrize("delay", [0, 2])
def test_a_late_disturbance_is_met_when_it_arrives(observed, delay):
    log, d, link = output_log(), steps(900, 150, 1, 4), kl.Link(delay=delay)
    ours = kl.design(log, kl.Polynomial(1, 1), 0.8, link=link, **TRACKING) if delay else observed
    blind = kl.design(kl.Trajectories(log.states, log.inputs), kl.Polynomial(1, 1), 0.8, link=link, **TRACKING)
    runs = [kl.simulate(lags, one, np.zeros(6), 900, exogenous=d, **OUTPUT) for one in (ours, blind)]
    errors = [np.sqrt(np.square(run.states[150:]).mean()) for run in runs]
    assert errors[0] < 0.3 * errors[1]


def test_with_a_curved_valve_the_references_are_those_of_the_core(tmp_path):
    def valve(u):
        return np.expm1(0.7 * u) / 0.7

    kl.design(output_log(valve), kl.Polynomial(1, 5), 0.8, **TRACKING | {"input_limits": (-2, 2)}).save(tmp_path / "c")
    controller, d = kl.load(tmp_path / "c"), 0.6 * steps(600, 150, 1, 4)
    run = kl.simulate(lambda x, u, d: lags(x, valve(u), d), controller, np.zeros(6), 600, exogenous=d, **OUTPUT)
    assert controller.feedforward.maps is not None
    assert np.sqrt(np.square(run.states[150:]).mean()) < 0.015


def test_the_models_predict_a_log_with_disturbances(observed, tmp_path):
    data, at_rest = output_log(), kl.Trajectories(zeros := np.zeros((30, 1)), zeros, exogenous=zeros)
    for model in (kl.fit(data, kl.Polynomial(1, 1), observer="auto"), observed.model):
        model.save(tmp_path / "m")
        model = kl.load(tmp_path / "m")
        assert model.score(data).fit[0] > 97
        step = model.simulate(at_rest, np.zeros(100), exogenous=np.arange(100) >= 1)
        np.testing.assert_allclose(step[:, 0], 1.5 * (1 - 0.97 ** (np.arange(101) - 5).clip(0)), atol=0.04)
        assert kl.design(data, model, 0.8, track=[0]).exogenous == ["d1"]
    with pytest.raises(kl.KoetcError, match="exogenous columns"):
        model.score(kl.Trajectories(data.states, data.inputs))


def test_training_keeps_the_feedforward():
    controller = kl.train(state_log(), kl.Autoencoder(2, 2, [4]), 0.8, hold="predictive", **QUICK | {"steps": 2})
    assert np.abs(kl.simulate(plant, controller, [0, 0], 30, exogenous=[1.0, 0.0]).states).max() < 1e-3


def test_a_step_without_them_is_refused(measured, controller):
    for step in (measured.runtime().step, measured.sensor_side().step, lambda x: kl.simulate(plant, measured, x)):
        with pytest.raises(kl.KoetcError, match="needs the measured disturbances"):
            step([0.0, 0.0])
    with pytest.raises(kl.KoetcError, match="finite"):
        measured.runtime().step([0.0, 0.0], exogenous=[np.nan, 0])
    with pytest.raises(kl.KoetcError, match="takes no exogenous"):
        controller.runtime().step([0.0, 0.0], exogenous=[1.0])
    assert "measured disturbances" in kl.region(measured).detail


def test_a_missing_reading_is_what_the_disturbances_make_of_the_plant(measured):
    d = steps(40, 5, 2, 6)
    whole, gappy = (
        kl.simulate(plant, measured, [1, 0], 40, exogenous=d, missing=m) for m in (None, np.arange(40) > 25)
    )
    np.testing.assert_allclose(gappy.states, whole.states, atol=0.02)


def replay(controller):
    """Readings, disturbances, inputs and decisions of a run."""
    function, start, more = (lags, np.zeros(6), OUTPUT | {"noise": 0}) if controller.track else (plant, [1, 0], {})
    d = steps(60, 15, len(controller.exogenous), 7)
    run = kl.simulate(function, controller, start, 60, exogenous=d, **more)
    return zip(run.states, d, run.inputs, run.sent, strict=False)


@pytest.mark.parametrize("name", ["measured", "observed"])
@pytest.mark.parametrize("compact", [False, True])
def test_both_ends_of_a_loaded_controller_repeat_the_simulation(request, name, compact, tmp_path):
    request.getfixturevalue(name).save(tmp_path / "c")
    controller = kl.load(tmp_path / "c")
    sensor, actuator = controller.sensor_side(compact), controller.controller_side(compact)
    for y, d, u, sent in replay(request.getfixturevalue(name)):
        np.testing.assert_allclose(actuator.step(message := sensor.step(y, exogenous=d)), u, atol=1e-9)
        assert (message is not None) == sent


def test_a_file_whose_filter_does_not_fit_is_refused(measured, tmp_path):
    measured.save(path := tmp_path / "c")
    rewritten(path, lambda tensors: tensors.update({"feedforward.sent": tensors["feedforward.sent"][1:]}))
    with pytest.raises(kl.KoetcError, match=r"feedforward\.sent"):
        kl.load(path)


def test_onnx_repeats_the_simulation(observed, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    observed.export_onnx(tmp_path / "c.onnx")
    session = runtime.InferenceSession(tmp_path / "c.onnx")
    memory = np.zeros(session.get_inputs()[1].shape)
    for y, d, u, sent in replay(observed):
        found, decided, memory = session.run(None, {"x": y, "memory": memory, "setpoint": np.zeros(1), "exogenous": d})
        assert (found, decided) == (pytest.approx(u, abs=1e-9), sent)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("name", ["measured", "observed"])
def test_c_repeats_the_simulation_and_refuses_a_step_without_them(request, name, tmp_path):
    controller = request.getfixturevalue(name)
    controller = replace(controller, link=kl.Link(acknowledged=name == "observed"))
    code = Compiled(controller, tmp_path, "float64", skip_spikes=name == "measured")
    sensor, actuator = Loop(code), Actuator(code)
    assert code.library.koetc_selftest() == 0
    for y, d, u, sent in replay(controller):
        np.testing.assert_allclose(actuator.step(message := sensor.sense(y, exogenous=d)), u, atol=1e-8)
        assert (message is not None) == sent
        if name == "observed":
            sensor.acknowledge(True)
        assert sensor.step(y)[1] == -1


def test_the_commands_take_the_heated_room_from_its_log_to_a_report(tmp_path, capsys):
    assert main(["collect", "plant=heated_room", "collect.episodes=5", f"out={tmp_path / 'room.csv'}"]) == 0
    log = [f"data.path={tmp_path / 'room.csv'}", "data.states=[room]", "data.inputs=[heater]", "data.episode=episode"]
    log += ["data.exogenous=[outdoor,sun]", f"out={tmp_path}"]
    assert main(["inspect", *log]) == 0
    text = capsys.readouterr().out
    assert "disturbance" in text
    assert "data.exogenous" in text.splitlines()[-1]
    options = ["plant=heated_room", "observer=auto", "track=[room]", "hold=predictive", "evaluation.starts=2"]
    options += ["evaluation.steps=60"]
    assert main(["design", *log, *options, "dictionary=linear"]) == 0
    found = json.loads((tmp_path / "metrics.json").read_text("utf-8"))["exogenous"]
    assert found["with feedforward"]["error"] < 0.6 * found["feedback alone"]["error"]
