"""Set-points and loads: in the runtime, the simulator, the files and training."""

import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import (
    COUPLED,
    DICTIONARIES,
    QUICK,
    TWO_LAGS,
    UNSTABLE,
    LinearRig,
    linear_design,
    pd_feedback,
    problem_of,
    with_policy,
)
from hypothesis import given
from hypothesis import strategies as st

import koetc_learn as kl
from koetc_learn.cli.main import main
from koetc_learn.loop.feedback import holding_error
from koetc_learn.loop.policy import Memory
from koetc_learn.report.comparison import Comparison, send_on_delta
from koetc_learn.report.protocol import Protocol

HOLDS = ["zoh", "predictive"]


@pytest.fixture(scope="module")
def tracker():
    return linear_design(TWO_LAGS.log(), track=["x1"], input_limits=(-2, 2))


def stepped(loop, rig, setpoints, load=0.0):
    x, outputs, inputs, sent = rig.rest, [], [], []
    for setpoint in setpoints:
        outputs.append(rig.measure(x))
        u, fired = loop.step(outputs[-1], setpoint=setpoint)
        inputs.append(u)
        sent.append(fired)
        x = rig(x, u + load)
    return np.array(outputs), np.array(inputs), np.array(sent)


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize(
    ("rig", "logging", "setpoint"),
    [(TWO_LAGS, {}, [0.5]), (UNSTABLE, {"feedback": pd_feedback, "noise": 0.002}, [0.3]), (COUPLED, {}, [0.5, -0.4])],
    ids=["stable", "unstable", "coupled"],
)
def test_no_offset_under_a_load_a_wrong_holding_input_and_a_wrong_gain(rig, logging, setpoint, hold):
    point = (np.zeros(len(setpoint)), np.full(rig.m, 0.3))
    track = list(range(len(setpoint)))
    controller = linear_design(rig.log(**logging), track=track, hold=hold, deadband=0, operating_point=point)
    other = LinearRig(rig.A, 1.15 * rig.B, rig.C, rig.dead)
    run = other.run(controller, 600, setpoint=setpoint, load=np.full(rig.m, 0.2))
    np.testing.assert_allclose(run.states[-1], setpoint, atol=1e-6)
    assert run.converged


def test_no_offset_when_another_sensor_is_biased():
    rig = LinearRig(TWO_LAGS.A, TWO_LAGS.B, np.eye(2))
    controller = linear_design(rig.log(), track=[0], deadband=0)
    run = kl.simulate(rig, controller, rig.rest, 3000, setpoint=0.5, measure=lambda x: x + np.array([0, 0.3]))
    assert run.states[-1, 0] == pytest.approx(0.5, abs=1e-3)


def test_spare_inputs_share_the_work_by_their_weights():
    rig = LinearRig(0.9, [[0.1, 0.1]], 1)
    run = rig.run(linear_design(rig.log(noise=0.001), track=[0], R=[1, 3], deadband=0), setpoint=1)
    np.testing.assert_allclose(run.inputs[-1], [0.75, 0.25], atol=0.01)


@pytest.mark.parametrize("name", DICTIONARIES)
def test_a_measured_state_tracks_without_an_observer(pendulum_data, name):
    controller = kl.design(pendulum_data, DICTIONARIES[name](), 0.9, Q=1, R=0.1, track=["angle"])
    run = kl.simulate("pendulum", controller, [2, 0], 300, setpoint=[0.8], load=[1.0])
    assert run.states[-1, 0] == pytest.approx(0.8, abs=0.01)
    assert run.inputs[-50:].mean() == pytest.approx(-9.81 * np.sin(0.8) - 1, abs=0.1)
    assert controller.info["observer"]["order"] is None


def test_nothing_winds_up(tracker):
    def steps_to_return(stay):
        outputs = stepped(tracker.runtime(), TWO_LAGS, [[5.0]] * stay + [[0.0]] * 100)[0]
        return np.flatnonzero(np.abs(outputs[stay:]) > 0.05).max()

    assert steps_to_return(1000) == steps_to_return(100) < 40


@pytest.mark.parametrize("through", ["runtime", "simulate"])
@pytest.mark.parametrize(
    ("setpoint", "load", "expected"),
    [(1.0, 0, []), (1.0, -1.5, ["cannot be reached"]), (9.0, 0, ["outside the data", "cannot be reached"])],
)
def test_doubtful_setpoints_are_reported_once(tracker, through, setpoint, load, expected):
    with warnings.catch_warnings(record=True, action="always") as caught:
        if through == "runtime":
            stepped(tracker.runtime(), TWO_LAGS, setpoint + np.linspace(0, 0.01, 200), load)
        else:
            TWO_LAGS.run(tracker, setpoint=setpoint, load=load)
    messages = [str(one.message) for one in caught if "diverged" not in str(one.message)]
    assert len(messages) == len(expected)
    assert all(words in message for words, message in zip(expected, messages, strict=True))


