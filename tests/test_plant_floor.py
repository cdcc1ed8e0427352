"""Manual mode, missing and wild readings, rate limits and angles: in every form that the loop takes."""

from dataclasses import replace
from functools import cache

import numpy as np
import onnxruntime
import pytest
from compiled import Actuator, Compiled, Loop
from helpers import ROOT, TWO_LAGS, LinearRig, linear_design, linear_log, random_model

import koetc_learn as kl

MODEL = random_model(2, 3, 1, radius=1.05)
LATE = LinearRig(TWO_LAGS.A, TWO_LAGS.B, TWO_LAGS.C, dead=3)
SLUGGISH = LinearRig([[0.99, 0.01], [0, 0.9]], [[0], [0.1]], [[1, 0]])


def linear(x, u):
    return x @ MODEL[0].T + u @ MODEL[1].T


@cache
def made(kind, hold="zoh", **options):
    if kind == "measured":
        return kl.design(linear_log(*MODEL), kl.Polynomial(3, 1), 0.9, hold=hold, **options)
    if kind == "delays":
        return kl.design(TWO_LAGS.log(noise=1e-4), kl.Polynomial(1, 2), 0.8, hold=hold, delays=1, **options)
    if kind == "maps":
        return replace(kl.load(ROOT / "tests/fixtures/format_3/maps.safetensors"), **options)
    return linear_design(LATE.log(), track=[0], hold=hold, input_limits=(-5, 5), **options)


@pytest.mark.parametrize("link", [None, kl.Link(delay=2)])
@pytest.mark.parametrize("hold", ["zoh", "predictive"])
def test_after_a_long_spell_by_hand_the_loop_takes_over_without_a_bump(hold, link):
    """By hand, 0.4 and a load of 0.6 hold the output at 1. For most of that time the loop wants another."""
    controller, k = made("observer", hold, link=link), np.arange(400)
    run = LATE.run(
        controller, 400, setpoint=np.where(k < 280, -2.0, 1), load=[0.6], applied=np.where(k < 300, 0.4, np.nan)
    )
    assert np.abs(run.inputs[300:] - 0.4).max() < 0.1
    assert np.abs(run.states[300:] - 1).max() < 0.05


def test_a_missing_reading_is_the_models_prediction():
    x0, missing = np.array([1.0, -1, 0.5]), np.arange(30) % 4 > 0
    whole, holed = (kl.simulate(linear, made("measured"), x0, 30, missing=one) for one in (None, missing))
    np.testing.assert_allclose(holed.states, whole.states, atol=1e-7)


def test_a_third_of_the_readings_can_be_missed():
    options = {"setpoint": np.repeat([0, 1.0, -1], 100), "load": np.repeat([0, 0.5], 150), "noise": 0.01}
    runs = [
        kl.simulate(LATE, made("observer"), np.zeros((50, 5)), 300, measure=LATE.measure, missing=share, **options)
        for share in (0, 0.3)
    ]
    errors = [np.sqrt(np.square(run.states[:, 1:, 0] - options["setpoint"]).mean()) for run in runs]
    assert errors[0] < errors[1] < 1.15 * errors[0]


def test_a_long_gap_is_warned_of_once_and_nan_still_raises():
    loop = made("observer").runtime()
    assert (loop.step(None)[1], loop.step([0.5])[1]) == (False, True)
    with pytest.warns(kl.KoetcWarning, match="no reading for") as told:
        [loop.step(None) for _ in range(100)]
    assert (len(told), loop.missing) == (1, 101)
    with pytest.raises(kl.KoetcError, match="NaN"):
        made("observer").runtime(skip_spikes=True).step([np.nan])


@pytest.mark.parametrize(
    "name", ["format_2/observer", "format_2/observer_alone", "format_2/track_alone", "format_3/maps"]
)
def test_an_old_file_has_what_its_observer_expects(name):
    """At rest, with the readings that it expects, the estimate must follow its own model."""
    controller = kl.load(ROOT / f"tests/fixtures/{name}.safetensors")
    observer, y = controller.loop.estimator, 0.1 * np.ptp(controller.state_range, axis=0)
    np.testing.assert_allclose(observer.shown(observer.first(y)), y, rtol=0.03)


def test_what_an_observer_expects_is_recovered_from_its_other_matrices():
    controller = made("observer")
    bare = replace(controller, observer=replace(controller.observer, expected=None))
    np.testing.assert_allclose(bare.loop.estimator.expected, controller.observer.expected, atol=1e-3)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("kind", ["observer", "delays"])
def test_a_wild_reading_is_a_missing_one_and_a_jump_is_followed(kind, first):
    ys = [[0.1]] * 5 + [[-127.0]] + [[0.1]] * 5
    ys = ys[5:] if first else ys
    skipping, told = made(kind).runtime(skip_spikes=True), made(kind).runtime()
    for y in ys:
        np.testing.assert_allclose(skipping.step(y)[0], told.step(None if y == [-127] else y)[0])
    for y in (None, [3.0], [3.0], [3.0]):
        np.testing.assert_allclose(skipping.step([3.0])[0], told.step(y)[0])
    assert skipping.spikes == 2


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
def test_a_slow_input_keeps_its_rate_and_settles_without_swinging(hold):
    log, rate = SLUGGISH.log(dwell=100, noise=0.001), 0.02
    controller = linear_design(log, 0.96, track=[0], hold=hold, input_rates=rate, R=0.02, Q=1)
    run = SLUGGISH.run(controller, 900, setpoint=[1.0])
    assert np.abs(np.diff(run.inputs[:, 0], prepend=0)).max() <= rate * (1 + 1e-9)
    assert (run.states.max() < 1.05, np.abs(run.states[400:] - 1).max() < 0.03) == (True, True)
    assert "rate limit" in kl.claims(controller).certified.detail


