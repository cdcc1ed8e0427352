import copy
import pickle

import control
import numpy as np
import pytest
import torch
from helpers import MANIFOLD_A, MANIFOLD_B, random_model, scipy_gain, swept_gamma
from hypothesis import given
from hypothesis import strategies as st

import koetc_learn as kl
from koetc_learn.lmi import programs
from koetc_learn.lmi.certificate import certify

BACKENDS = ["torch", "cvxpylayers"]
problems = given(st.integers(0, 10**6), st.integers(1, 10), st.integers(1, 3), st.sampled_from([0.7, 0.9, 1.0]))


@pytest.mark.parametrize("backend", BACKENDS)
@problems
def test_values_match_scipy_and_a_frequency_sweep(backend, seed, p, m, alpha):
    A, B = random_model(seed, p, m)
    K = scipy_gain(A, B, alpha)
    np.testing.assert_allclose(kl.GainLayer(alpha, backend)(A, B), K, atol=1e-4 * np.abs(K).max())
    assert kl.ThresholdLayer(alpha, backend)(A, B, K).item() == pytest.approx(swept_gamma(A, B, K, alpha), rel=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@problems
def test_gradients_match_finite_differences(backend, seed, p, m, alpha):
    rng = np.random.default_rng(seed)
    point = [*random_model(seed, p, m), np.eye(p), np.eye(m)]
    direction = [rng.normal(size=part.shape) for part in point]
    direction[2:] = [part + part.T for part in direction[2:]]

    def reference(step):
        A, B, Q, R = (part + step * change for part, change in zip(point, direction, strict=True))
        return swept_gamma(A, B, scipy_gain(A, B, alpha, Q, R), alpha)

    A, B, Q, R = tensors = [torch.tensor(part, requires_grad=True) for part in point]
    kl.ThresholdLayer(alpha, backend)(A, B, kl.GainLayer(alpha, backend)(A, B, Q, R)).backward()
    slope = sum((tensor.grad.numpy() * change).sum() for tensor, change in zip(tensors, direction, strict=True))
    assert slope == pytest.approx((reference(1e-6) - reference(-1e-6)) / 2e-6, rel=1e-2)


def test_the_sign_is_opposite_to_python_control():
    A, B = random_model(0, 4, 2)
    theirs = control.dlqr(A / 0.9**0.5, B / 0.9**0.5, np.diag([1, 2, 3, 4]), 0.1 * np.eye(2))[0]
    np.testing.assert_allclose(kl.GainLayer(0.9, Q=[1, 2, 3, 4], R=0.1)(A, B), -theirs, atol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_batches_broadcast(backend):
    models = [random_model(seed, 3, 2) for seed in range(4)]
    A, B = torch.tensor(np.array([A for A, _ in models])).view(2, 2, 3, 3), models[0][1]
    gamma = kl.ThresholdLayer(0.9, backend)(A.float(), B, kl.GainLayer(0.9, backend)(A, B))
    expected = [swept_gamma(one, B, scipy_gain(one, B, 0.9), 0.9) for one, _ in models]
    np.testing.assert_allclose(gamma, np.reshape(expected, (2, 2)), rtol=1e-4)


def test_a_needle_of_a_peak_is_found():
    turn = 0.99999 * np.array([[np.cos(1.234), np.sin(1.234)], [-np.sin(1.234), np.cos(1.234)]])
    F, B, K = (
        np.block([[turn, np.zeros((2, 1))], [np.zeros((1, 2)), 0.9]]),
        np.array([[1e-3], [0], [1]]),
        np.ones((1, 3)),
    )
    gamma = kl.ThresholdLayer(1.0, "torch")(F - B @ K, B, K).item()
    assert gamma == pytest.approx(swept_gamma(F - B @ K, B, K, 1.0), rel=1e-6)
    assert gamma < 0.2 / (10 * 3**0.5)  # far below what the broad peak alone allows


@pytest.mark.parametrize("backend", BACKENDS)
def test_zero_gain_infeasible_gain_and_forbidden_rate(backend):
    threshold = kl.ThresholdLayer(0.9, backend)
    assert threshold([[0.5]], [[1.0]], [[0.0]]).isinf()
    with pytest.raises(kl.KoetcError, match=r"alpha above 1\.44"):
        threshold([[1.2]], [[1.0]], [[0.0]])
    with pytest.raises(kl.KoetcError, match=r"uncontrollable mode at 0\.6.*0\.36"):
        kl.GainLayer(0.3, backend)(MANIFOLD_A, MANIFOLD_B)


def test_bad_arguments():
    A, B = random_model(0, 3, 1)
    for call, words in [
        (lambda: kl.GainLayer(0.9)(A, B[:2]), r"\(3, 3\) and \(2, 1\)"),
        (lambda: kl.ThresholdLayer(0.9)(A, B, B), r"\(\.\.\., 1, 3\)"),
        (lambda: kl.GainLayer(0.9)(A * np.nan, B), "NaN"),
        (lambda: kl.GainLayer(0.9, R=-1.0)(A, B), "R must"),
        (lambda: kl.GainLayer(0.9)(np.stack([A] * 2), np.stack([B] * 3)), "broadcast"),
        (lambda: kl.ThresholdLayer(0.9, "scs"), "backend"),
    ]:
        with pytest.raises(kl.KoetcError, match=words):
            call()


def test_a_solver_that_stops_early_gives_no_answer(monkeypatch, manifold_data):
    monkeypatch.setitem(programs.SETTINGS, "max_iter", 2)
    with pytest.raises(kl.KoetcError, match="MaxIterations"):
        kl.design(manifold_data, kl.Polynomial(2, 1), 0.9, backend="cvxpylayers")
    assert kl.design(manifold_data, kl.Polynomial(2, 1), 0.9).certificate.margin > 0  # auto falls back


@pytest.mark.parametrize("backend", BACKENDS)
def test_used_layers_copy_and_pickle(backend):
    A, B = random_model(0, 3, 1)
    layer = kl.GainLayer(0.9, backend)
    K = layer(A, B)
    assert not layer.state_dict()
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(A, B), K)


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 3), st.sampled_from([0, 1, 2]))
def test_certificates_hold_on_samples_whatever_the_scales(seed, p, m, decades):
    rng, (A, B) = np.random.default_rng(seed), random_model(seed, p, m)
    K, scale = scipy_gain(A, B, 0.9), 10.0 ** rng.uniform(-decades, decades, p)
    A, B, K = A * scale[:, None] / scale, B * scale[:, None], K / scale
    certificate = certify(A, B, K, 0.9)
    z, e = rng.normal(size=(2, 500, p)) * scale
    e *= certificate.gamma * np.linalg.norm(z, axis=1, keepdims=True) / np.linalg.norm(e, axis=1, keepdims=True)
    V, following = (((v @ certificate.S) * v).sum(1) for v in (z, z @ A.T + (z + e) @ (B @ K).T))
    assert (following <= 0.9 * V).all()
    assert 0.98 * certificate.gamma_star <= certificate.gamma < certificate.gamma_star


def test_the_eigenvalue_check_can_fail():
    from dataclasses import replace

    A, B = random_model(3, 4, 1)
    certificate = certify(A, B, scipy_gain(A, B, 0.9), 0.9)
    assert certificate.margin > 0
    for wrong in ({"gamma": 1.001 * certificate.gamma_star}, {"alpha": 0.89}, {"S": -certificate.S}):
        assert replace(certificate, **wrong).margin < 0


def test_a_lift_of_two_hundred_is_certified():
    A, B = random_model(0, 200, 4, radius=1.0)
    assert certify(A, B, kl.GainLayer(0.9)(A, B).numpy(), 0.9).margin > 0
