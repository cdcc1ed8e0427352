"""The maps of a nonlinear rig: their tables, their fit, and the loop that runs through them."""

import json
import pickle
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import onnxruntime
import pytest
import torch
from compiled import Compiled
from helpers import QUICK, ROOT, TWO_LAGS, Cosine, linear_design, rewritten, same_as_python
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from scipy.interpolate import make_interp_spline

import koetc_learn as kl
from koetc_learn.cli.main import main
from koetc_learn.designing import evidence
from koetc_learn.designing.design import solve
from koetc_learn.designing.problem import Options, Problem
from koetc_learn.identify.map_family import KNOTS, MapFamily, shapes_of
from koetc_learn.models.hammerstein_wiener import Curves, CurveSums, StaticMaps
from koetc_learn.report.protocol import Protocol

TRIGGERS = ["static", "dynamic", "lyapunov", "periodic"]
HOLDS = ["zoh", "predictive"]


def arm(x, u):
    """Gravity acts at once, and the thrust through a lag. So the lifted input needs the angle's rate."""
    speed = x[..., 1] + 0.05 * (x[..., 2] - 9 * np.sin(x[..., 0]) - 1.5 * x[..., 1])
    return np.stack([x[..., 0] + 0.05 * speed, speed, x[..., 2] + 0.2 * (u[..., 0] - x[..., 2])], -1)


@cache
def arm_log():
    """Under feedback, past the horizontal on both sides."""
    rng, x, ys, us = np.random.default_rng(0), np.zeros(3), [0.0], []
    for goal, dither in zip(np.repeat(rng.uniform(-2.2, 2.2, 50), 60), np.repeat(rng.normal(size=600), 5), strict=True):
        ys.append(x[0] + 0.002 * rng.normal())
        us.append(9 * np.sin(goal) + 9 * (goal - ys[-1]) - 70 * (ys[-1] - ys[-2]) + dither)
        x = arm(x, np.array(us[-1:]))
    return kl.Trajectories(np.c_[ys[1:]], np.c_[us])


@cache
def problem(name):
    if name == "arm":
        options = Options(0.88, Q=25, R=0.1, observer="auto", track=[0], input_limits=(-30, 30))
        return Problem.of(arm_log(), options, kl.RBF(1))
    rig = kl.make_plant(name)
    settings = {"Q": rig.Q, "R": rig.R, "track": list(range(rig.outputs)), "input_limits": rig.limits}
    return Problem.of(kl.collect(rig, 20), Options(rig.alpha, observer="auto", **settings), kl.RBF(rig.outputs))


@cache
def designed(name, hold="predictive", trigger="static"):
    chosen = replace(problem(name), hold=kl.Hold.of(hold), trigger=kl.Trigger.of(trigger))
    return solve(chosen, kl.RBF(chosen.logged.coords.n))


def toured(name, controller, **options):
    """The run, and its set-points."""
    if name == "arm":
        setpoints = np.repeat([[0.8], [1.8], [0.5], [-1.0]], 120, 0)
        plant, x0, options = arm, np.zeros(3), options | {"measure": lambda x: x[..., :1], "noise": 0.002}
    else:
        plant = kl.make_plant(name)
        setpoints, x0, options = np.repeat(plant.tour, 140, 0), np.zeros(plant.n), options | {"noise": plant.noise}
    return kl.simulate(plant, controller, x0, len(setpoints), setpoint=setpoints, **options), setpoints


def worst_offset(run, setpoints):
    """Just before each change, in the largest step."""
    ends = np.r_[np.flatnonzero(np.diff(setpoints, axis=0).any(1)), len(setpoints) - 1]
    return np.abs((run.states[ends] - setpoints[ends]) / np.abs(np.diff(setpoints, axis=0)).max(0)).max()


def random_maps(rng, n, m, k):
    sensor, actuator = (rng.uniform(0.1, 1, (2, count, 6)).cumsum(-1) - 1.5 for count in (n, m))
    coupling = 0.1 * rng.normal(size=(2 * m + m * (k - n), k, 6))
    return StaticMaps(sensor, actuator, rng.uniform(0.1, 1, (k, 6)).cumsum(-1) - 1.5, coupling)