@pytest.mark.parametrize(
    ("y", "setpoint"),
    [(0.1, [np.nan]), (0.1, [np.inf]), (0.1, [1, 2]), (0.1, [[1]]), (0.1, []), (0.1, "high"), (np.nan, [0.7])],
)
def test_a_bad_step_leaves_the_loop_unchanged(tracker, y, setpoint):
    loop, twin = tracker.runtime(), tracker.runtime()
    for one in (loop, twin):
        one.step([0.0], [0.5])
    with pytest.raises(kl.KoetcError):
        loop.step([y], setpoint)
    for later in np.linspace(0, 0.5, 20):
        np.testing.assert_array_equal(loop.step([later])[0], twin.step([later])[0])


def test_the_last_setpoint_holds_until_a_reset(tracker):
    loop = tracker.runtime()
    assert stepped(loop, TWO_LAGS, [0.5] + [None] * 200)[0][-1] == pytest.approx(0.5, abs=0.03)
    loop.reset()
    assert not stepped(loop, TWO_LAGS, [None] * 50)[0].any()


def test_a_setpoint_needs_track(controller):
    with pytest.raises(kl.KoetcError, match="track="):
        controller.runtime().step([0, 0], setpoint=[1])
    with pytest.raises(kl.KoetcError, match="track="):
        kl.simulate("pendulum", controller, [0, 0], setpoint=[1])


@pytest.mark.parametrize("options", [{"setpoint": np.zeros(7)}, {"setpoint": np.nan}, {"load": np.zeros((300, 2))}])
def test_bad_schedules(tracker, options):
    with pytest.raises(kl.KoetcError, match=next(iter(options))):
        TWO_LAGS.run(tracker, **options)


def test_a_load_without_tracking_is_not_called_converged():
    assert not TWO_LAGS.run(linear_design(TWO_LAGS.log()), load=1.0).converged


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 3))
def test_a_stale_holding_input_counts_as_the_error_with_the_same_effect(seed, p, m):
    rng = np.random.default_rng(seed)
    K, stale = rng.normal(size=(m, p)) * 10.0 ** rng.integers(-4, 4, (m, 1)), rng.normal(size=p + m)
    stale[p:] *= np.linalg.norm(K, axis=1)
    e = stale @ holding_error(K)
    np.testing.assert_allclose(K @ e[:p] + e[p:] * np.linalg.norm(K, axis=1), K @ stale[:p] + stale[p:], rtol=1e-6)
    assert m > p or np.abs(e[p:]).max() < 1e-6


@pytest.mark.parametrize("hold", HOLDS)
def test_v_falls_on_the_lifted_model_after_a_change_of_setpoint(hold):
    controller = linear_design(TWO_LAGS.log(noise=0), track=[0], hold=hold, deadband=0)
    policy, S, rng = controller.policy, controller.lyapunov, np.random.default_rng(0)
    z, holding = rng.normal(size=(300, 2)), rng.normal(size=(300, 1))
    held = Memory(np.c_[z, holding] + 0.3 * rng.normal(size=(300, 3)), np.zeros((300, 0)), np.ones(300))
    decision = policy.step(np.c_[z, holding], held)
    after = z @ controller.A.T + (decision.u - holding) @ controller.B.T
    assert 0 < decision.sent.mean() < 1
    assert (((after @ S) * after).sum(1) <= controller.alpha * ((z @ S) * z).sum(1)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"track": [1, 0], "input_limits": (-1, 1)},
        {"track": [1], "hold": "predictive", "trigger": "dynamic", "heartbeat": 30},
        {"hold": "predictive"},
    ],
    ids=["zoh", "predictive", "observer alone"],
)
def test_every_way_to_run_it_agrees(options, tmp_path):
    controller = kl.design(COUPLED.log(), kl.Autoencoder(2, 2, [4]), 0.8, observer=3, **options)
    count = len(controller.track)
    setpoints = np.repeat([[0, 0], [0.5, -0.3]], 40, 0)[:, :count] if count else [None] * 80
    run = COUPLED.run(controller, 80, load=[0.2, -0.1], setpoint=setpoints if count else None)
    controller.save(tmp_path / "c.safetensors")
    controller.export_onnx(tmp_path / "c.onnx")
    loaded, graph = kl.load(tmp_path / "c.safetensors"), onnxruntime.InferenceSession(tmp_path / "c.onnx")
    loop, sensor, actuator = (
        pickle.loads(pickle.dumps(controller)).runtime(),
        loaded.sensor_side(),
        loaded.controller_side(),
    )
    memory = np.zeros(graph.get_inputs()[1].shape)
    for y, setpoint, u, sent in zip(run.states, setpoints, run.inputs, run.sent, strict=False):
        message = sensor.step(y, setpoint)
        exported, fired, memory = graph.run(
            None, {"x": y, "memory": memory} | ({"setpoint": setpoint} if count else {})
        )
        np.testing.assert_allclose([loop.step(y, setpoint)[0], actuator.step(message), exported], [u] * 3, atol=1e-9)
        assert sent == fired == (message is not None)
        assert message is None or len(message) == 8 * (len(controller.A) + 2 * bool(count))
    assert 2 < run.sent.sum() < 70
    assert loaded.info == controller.info
    np.testing.assert_allclose(*(kl.simulate(None, one, [1, 1], noise=0.01).states for one in (controller, loaded)))


