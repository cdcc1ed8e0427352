"""Layers and certificates on badly conditioned problems, against sweeps and exact fractions."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import random_model, scipy_gain, swept_gamma

import koetc_learn as kl
from koetc_learn.lmi import programs as lmi
from koetc_learn.lmi import riccati
from koetc_learn.lmi.certificate import Certificate, certify


def barely_controllable(seed, p=4, m=2):
    rng, (A, B) = np.random.default_rng(seed), random_model(seed, p, m, 0.9)
    reach, turn = 10 ** rng.uniform(-7, -4), np.linalg.qr(rng.normal(size=(p, p)))[0]
    A[-1], B[-1] = np.r_[reach * A[-1, :-1], 1.03], reach * B[-1]
    return turn @ A @ turn.T, turn @ B


def test_a_gain_meets_the_rate_or_is_refused():
    radii = []
    for A, B in map(barely_controllable, range(150)):
        try:
            radii.append(np.abs(np.linalg.eigvals(A + B @ kl.GainLayer(1.0, "torch")(A, B).numpy())).max())
        except kl.KoetcError:
            continue
    assert len(radii) > 100
    assert max(radii) < 1


def test_a_gain_that_misses_the_rate_is_replaced(monkeypatch):
    A, B = random_model(0, 3, 1)
    for module in (riccati, lmi):
        monkeypatch.setattr(module, "lqr_gain", lambda A, B, Q, R: 0 * B.mT)
    np.testing.assert_allclose(kl.GainLayer(0.9)(A, B), scipy_gain(A, B, 0.9))


def test_a_large_gain_does_not_hide_the_peak():
    for A, B in map(barely_controllable, range(25)):
        K = scipy_gain(A, B, 1.0)
        if (true := swept_gamma(A, B, K, 1.0)) > 1e-6:
            assert kl.ThresholdLayer(1.0, "torch")(A, B, K).item() == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("backend", ["auto", "cvxpylayers"])
@pytest.mark.parametrize("dt", [1e-3, 1.2e-3, 2e-3, 3e-3])
def test_the_threshold_of_a_triple_integrator(dt, backend):
    sampled, alpha = scipy.linalg.expm(dt * np.eye(4, k=1)), np.exp(-dt)
    A, B = sampled[:3, :3], sampled[:3, 3:]
    K = scipy_gain(A, B, alpha)
    try:
        assert kl.ThresholdLayer(alpha, backend)(A, B, K).item() == pytest.approx(swept_gamma(A, B, K, alpha), rel=1e-4)
    except kl.KoetcError:
        if backend == "auto":
            raise


def test_a_certificate_is_valid_only_if_it_is_so_in_exact_arithmetic():
    """One state, at thresholds within rounding of the largest that its S allows."""
    verdicts = set()
    for seed in range(200):
        a, k = np.random.default_rng(seed).uniform([1, -1.3], [1.2, -0.9])
        s, f = 0.3, a + k
        edge = np.sqrt(0.9 * s - s * f**2 / (1 - s * k**2))
        for gamma in edge + np.spacing(edge) * np.arange(-2, 3):
            certificate = Certificate(*(np.array([[x]]) for x in (a, 1.0, k, s)), 0.9, gamma, 1.0)
            A, K, S, alpha, G = map(Fraction, (a, k, s, 0.9, gamma))
            holds = (alpha * S - G**2 - S * (A + K) ** 2) * (1 - S * K**2) > (S * K * (A + K)) ** 2
            verdicts.add((certificate.margin > 0, holds, certificate.valid))
    assert verdicts >= {(True, True, True), (True, False, False)}
    assert (True, False, True) not in verdicts


def test_certify_and_the_claim_use_the_exact_check(controller, monkeypatch):
    monkeypatch.setattr(Certificate, "valid", property(lambda self: False))
    assert kl.claims(replace(controller, certificate=replace(controller.certificate))).certified.holds is False
    with pytest.raises(kl.KoetcError, match="No Lyapunov matrix"):
        certify(controller.A, controller.B, controller.gain, controller.alpha)


def test_an_error_from_a_batch_names_the_item():
    A, B = torch.tensor([[1.1, 0.2], [0, 0.9]]).repeat(2, 3, 1, 1), [[0.0], [1.0]]
    K = kl.GainLayer(0.9)(A[0, 0], B)
    A[1, 2, 0, 1] = 0
    with pytest.raises(kl.KoetcError, match=r"Item \[1, 2\].*uncontrollable"):
        kl.GainLayer(0.9)(A, B)
    with pytest.raises(kl.KoetcError, match=r"Item \[1, 2\].*does not meet"):
        kl.ThresholdLayer(0.9)(A, B, K)
    A[0, 1, 0, 0] = torch.nan
    with pytest.raises(kl.KoetcError, match=r"Item \[0, 1\].*NaN"):
        kl.GainLayer(0.9)(A, B)