@given(st.integers(0, 10**6))
def test_tables_are_scipys_linear_splines_also_beyond_their_ends(seed):
    rng = np.random.default_rng(seed)
    knots, values, x = rng.uniform(0.1, 1, (2, 7)).cumsum(1), rng.normal(size=(3, 2, 7)), rng.uniform(-3, 9, (20, 2))
    each = np.array([[make_interp_spline(knots[i], row[i], 1)(x[:, i]) for i in (0, 1)] for row in values])
    np.testing.assert_allclose(Curves(knots, values[0])(x), each[0].T, atol=1e-10)
    np.testing.assert_allclose(CurveSums(knots, values)(x), each.sum(1).T, atol=1e-10)
    members = (torch.tensor(np.stack([part, part])) for part in (knots, values))
    np.testing.assert_allclose(CurveSums(*members)(torch.tensor(np.stack([x, x])))[1], each.sum(1).T, atol=1e-10)


@given(st.integers(0, 10**6), st.sampled_from([2, 4]))
def test_maps_invert_and_another_operating_input_shifts_v_by_a_constant(seed, k):
    rng = np.random.default_rng(seed)
    maps, (y, u), reading = random_maps(rng, 2, 2, k), 3 * rng.normal(size=(2, 9, 2)), 0.3 * rng.normal(size=(9, k))
    np.testing.assert_allclose([maps.measured(maps.lifted(y)), maps.command(maps.level(u))], [y, u], atol=1e-9)

    def lifted_input(maps, u, reading):
        gain, shift = maps.terms(reading)
        return (1 + gain) * maps.level(u) + shift

    moved = maps.about(u[0])
    change = lifted_input(moved, u - u[0], reading) - lifted_input(maps, u, reading)
    np.testing.assert_allclose(change, np.tile(change[0], (9, 1)), atol=1e-9)
    np.testing.assert_allclose(lifted_input(moved, np.zeros(2), np.zeros(k)), 0, atol=1e-9)


def test_the_gain_stays_positive_far_beyond_the_log():
    maps = random_maps(np.random.default_rng(0), 1, 1, 1)
    assert (maps.terms(np.array([[-1e9], [1e9]]))[0] > -1).all()


def test_each_dictionary_has_shapes_of_its_own():
    line = np.linspace(-1, 1, 17)
    cubic, cosine = shapes_of(kl.Polynomial(2, 3), 17), shapes_of(Cosine(2), 17)
    np.testing.assert_allclose(np.vander(line, 4) @ np.polyfit(line, cubic, 3), cubic, atol=1e-9)
    assert [one.shape[1] for one in (shapes_of(kl.Polynomial(2, 1), 17), cubic, cosine)] == [1, 3, 2]
    assert np.abs(shapes_of(kl.RBF(2), 17)[:, -1] - shapes_of(kl.Autoencoder(2), 17)[:, -1]).max() > 0.01


def test_the_titration_curve_is_found():
    found, y = problem("titration").estimation, np.linspace(-2.2, 2.2, 12)[:, None]
    np.testing.assert_allclose(found.estimator.holding_input(y), 5 * np.sinh(y / 1.1), rtol=0.05, atol=0.2)
    assert found.models.maps.formula == "w = φ(y), v = h(u)"
    assert found.choice.model.dead_times == (2,)


def test_gravity_is_found_from_a_log_under_feedback():
    found, y = problem("arm").estimation, np.linspace(-2, 2, 9)[:, None]
    np.testing.assert_allclose(found.estimator.holding_input(y), 9 * np.sin(y), atol=0.35)
    assert found.models.maps.reads_rates


def test_the_members_differ_and_are_all_like_the_plant():
    rig, ensemble = kl.make_plant("cone_tank"), problem("cone_tank").estimation.plausible()
    x, state = np.zeros(rig.n), ensemble.first(np.zeros((3, 1, 1)))
    for _ in range(80):
        x, state = rig(x, [9.0]), ensemble.advance(state, np.full((3, 1, 1), 9.0))
    np.testing.assert_allclose(ensemble.outputs(state).ravel(), x[0], rtol=0.1)
    tables = ensemble.maps.actuator
    assert 0 < abs(tables[1] - tables[0]).max() < 0.1 * abs(tables).max()


def test_the_holding_input_is_estimated_through_the_maps():
    options = {"observer": "auto", "track": [0], "operating_point": [1.8]}
    controller = kl.design(kl.collect("titration", 20), kl.Autoencoder(1), 0.875, **options)
    assert controller.operating_point[1] == pytest.approx(5 * np.sinh(1.8 / 1.1), rel=0.04)
    u, sent = controller.runtime().step([1.8])
    assert sent
    assert u == pytest.approx(controller.operating_point[1])