def test_the_surrogate_is_like_the_plant():
    controller = linear_design(COUPLED.log(), track=[0, 1])
    events = {"setpoint": [0.5, -0.3], "load": [0.2, 0.1], "period": 1}
    surrogate = kl.simulate(None, controller, [0, 0], 100, **events)
    np.testing.assert_allclose(surrogate.states, COUPLED.run(controller, 100, **events).states, atol=0.01)


def test_send_on_delta_sends_when_the_input_would_move(tracker):
    run = Protocol(starts=3).outcomes(tracker, [send_on_delta(tracker, 0.1, np.array([2.0]))])[0].run
    jumps = np.abs(np.diff(run.inputs[..., 0]))
    assert jumps[run.sent[:, 1:]].min() > 0.2
    assert not jumps[~run.sent[:, 1:]].any()


def trained(rig, **options):
    data = kl.collect(rig, 30)
    common = {"Q": rig.Q, "R": rig.R, "observer": "auto", "track": list(range(rig.outputs)), "progress": False}
    return kl.train(data, kl.Autoencoder(data.n), rig.alpha, **common | options)


@pytest.mark.parametrize(
    ("name", "hold", "most"),
    [("levitator", "zoh", 0.25), ("air_heater", "predictive", 0.05), ("four_tanks", "zoh", 0.12)],
)
def test_training_on_the_built_in_rigs(name, hold, most):
    rig = kl.make_plant(name)
    controller, protocol = trained(rig, hold=hold, steps=10, refine=10), Protocol(rig, starts=20)
    ours, every_step = (protocol.outcomes(controller, one)[0].run for one in ([], [controller.policy.periodic(1)]))
    errors = [np.sqrt(np.square(run.deviations()[0]).mean()) for run in (ours, every_step)]
    assert ours.converged.all()
    assert ours.sent.mean() < most
    assert errors[0] < 1.3 * errors[1]
    assert np.abs(ours.deviations()[0][:, -30:].mean(1) / ours.setpoint[0, -1]).mean() < 0.08
    assert not controller.warnings


def test_the_periodic_baseline_does_not_depend_on_when_the_set_point_steps():
    rig = kl.make_plant("heated_room")
    data, options = kl.collect(rig, 10), {"alpha": 0.9, "observer": "auto", "track": [0], "hold": "predictive"}
    controller, problem = kl.design(data, kl.Polynomial(1, 1), **options), problem_of(data, **options)
    errors = []
    for phase in (60, 61):  # a period of 12 transmits just at the first step, and 11 samples after the second
        curve = Comparison(controller, Protocol(rig, starts=12, steps=3 * phase), problem).curves["periodic"]
        figures = next(point.figures for point in curve if point.setting == 12)
        assert figures.sent == pytest.approx(1 / 12, rel=0.1)
        errors.append(figures.rms_error)
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


def test_the_error_ceiling_trades_error_for_messages():
    rig = kl.make_plant("air_heater")
    tight, loose = (trained(rig, steps=0, refine=10, objective=kl.Objective(error_ceiling=c)) for c in (1.03, 1.8))
    runs = [Protocol(rig, starts=20).outcomes(one)[0].run for one in (tight, loose)]
    assert runs[1].sent.mean() < 0.6 * runs[0].sent.mean()
    assert runs[1].metrics().cost > runs[0].metrics().cost
    assert tight.info["training"]["result"]["error"] < 1.04