def test_rates_are_per_second_and_are_saved(tmp_path):
    log = linear_log(*MODEL)
    timed = kl.Trajectories(log.states, log.inputs, sample_time=0.1)
    kl.design(timed, kl.Polynomial(3, 1), 0.9, input_rates=[0.5]).save(tmp_path / "c.safetensors")
    assert abs(
        kl.load(tmp_path / "c.safetensors").runtime().step([9.0, 9, 9], applied=[2.0])[0][0] - 2
    ) == pytest.approx(0.05)
    with pytest.raises(kl.KoetcError, match="positive"):
        kl.design(timed, kl.Polynomial(3, 1), 0.9, input_rates=0)


@pytest.mark.parametrize(
    ("kind", "hold", "options"),
    [
        ("observer", "zoh", {"input_rates": 0.2}),
        ("observer", "predictive", {"input_rates": 0.2, "link": kl.Link(delay=1)}),
        ("delays", "predictive", {}),
        ("maps", None, {}),
    ],
)
def test_every_form_of_the_loop_does_the_same(kind, hold, options, tmp_path):
    controller, k, rng = made(kind, hold, **options), np.arange(60), np.random.default_rng(0)
    (y0, u0), size = controller.operating_point, np.ptp(controller.state_range, axis=0)
    setpoint, missing = y0 + 0.2 * size if controller.track else None, (rng.random(60) < 0.3) | (k == 0)
    by_hand = np.where((k >= 20) & (k < 35), u0[0] + 0.1, np.nan)
    misread = np.where((k == 45) | (k == 2), -127.0, np.nan)
    run = kl.simulate(
        None,
        controller,
        y0 + 0.1 * size,
        60,
        setpoint=setpoint,
        applied=by_hand,
        missing=missing & np.isnan(misread),
        misread=misread,
        skip_spikes=True,
    )
    ys = [
        [wild] if np.isfinite(wild) else None if lost else y
        for y, wild, lost in zip(run.states, misread, missing, strict=False)
    ]

    code = Compiled(controller, tmp_path, "float64", skip_spikes=True)
    controller.export_onnx(tmp_path / "c.onnx", on_a_plant=True, skip_spikes=True)
    graph, whole = onnxruntime.InferenceSession(tmp_path / "c.onnx"), [controller.runtime(skip_spikes=True), Loop(code)]
    sensors = [controller.sensor_side(True, skip_spikes=True).step, Loop(code).sense]
    actuators, queues = (
        [Actuator(code), controller.controller_side(True)],
        [[None] * controller.link.delay for _ in "12"],
    )
    memory = np.zeros(graph.get_inputs()[1].shape)
    for step, (y, applied) in enumerate(zip(ys, [u0, *run.inputs], strict=False)):
        given = {
            "x": y0 if y is None else np.array(y),
            "memory": memory,
            "present": np.array(y is not None),
            "applied": applied,
        }
        u, sent, memory = graph.run(None, given | ({} if setpoint is None else {"setpoint": setpoint}))
        for loop in whole:
            np.testing.assert_allclose(np.r_[loop.step(y, setpoint, applied)], np.r_[u, sent], atol=1e-6)
        for sense, actuator, queue in zip(sensors, actuators, queues, strict=True):
            queue.append(sense(y, setpoint, applied))
            acted = actuator.step(queue.pop(0), applied)
            assert np.isfinite(by_hand[step]) or acted == pytest.approx(run.inputs[step], abs=1e-6)
        assert sent == run.sent[step]
    assert (memory[-1], whole[0].spikes, code.library.koetc_selftest()) == (2, 2, 0)


def turntable(x, u):
    speed = x[..., 1] + 0.02 * (200 * u[..., 0] - 5 * x[..., 1])
    return np.stack([x[..., 0] + 0.02 * speed, speed], -1)


@cache
def heading():
    rng, x, inputs, rows = (
        np.random.default_rng(0),
        np.zeros(2),
        np.repeat(np.random.default_rng(1).uniform(-4, 4, 150), 20),
        [],
    )
    for u in inputs:
        rows.append((x[0] + rng.normal(0, 0.1)) % 360)
        x = turntable(x, np.array([u]))
    log = kl.Trajectories(np.c_[rows], np.c_[inputs], angles={0: 360})
    return linear_design(log, 0.85, track=[0], operating_point=([0], [0]), input_limits=(-12, 12))


@pytest.mark.parametrize(("start", "goal"), [(170, 190), (183, 175), (180, 180), (350, 10), (100, 270), (-90, 100)])
def test_an_angle_goes_the_short_way_anywhere_on_the_circle(start, goal, tmp_path):
    run = kl.simulate(
        turntable, heading(), [start, 0], 200, setpoint=[goal], measure=lambda x: x[..., :1] % 360, noise=0.1
    )
    assert (run.converged, np.abs(run.deviations()[0][-50:]).max() < 1) == (True, True)
    travelled = np.unwrap(run.states[:, 0], period=360)
    assert travelled[-1] - travelled[0] == pytest.approx((goal - start + 180) % 360 - 180, abs=1)
    if start == 170:
        ours, theirs = heading().runtime(), Loop(Compiled(heading(), tmp_path, "float64"))
        for y in run.states % 360:
            np.testing.assert_allclose(ours.step(y, [goal])[0], theirs.step(y, [goal])[0], atol=1e-8)


def test_a_set_point_can_go_round_and_round():
    goals = 1.0 * np.arange(1500)
    run = kl.simulate(turntable, heading(), [0, 0], 1500, setpoint=goals % 360, measure=lambda x: x[..., :1] % 360)
    assert np.ptp((np.unwrap(run.states[:-1, 0], period=360) - goals)[100:]) < 3