def test_a_linear_log_keeps_the_linear_model_and_says_why():
    data = TWO_LAGS.log()
    controller = kl.design(data, kl.Autoencoder(1), 0.8, observer="auto", track=[0])
    np.testing.assert_array_equal(controller.observer.readout, linear_design(data, track=[0]).observer.readout)
    assert controller.info["observer"]["maps"] is None
    assert "of its error on held-out data" in controller.info["notes"][0]
    short = kl.design(TWO_LAGS.log(100), kl.Autoencoder(1), 0.8, observer="auto")
    assert short.info["observer"]["maps"] is None


@pytest.mark.parametrize("name", ["titration", "cone_tank", "mixing_tank", "arm"])
def test_the_whole_range_is_held_with_few_messages(name):
    run, setpoints = toured(name, designed(name))
    assert worst_offset(run, setpoints) < 0.1
    assert run.sent.mean() < 0.12


@pytest.mark.parametrize("trigger", TRIGGERS[:3])
@pytest.mark.parametrize("hold", HOLDS)
def test_v_falls_on_the_model_between_its_maps(hold, trigger):
    """The model is stepped here, from the plant's own input, so a drift that the trigger missed would show."""
    controller = replace(designed("arm", hold, trigger), deadband=0.0, input_limits=None)
    policy, maps, S, rng = controller.policy, controller.policy.maps, controller.lyapunov, np.random.default_rng(0)
    z, target = rng.normal(size=(300, policy.p)), np.c_[rng.normal(size=300), rng.uniform(-2, 2, 300)]
    memory, silent = policy.first_memory(np.zeros(300)), 0
    for _ in range(40):
        decision = policy.step(policy.signal(z, target), memory)
        gain, shift = maps.terms(z @ policy.reading + np.c_[target[:, 1], 0 * target[:, 1]])
        after = z @ policy.A.T + ((1 + gain) * maps.level(decision.u) + shift - target[:, :1]) @ policy.B.T
        before, now = (
            ((x @ S) * x).sum(1) + policy.trigger.storage(m.state) for x, m in ((z, memory), (after, decision.memory))
        )
        assert (now <= controller.alpha * before * (1 + 1e-7)).all()
        z, memory, silent = (
            after * (1 + 0.02 * rng.normal(size=z.shape)),
            decision.memory,
            silent + (~decision.sent).sum(),
        )
    assert silent > 100
    assert "lifted coordinates" in kl.claims(controller).certified.detail


def test_the_error_is_what_the_held_input_really_does():
    policy, rng = replace(designed("arm").policy, limits=None), np.random.default_rng(0)
    held, signal = (policy.signal(rng.normal(size=(50, policy.p)), rng.normal(size=(50, 2))) for _ in range(2))
    acting = policy.lifted(policy.level(held), signal)
    np.testing.assert_allclose(
        policy.error(held, signal)[:, : policy.p] @ policy.K.T, acting - policy.input(signal), atol=1e-8
    )
    assert np.abs(acting - policy.input(held)).max() > 0.1


def test_a_clock_gets_no_maps_whose_drift_it_could_not_see():
    options = {"observer": "auto", "track": [0], "trigger": "periodic", "period": 3}
    controller = kl.design(kl.collect("cone_tank", 20), kl.Polynomial(1, 4), 0.9, **options)
    assert controller.info["observer"]["maps"] == "w = φ(y), v = h(u)"
    assert kl.claims(controller).certified.holds
    for hold, holds in zip(HOLDS, (False, True), strict=True):
        coupled = replace(designed("cone_tank", hold), trigger_rule=controller.trigger_rule)
        assert kl.claims(coupled).certified.holds is holds


def test_the_deadband_has_one_width_in_y():
    loop, widths = designed("titration").loop, []
    for level in (0.0, 2.2):
        y = np.array([level])
        threshold = loop.with_policy(gamma=0).sense(loop.first_sensor(loop.estimator.first(y)), y, y).decision.threshold
        widths.append(threshold**0.5 / np.cosh(level / 1.1))
    assert widths[0] == pytest.approx(widths[1], rel=0.25)


