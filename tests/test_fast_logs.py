"""Logs that are sampled fast for what they show, logs that say little, and the trial that follows a design."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TWO_LAGS, LinearRig, linear_design, problem_of
from scipy.linalg import expm

import koetc_learn as kl
from koetc_learn.data.operating_point import make_coordinates
from koetc_learn.data.pairs import Pairs, pace, thinned
from koetc_learn.designing.evidence import after_a_trial
from koetc_learn.models.state_space import InnovationsModel


def pairs_of(data):
    return Pairs(data, make_coordinates(data, None, 0)[0])


def heater(rate):
    """Two lags and a dead time of four, sampled `rate` times in each unit of time."""
    step = expm(np.array([[-1 / 30, 1 / 30, 0], [0, -1 / 8, 1 / 8], [0, 0, 0]]) / rate)
    return LinearRig(step[:2, :2], step[:2, 2:], [[1, 0]], dead=4 * rate)


def swing_up(rate):
    """A pendulum is pumped up until it nearly stands, with the state measured."""
    rng, x, states, inputs = np.random.default_rng(0), np.array([0.3, 0.0]), [], []
    for dither in np.repeat(rng.normal(size=200), 5 * rate):
        states.append(x + 0.002 * rng.normal(size=2))
        inputs.append([2 * np.tanh(x[1] * (16.5 - x[1] ** 2 / 2 - 10 * (1 - np.cos(x[0])))) + dither])
        for _ in range(10 // rate):
            x = x + 0.003 * np.array([x[1], inputs[-1][0] - 10 * np.sin(x[0] + 0.003 * x[1])])
    return kl.Trajectories(np.array(states), np.array(inputs))


def verdict(warnings):
    return [text.split(":")[0] for text in warnings]


def test_the_pace_follows_the_sampling_and_not_the_noise():
    paces = [pace(pairs_of(heater(rate).log(2000 * rate, dwell=30 * rate, noise=0.1))) for rate in (1, 10)]
    assert paces[1] == pytest.approx(10 * paces[0], rel=0.25)


def test_a_smoothed_and_thinned_integrator_is_still_one():
    u = np.random.default_rng(0).normal(size=(200, 1))
    for smooth in (False, True):
        slower = thinned(pairs_of(kl.Trajectories(np.cumsum(np.r_[[[0]], u], 0), u)), 7, smooth).data
        np.testing.assert_allclose(np.diff(slower.states[0], axis=0), 7 * slower.inputs[0], atol=1e-12)


def test_a_model_at_a_faster_rate_is_the_same_plant():
    slow, fast = heater(1), heater(5)
    found = InnovationsModel(slow.A, slow.B, slow.C, np.zeros((2, 1)), np.eye(1), (4,)).faster(5, np.eye(1))
    np.testing.assert_allclose(np.c_[found.A, found.B], np.c_[fast.A, fast.B], atol=1e-12)
    assert found.dead_times == (20,)
    alternating = InnovationsModel(
        np.diag([-0.5, 1.0]), np.ones((2, 1)), np.eye(1, 2), np.zeros((2, 1)), np.eye(1), (0,)
    )
    assert alternating.faster(4, np.eye(1)).response(1 + 1e-9) == pytest.approx(1 / 1.5)


def test_a_log_ten_times_as_fast_gives_the_same_model_and_verdict():
    found = []
    for rate in (1, 10):
        log = heater(rate).log(3000 * rate, dwell=30 * rate, noise=0.02)
        controller = linear_design(log, 0.88 ** (1 / rate), track=[0], observer=2)
        run = kl.simulate(None, controller, [0], 60 * rate, setpoint=[1], period=1)
        true = heater(rate).run(controller, 60 * rate, setpoint=[1], period=1)
        np.testing.assert_allclose(run.states, true.states, atol=0.04)
        found.append((controller.warnings, true.states[::rate]))
    assert found[0][0] == found[1][0] == []
    np.testing.assert_allclose(found[0][1], found[1][1], atol=0.06)


def test_a_thin_log_is_thin_at_any_rate():
    slow, fast = (problem_of(swing_up(rate), 0.95, operating_point=([np.pi, 0], 0)).warnings for rate in (1, 10))
    assert verdict(slow) == verdict(fast)
    assert all("too few data" in doubts[0] and "clearly nonlinear" in doubts[0] for doubts in (slow, fast))


def test_one_step_of_a_linear_plant_is_not_called_nonlinear():
    rig, rng, power = heater(1), np.random.default_rng(0), np.r_[np.zeros(10), np.full(590, 40.0)][:, None]
    states = [rig.rest]
    for u in power:
        states.append(rig(states[-1], u))
    data = kl.Trajectories(rig.measure(np.array(states)) + 0.05 * rng.normal(size=(601, 1)), power)
    (doubt,) = [one for one in problem_of(data, 0.9, operating_point=([30], 30)).warnings if "too few data" in one]
    assert "single transient" in doubt
    assert "clearly nonlinear" not in doubt


def test_a_stiff_servo_from_a_log_without_dither_rejects_its_load():
    def servo(x, u):
        speed = x[..., 1] + 0.001 * (0.4 * u[..., 0] - 2 * x[..., 1] - 0.2 * np.tanh(x[..., 1] / 0.001))
        return np.stack([x[..., 0] + 0.001 * speed, speed], -1)

    speeds = np.convolve(np.repeat([0.05, 0, 0.12, 0, -0.05, 0, -0.12, 0] * 2, 600), np.ones(100) / 100, "same")
    rng, x, ys, us = np.random.default_rng(0), np.zeros(2), [], []
    for wanted in 0.001 * np.cumsum(speeds):
        ys.append(x[:1])
        us.append([30_000 * (wanted - x[0]) - 220 * x[1] + 0.1 * rng.normal()])
        x = servo(x, np.array(us[-1]))
    options = {"track": [0], "Q": 0.002**-2, "R": 0.25, "operating_point": [0.05], "deadband": 0}
    controller = linear_design(kl.Trajectories(np.array(ys), np.array(us)), 0.98, **options)
    errors = np.abs(
        kl.simulate(servo, controller, [0.05, 0], 1500, load=[2], measure=lambda x: x[..., :1]).states - 0.05
    )
    assert errors[-300:].max() < 0.3 * errors.max()
    assert controller.observer.decay_rate < 0.98**0.25


def test_the_trial_names_each_fault_and_no_other():
    found = problem_of(TWO_LAGS.log(), 0.8, observer="auto", track=[0]).estimation
    controller = linear_design(TWO_LAGS.log(), track=[0])

    def trial_warnings(one, found):
        return after_a_trial(one, found, one.deadband, 0.07)[1]

    assert trial_warnings(controller, found) == []
    (doubt,) = trial_warnings(replace(controller, deadband=30.0), found)
    assert "does not settle" in doubt
    (doubt,) = trial_warnings(replace(controller, deadband=1e-9), found)
    assert "sends on" in doubt
    assert trial_warnings(replace(controller, deadband=0.0), found) == []
    assert "times slower than the loop" in trial_warnings(controller, found.retuned(1e-3, 1))[0]
