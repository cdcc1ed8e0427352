"""The certificate for outages, against every pattern of loss."""

from dataclasses import replace
from itertools import groupby, product

import numpy as np
import pytest
from helpers import TWO_LAGS, linear_design, linear_log, random_model, rewritten

import koetc_learn as kl
from koetc_learn._support.arrays import quadratic

STEPS = 11


def designed(seed, acknowledged=True, burst=3, **options):
    A, B = random_model(seed, 2, 1, radius=0.25)
    model, link = (0.9 * np.eye(2) + A, 0.3 * B), kl.Link(0.3, burst, acknowledged=acknowledged)
    return kl.design(linear_log(*model), kl.Polynomial(2, 1), 0.9, link=link, **options)


def patterns(most):
    every = product([False, True], repeat=STEPS)
    return np.array(
        [[False, *one] for one in every if all(len(list(run)) <= most for down, run in groupby(one) if down)]
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "options",
    [{}, {"trigger": "lyapunov"}, {"trigger": "dynamic", "heartbeat": 1}, {"acknowledged": False, "heartbeat": 1}],
    ids=["static", "lyapunov", "dynamic", "blind"],
)
def test_v_falls_under_every_pattern_of_loss_that_is_certified(options, seed):
    controller = designed(seed, **options)
    if (outage := controller.outage) is None:
        assert (options.get("trigger"), kl.claims(controller).certified.holds) == ("lyapunov", False)
        return
    down, angles = patterns(outage.losses), np.random.default_rng(seed).uniform(0, np.pi, 2**STEPS)
    x0 = np.c_[np.cos(angles), np.sin(angles)][: len(down)]
    run = kl.simulate(lambda x, u: x @ controller.A.T + u @ controller.B.T, controller, x0, STEPS + 1, losses=down)
    scaled = quadratic(run.states[:, :-1], outage.proof.P) / outage.rate ** np.arange(STEPS + 1)
    for values, good in zip(scaled, run.delivered | (~run.sent & outage.from_silence), strict=True):
        assert (np.diff(values[good]) <= 0).all()
    assert f"outage of {outage.losses} lost" in kl.claims(controller).certified.detail


def test_the_number_for_a_scalar_plant_is_the_closed_form():
    """With a message in each step, a stretch of j steps multiplies x by a^j + (a^j - 1) / (a - 1) b k."""
    log = linear_log(np.array([[1.05]]), np.array([[1.0]]))
    controller = kl.design(log, kl.Polynomial(1, 1), 0.9, gain=[[-0.25]], heartbeat=1, link=kl.Link(0.3, 3))
    factors = np.abs(1.05 ** np.arange(1, 30) - 5 * (1.05 ** np.arange(1, 30) - 1))
    assert controller.outage.losses == np.argmax(factors >= 1) - 1
    assert controller.outage.rate == pytest.approx(
        factors[controller.outage.losses] ** (2 / (controller.outage.losses + 1)), rel=1e-4
    )


def test_a_predictive_hold_stands_outages_from_any_error_that_is_let_through():
    controller, rng = designed(0, hold="predictive"), np.random.default_rng(0)
    (A, B, K), outage = (controller.A, controller.B, controller.gain), controller.outage
    z, e = rng.normal(size=(2, 5000, 2))
    held = z + e * controller.gamma * np.linalg.norm(z, axis=1, keepdims=True) / np.linalg.norm(
        e, axis=1, keepdims=True
    )
    first = quadratic(z, outage.proof.P)
    for j in range(1, outage.losses + 2):
        z, held = z @ A.T + held @ (B @ K).T, held @ (A + B @ K).T
        assert (quadratic(z, outage.proof.P) <= outage.rate**j * first).all()
    assert outage.from_silence


def test_the_claim_says_how_often_an_outage_is_longer():
    controller = designed(0, heartbeat=1)
    assert (
        f"{100 * (2 / 3) ** controller.outage.losses:.2g}% of this link's outages"
        in kl.claims(controller).certified.detail
    )


def test_where_nothing_is_proved_the_claim_says_no():
    blind = linear_design(TWO_LAGS.log(), link=kl.Link(0.3, 3))
    found = kl.claims(blind)
    assert (blind.outage, found.certified.holds, found.consistent.holds is None) == (None, False, False)
    assert "never acted" in found.certified.detail


def test_the_proof_is_checked_again_on_loading_and_for_the_loop_that_runs(tmp_path):
    controller, path = designed(0, acknowledged=False, heartbeat=1), tmp_path / "c.safetensors"
    controller.save(path)
    assert kl.load(path).outage.losses == controller.outage.losses
    assert not kl.claims(replace(controller, heartbeat=2)).certified.holds
    rewritten(path, lambda tensors: tensors["outage.P"][0, 0].mul_(1e4))
    with pytest.raises(kl.KoetcError, match="certificate for outages"):
        kl.load(path)


def test_design_lowers_gamma_to_leave_spare_attempts():
    chosen = designed(0, burst=20)
    widest = designed(0, burst=20, gamma=0.999 * chosen.gamma_star)
    assert chosen.gamma < widest.gamma
    assert chosen.outage.losses > (widest.outage.losses if widest.outage else 0)