def test_a_given_deadband_is_kept():
    assert trained(kl.make_plant("air_heater"), deadband=0.03, steps=2, refine=2).deadband == 0.03


def test_a_clean_log_leaves_almost_no_offset(pendulum_data):
    controller = kl.train(pendulum_data, kl.Polynomial(2, 1), 0.85, track=[0], **QUICK)
    run = kl.simulate("pendulum", controller, [1, 0], 300, setpoint=0.5, load=1)
    assert run.states[-100:, 0].mean() == pytest.approx(0.5, abs=0.01)


def test_resuming_changes_nothing(tmp_path):
    data, options = TWO_LAGS.log(), {"observer": "auto", "track": [0], "refine": 0, "progress": False, "out": tmp_path}
    whole = kl.train(data, kl.Autoencoder(1), 0.7, steps=5, **options)
    resumed = kl.train(data, kl.Autoencoder(1), 0.7, steps=5, resume=True, **options)
    assert (resumed.deadband, resumed.gain.tolist()) == (whole.deadband, whole.gain.tolist())
    with pytest.raises(kl.KoetcError, match="other settings: track"):
        kl.train(data, kl.Autoencoder(1), 0.7, resume=True, **options | {"track": None})


def test_single_precision_and_a_foreign_default_device():
    data, dictionary = TWO_LAGS.log(), kl.Autoencoder(1)
    with torch.device("meta"):
        options = QUICK | {"steps": 2, "refine": 1, "precision": "float32"}
        controller = kl.train(data, dictionary, 0.7, observer=2, track=[0], **options)
        assert TWO_LAGS.run(replace(controller), setpoint=1).converged


def test_the_report_of_a_log(tmp_path):
    data = TWO_LAGS.log()
    np.savez(tmp_path / "log.npz", y=data.states[0][:-1], u=data.inputs[0])
    log = [f"data.path={tmp_path / 'log.npz'}", "data.states=[y]", "data.inputs=[u]", "dictionary=linear"]
    assert main(["design", *log, "observer=auto", "track=[y]", "alpha=0.8", f"out={tmp_path}"]) == 0
    result, page = json.loads((tmp_path / "metrics.json").read_text()), (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Measured against predicted", "send-on-delta", "error_ceiling", "order 2"))
    shares, errors = np.array(result["curves"]["periodic"], dtype=float).T
    assert (shares[0], errors[0]) == pytest.approx((1, 1), abs=0.02)
    assert errors[-1] > 1.5
    assert main(["simulate", f"controller={tmp_path}", f"out={tmp_path / 'again'}"]) == 0
    assert json.loads((tmp_path / "again/metrics.json").read_text())["sent"] == result["sent"]


def test_validation_loses_the_runs_of_a_loop_that_falls_silent():
    module = kl.training_module(UNSTABLE.log(feedback=pd_feedback, noise=0.002), kl.Polynomial(1, 1), 0.8, observer=2)
    design = module.learner()
    silent = with_policy(design, deadband=1e6 * design.loop.policy.deadband)
    lost = [module.validation.judge(one.loop).summary()["lost"] for one in (design, silent)]
    assert lost[0] == 0 < 100 < lost[1]


def test_unseen_pushes_keep_the_filter_from_ignoring_its_measurements():
    module = kl.training_module(TWO_LAGS.log(noise=0), kl.Polynomial(1, 1), 0.7, observer=2)
    design, found = module.learner(), module.learner.problem.estimation
    deaf = found.retuned(1e-6, 1e-6).estimator.converted(torch.tensor)
    loops = design.loop.replaced(policy=design.loop.policy.periodic(1).converted(torch.as_tensor))
    errors = [
        module.validation.judge(one).summary()["error"]
        for one in (loops.replaced(estimator=module.validation.task.baseline.estimator), loops.replaced(estimator=deaf))
    ]
    assert errors[1] > errors[0] * 1.03


def test_the_claim_is_about_the_estimate_of_the_load(tracker):
    assert "the estimate of the load are constant" in kl.claims(tracker).certified.detail
    spare_input = linear_design(LinearRig(0.9, [[0.1, 0.1]], 1).log(noise=0.001), observer=1, track=[0])
    assert ["first message" in kl.claims(one).certified.detail for one in (tracker, spare_input)] == [False, True]


def test_retuning_the_filter_keeps_the_units_of_the_estimate():
    first = problem_of(TWO_LAGS.log(), 0.9, observer=2).estimation
    slower = first.retuned(0.1, 0.1)
    assert not np.allclose(slower.samples.now, first.samples.now)
    np.testing.assert_array_equal(slower.statistics.weights(first.samples), first.statistics.weights(first.samples))