@pytest.mark.parametrize("limits", [(-12, 14), (-np.inf, 14)])
def test_the_limits_hold_and_a_level_beyond_them_is_reported(limits):
    controller = replace(designed("cone_tank"), input_limits=np.reshape(limits, (2, 1)).astype(float))
    with pytest.warns(kl.KoetcWarning, match="cannot be reached"):
        run = kl.simulate("cone_tank", controller, [0, 0], 400, setpoint=[23])
    assert run.inputs.max() == pytest.approx(14)
    assert run.states[-1, 0] == pytest.approx(20 * np.exp(14 / 20) - 20, rel=0.02)


@pytest.mark.parametrize(
    ("name", "hold", "trigger"),
    [("titration", "predictive", "periodic"), ("arm", "predictive", "lyapunov"), ("mixing_tank", "zoh", "dynamic")],
)
def test_files_ends_and_exports_decide_alike(tmp_path, name, hold, trigger):
    controller = designed(name, hold, trigger)
    run, setpoints = toured(name, controller)
    controller.save(tmp_path / "c.safetensors")
    controller.export_onnx(tmp_path / "c.onnx")
    loaded, graph = kl.load(tmp_path / "c.safetensors"), onnxruntime.InferenceSession(tmp_path / "c.onnx")
    loop, memory = pickle.loads(pickle.dumps(controller)).runtime(), np.zeros(graph.get_inputs()[1].shape)
    sensor, actuator = loaded.sensor_side(True), loaded.controller_side(True)
    for y, setpoint in zip(run.states[:300], setpoints, strict=False):
        (u, sent), message = loop.step(y, setpoint), sensor.step(y, setpoint)
        exported, fired, memory = graph.run(None, {"x": y, "memory": memory, "setpoint": setpoint})
        np.testing.assert_allclose([actuator.step(message), exported], [u, u], atol=1e-8)
        assert sent == fired == (message is not None)
    start = np.full(controller.coords.n, 0.5)
    np.testing.assert_allclose(*(kl.simulate(None, one, start).states for one in (controller, loaded)), atol=1e-9)
    if shutil.which("cc"):
        same_as_python(
            controller, Compiled(controller, tmp_path / "double", "float64"), run.states[:-1], list(setpoints)
        )
        assert Compiled(controller, tmp_path / "single").library.koetc_selftest() == 0


def test_only_maps_need_the_new_format(tmp_path):
    for controller, version in ((designed("titration"), "3"), (linear_design(TWO_LAGS.log()), "2")):
        controller.save(tmp_path / "c.safetensors")
        with safe_open(tmp_path / "c.safetensors", "pt") as file:
            assert file.metadata()["format_version"] == version


@pytest.mark.parametrize(
    "damage", [lambda table: table.flip(-1), lambda table: table[..., :5], lambda table: table / 0]
)
def test_maps_that_the_loop_could_not_invert_are_refused(tmp_path, damage):
    designed("arm").save(path := tmp_path / "c.safetensors")
    rewritten(path, lambda tensors: tensors.update({"maps.actuator": damage(tensors["maps.actuator"])}))
    with pytest.raises(kl.KoetcError, match="maps"):
        kl.load(path)


def test_a_controller_of_format_3_gives_its_recorded_outputs():
    recorded = json.loads((ROOT / "tests/fixtures/format_3/maps.json").read_text("utf-8"))
    loop = kl.load(ROOT / "tests/fixtures/format_3/maps.safetensors").runtime()
    inputs, sent = zip(*map(loop.step, recorded["y"], recorded["setpoint"]), strict=True)
    np.testing.assert_allclose(inputs, recorded["u"], atol=1e-8)
    assert list(sent) == recorded["sent"]


def test_maps_work_without_set_points_and_with_a_given_order():
    controller = kl.design(arm_log(), kl.Polynomial(1, 5), 0.88, Q=25, R=0.1, observer=4, hold="predictive")
    run = kl.simulate(arm, controller, [1.9, 0, 8.5], 150, measure=lambda x: x[..., :1])
    assert controller.policy.coupled
    assert controller.observer.order == 4
    assert run.converged
    assert run.sent.mean() < 0.3


def test_training_needs_far_fewer_messages_than_with_a_linear_model(tmp_path):
    rig, shares = kl.make_plant("titration"), []
    options = {"Q": rig.Q, "R": rig.R, "observer": "auto", "track": [0], "input_limits": rig.limits} | QUICK
    for dictionary in (kl.Polynomial(1, 1), kl.Autoencoder(1)):
        controller = kl.train(kl.collect(rig, 20), dictionary, rig.alpha, hold="predictive", out=tmp_path, **options)
        run, setpoints = toured("titration", controller)
        shares.append(run.sent.mean())
    assert shares[1] < min(shares[0] / 2.5, 0.025)
    assert worst_offset(run, setpoints) < 0.08
    options |= {"steps": 20, "resume": True}
    resumed = kl.train(kl.collect(rig, 20), dictionary, rig.alpha, hold="predictive", out=tmp_path, **options)
    assert resumed.info["training"]["step"] == 2 * controller.info["training"]["step"]
    assert not torch.equal(resumed.lift_module.dictionary.gate.weight, dictionary.widened(2).gate.weight)


