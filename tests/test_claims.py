"""No claim says yes to what was not seen."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from helpers import QUICK, TWO_LAGS, linear_design, linear_log

import koetc_learn as kl

LINEAR, COST = kl.Polynomial(2, 1), {"Q": 1, "R": 0.1}
A, B = np.diag([1.05, 0.8]), np.array([[1.0], [0]])
STARTS = np.c_[np.linspace(0.8, 1, 50), np.linspace(-0.01, 0.01, 50)]


def exact(x, u):
    return x @ A + u @ B.T


@pytest.fixture(scope="module")
def linear():
    return kl.design(linear_log(A, B, 5, 50), LINEAR, 0.9, **COST)


def observed(controller, plant=exact, starts=STARTS, steps=100, **options):
    return kl.claims(controller, kl.simulate(plant, controller, starts, steps, **options)).observed


def test_the_held_out_claim_judges_the_worst_input_that_the_trigger_lets_through():
    plant = kl.make_plant("cascade")
    data = kl.collect(plant)
    c = kl.design(data, kl.Polynomial(3, 1), plant.alpha, **COST)
    x = np.vstack([episode[:-1] for episode in data.states[4::5]])

    def V(x):
        return ((x @ c.lyapunov) * x).sum(-1)

    def falling(gamma):
        reach = gamma * np.linalg.norm(x, axis=1, keepdims=True) * np.linalg.norm(c.gain)
        return np.mean(np.maximum(*(V(plant(x, x @ c.gain.T + side * reach)) for side in (1, -1))) < V(x))

    assert falling(c.gamma) < falling(0) - 0.01
    assert c.info["held_out"]["tolerated"] == pytest.approx(falling(c.gamma), abs=0.004)
    assert kl.claims(c).consistent.holds is False


def test_with_an_observer_the_claim_says_that_it_judges_the_logged_inputs():
    assert "own inputs were not tested" in kl.claims(linear_design(TWO_LAGS.log(600), observer=2)).consistent.detail


def test_only_the_samples_that_were_tested_are_counted():
    data = linear_log(A, B, 5, 50)
    c = kl.design(data, LINEAR, 0.9, deadband=0.3, **COST)
    x = np.vstack([episode[:-1] for episode in data.states[4::5]])
    tested = int((0.1 * ((x @ c.lyapunov) * x).sum(1) > 0.3**2).sum())
    assert 0 < tested < len(x)
    assert f"of {tested} samples" in kl.claims(c).consistent.detail
    assert kl.claims(kl.design(data, LINEAR, 0.9, deadband=1e3, **COST)).consistent.holds is None


def test_data_that_chose_the_checkpoint_are_not_called_held_out(polynomial_data):
    trained = kl.train(polynomial_data, LINEAR, 0.7, **QUICK | {"steps": 0})
    claims = kl.claims(trained, kl.simulate(None, trained, [0.3, 0.1]))
    assert "held" not in str(claims)
    assert "optimistic" in claims.consistent.detail
    assert "trained against, so this is optimistic" in claims.observed.detail


def test_observed_says_what_was_seen(linear):
    claim = observed(linear, steps=30)
    distance = np.abs(kl.simulate(exact, linear, STARTS, 30).states[:, -1]).max()
    assert claim.holds
    assert f"50 of 50 distinct starts converged: after 30 steps, to within {distance:.2g}" in claim.detail
    assert f"{0.05 ** (1 / 50):.1%}" in claim.detail


def test_observed_takes_only_this_controller_under_its_trigger(linear, tmp_path):
    run = kl.simulate(exact, linear, STARTS)
    linear.save(tmp_path / "controller")
    for twin in (kl.load(tmp_path / "controller"), copy.deepcopy(linear)):
        assert kl.claims(twin, run).observed.holds
    for other in (
        replace(linear, deadband=5.0),
        replace(linear, heartbeat=3),
        replace(linear, input_limits=np.array([[-1.0], [1.0]])),
    ):
        assert kl.claims(other, run).observed.holds is None
    assert observed(linear, period=1).holds is None


def test_observed_counts_distinct_starts(linear):
    assert "2 of 2 distinct" in observed(linear, starts=np.tile(STARTS[:2], (100, 1))).detail
    assert observed(linear, starts=0 * STARTS).holds is None


@pytest.mark.parametrize(
    ("plant", "steps", "seen"),
    [
        (lambda x, u: x * [1.05, 1.02] + u @ B.T, 100, "growing"),
        (lambda x, u: x * [1.05, 1.02] + u @ B.T, 20, "growing"),
        (lambda x, u: exact(x, u) + np.array([0, 0.01]), 100, "offset"),
    ],
)
def test_a_loop_that_grows_or_rests_at_an_offset_has_not_converged(linear, plant, steps, seen):
    assert kl.simulate(plant, linear, STARTS, steps).converged.all()
    claim = observed(linear, plant, steps=steps)
    assert claim.holds is False
    assert seen in claim.detail


def test_noise_and_a_small_deadband_are_no_offset(linear):
    assert observed(linear, noise=0.01, disturbance=0.002).holds
    assert observed(replace(linear, deadband=1e-3)).holds