def test_the_report_draws_the_maps_and_a_tour(tmp_path):
    settings = ["plant=mixing_tank", "dictionary=polynomial", "collect.episodes=15", "evaluation.starts=2"]
    assert main(["design", *settings, "evaluation.steps=280", f"out={tmp_path}"]) == 0
    assert "The static nonlinearities" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "maps.png").stat().st_size > 20_000
    assert json.loads((tmp_path / "metrics.json").read_text("utf-8"))["observer"]["maps"].startswith("w = φ(y)")


def test_a_linear_design_that_does_not_settle_over_the_range_is_warned_of():
    options = {"Q": 25, "R": 0.1, "track": [0], "input_limits": (-30, 30), "hold": "predictive"}
    narrowed = linear_design(arm_log(), 0.88, **options)
    assert worst_offset(*toured("arm", narrowed)) < 0.1
    controller = linear_design(arm_log(), 0.88, deadband=4 * narrowed.deadband, **options)
    assert worst_offset(*toured("arm", controller)) > 0.12
    assert any("does not settle" in doubt and "nonlinear" in doubt for doubt in controller.warnings)


@pytest.mark.parametrize("name", ["titration", "cone_tank", "mixing_tank"])
def test_a_wide_rig_is_logged_for_as_long_as_was_asked(name):
    assert kl.collect(name, episodes=1, steps=1000).samples == 1000


def test_the_damping_of_a_free_run_is_level_beyond_the_log():
    rng = np.random.default_rng(0)
    y, u, rates = rng.normal(size=(3, 500, 1))
    family = MapFamily(y, u, shapes_of(kl.Polynomial(1, 3), KNOTS), True, rates, 1, runs_free=True)
    maps = family.maps(0.3 * rng.normal(size=family.size))
    at_rest, moving = (maps.terms(np.c_[[-90, -30, 30, 90], [rate] * 4])[1][:, 0] for rate in (0.0, 1.0))
    np.testing.assert_allclose((moving - at_rest)[[0, 3]], (moving - at_rest)[[1, 2]])


def test_design_narrows_a_deadband_that_leaves_an_offset_and_warns_of_one_that_was_given():
    rig, dictionary = kl.make_plant("mixing_tank"), kl.Polynomial(2, 3)
    options = Options(
        rig.alpha, Q=rig.Q, R=rig.R, observer="auto", track=[0, 1], input_limits=rig.limits, hold="predictive"
    )
    problem = Problem.of(kl.collect(rig, 30), options, dictionary)
    free = solve(problem, dictionary)
    assert Protocol(rig, starts=4).outcomes(free)[0].figures.offset < 0.1
    assert not free.warnings
    assert free.deadband < 0.8 * (usual := problem.deadband_for(free.lift_module))
    assert "still off" in solve(replace(problem, deadband=1.5 * usual), dictionary).warnings[0]


@pytest.mark.parametrize(
    ("offsets", "factor"),
    [
        ([0.15, 0.08, 0.05, 0.02, 0.01], 0.5),
        ([0.12, 0.095, 0.09, 0.092, 0.082], 0.7),
        ([0.09, 0.073, 0.065, 0.06, 0.06], 1),
    ],
    ids=["its cause", "a slow tail besides", "a slow tail alone"],
)
def test_a_deadband_is_narrowed_no_further_than_helps(offsets, factor, monkeypatch):
    tried, offsets, deadbands = evidence._tried, iter(offsets), []

    def scripted(controller, *models):
        runs, goals, size = tried(controller, *models)
        runs.errors[..., 0] = next(offsets) * size[0]
        deadbands.append(controller.deadband)
        return runs, goals, size

    monkeypatch.setattr(evidence, "_tried", scripted)
    monkeypatch.setattr(evidence, "_with_every_bend", lambda found: found)
    assert linear_design(TWO_LAGS.log(), track=[0]).deadband == factor * deadbands[0]
