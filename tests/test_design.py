import warnings
from functools import partial

import numpy as np
import pytest
import torch
from helpers import EXACT, MANIFOLD_A, MANIFOLD_B, QUICK, linear_log, scipy_gain

import koetc_learn as kl

LINEAR = kl.Polynomial(2, 1)
A, B = np.array([[0.95, 0.1], [-0.1, 0.9]]), np.array([[0.0], [0.2]])


def doubts(data, dictionary=LINEAR, alpha=0.8, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        controller = kl.design(data, dictionary, alpha, **options)
    assert {str(warning.message) for warning in caught} >= set(controller.warnings)
    return " ".join(controller.warnings)


def feedback_log(law, decimals=None, seed=0):
    rng = np.random.default_rng(seed)
    states, inputs = [rng.normal(size=(30, 2))], []
    for _ in range(30):
        inputs.append(law(states[-1]))
        states.append(states[-1] @ A.T + inputs[-1] @ B.T)
    return kl.Trajectories(*(np.stack(part, 1).round(decimals or 300) for part in (states, inputs)))


def test_an_exact_lift_comes_out_exact(manifold_data):
    controller = kl.design(manifold_data, kl.Monomials(EXACT), 0.9, Q=1, R=0.1, backend="torch")
    np.testing.assert_allclose(np.c_[controller.A, controller.B], np.c_[MANIFOLD_A, MANIFOLD_B], atol=1e-9)
    expected = scipy_gain(MANIFOLD_A, MANIFOLD_B, 0.9, np.diag([1.0, 1, 0]), 0.1 * np.eye(1))
    np.testing.assert_allclose(controller.gain, expected, atol=1e-6)
    np.testing.assert_array_equal(controller.lift([3.0, 5.0]), [3, 5, 9])
    assert controller.info["held_out"]["tolerated"] == 1
    assert not controller.warnings


def test_the_fewest_samples_that_the_rank_condition_allows():
    controller = kl.design(linear_log(A, B, samples=3, episodes=1), LINEAR, 0.8)
    np.testing.assert_allclose(controller.A, A, atol=1e-9)
    assert kl.claims(controller).consistent.holds is None


def test_a_log_longer_than_one_chunk_is_fitted_whole():
    data = linear_log(A, B, samples=9000, episodes=2)
    data.states[1][-1] += 50  # the very last sample must count
    assert 1e-5 < np.abs(kl.design(data, LINEAR, 0.8).A - A).max() < 0.1


def test_delays_recover_a_hidden_state():
    full = linear_log(A, B)
    data = kl.Trajectories([x[:, :1] for x in full.states], full.inputs)
    controller = kl.design(data, kl.Polynomial(1, 1), 0.8, delays=1)
    modes = np.linalg.eigvals(controller.A)
    np.testing.assert_allclose(
        np.sort_complex(modes[abs(modes) > 0.1]), np.sort_complex(np.linalg.eigvals(A)), atol=1e-8
    )
    run = kl.simulate(lambda x, u: A @ x + B @ u, controller, [1.0, 0.5], 80, measure=lambda x: x[:1])
    assert abs(run.states[-1, 0]) < 1e-3


@pytest.mark.parametrize("make", [kl.design, partial(kl.train, **QUICK)])
def test_spare_delays_on_clean_data_do_no_harm(make):
    controller = make(linear_log(A, B), LINEAR, 0.8, delays=2)
    modes = np.linalg.eigvals(controller.A)
    np.testing.assert_allclose(
        np.sort_complex(modes[abs(modes) > 0.1]), np.sort_complex(np.linalg.eigvals(A)), atol=1e-6
    )
    assert kl.simulate(lambda x, u: A @ x + B @ u, controller, [1.0, 0.5], 80).converged


@pytest.mark.parametrize("explicit", [True, False])
def test_units_do_not_matter_when_scaled(pendulum_data, explicit):
    x_unit, u_unit = np.array([1e3, 1e-3]), 1e3
    other = kl.Trajectories([x * x_unit for x in pendulum_data.states], [u * u_unit for u in pendulum_data.inputs])
    weights = [{"Q": 1, "R": 0.1}, {"Q": x_unit**-2, "R": 0.1 / u_unit**2}] if explicit else [{}, {}]
    first, second = (
        kl.design(data, kl.Polynomial(2, 3), 0.95, scale=True, **given)
        for data, given in zip((pendulum_data, other), weights, strict=True)
    )
    assert first.gamma_star == pytest.approx(second.gamma_star, rel=1e-6)
    np.testing.assert_allclose(first.gain * u_unit, second.gain, rtol=1e-5)


def test_ways_to_give_the_rate(pendulum_data):
    assert kl.design(pendulum_data, LINEAR, time_constant=1.0).alpha == pytest.approx(np.exp(-0.1))
    assert kl.design(pendulum_data, LINEAR, settling_time=4.0).alpha == pytest.approx(np.exp(-0.1))
    with pytest.warns(kl.KoetcWarning, match="chosen from the data"):
        chosen = kl.design(pendulum_data, LINEAR)
    assert kl.simulate("pendulum", chosen, [1.0, 0.0], 200).converged


def test_the_smallest_rate_is_named(manifold_data):
    assert kl.smallest_alpha(manifold_data, kl.Monomials(EXACT)) == pytest.approx(0.36)
    with pytest.raises(kl.KoetcError, match=r"mode at 0\.6.*above 0\.36"):
        kl.design(manifold_data, kl.Monomials(EXACT), 0.35)
    assert kl.design(manifold_data, kl.Monomials(EXACT), 0.37).gamma > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"alpha": alpha}, "alpha must") for alpha in (0, -1, 1.01, np.nan, "0.9", True)),
        ({"time_constant": 3}, "only one"),
        ({"Q": np.eye(3)}, r"\(2, 2\)"),
        ({"Q": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"R": 0}, "definite"),
        ({"hold": "foh"}, "zoh, predictive"),
        ({"delays": -1}, "delays"),
        ({"delays": 100}, "Too few samples"),
        ({"deadband": -1}, "deadband"),
        ({"input_limits": (1, 2)}, "around the operating input"),
        ({"operating_point": [1, 2, 3]}, "2 values"),
        ({"gain": np.ones((2, 2))}, r"\(1, 2\)"),
        ({"gain": "best"}, "max_gamma"),
        ({"gain": np.zeros((1, 2)), "alpha": 1}, "infinite"),
        ({"gain": "max_gamma", "alpha": 1}, "no maximum"),
        ({"gamma": 50}, "cannot be certified"),
        ({"dictionary": kl.Polynomial(3)}, "n=3"),
        ({"dictionary": kl.Polynomial}, "instance"),
        ({"data": np.ones((9, 2))}, "Trajectories"),
        ({"data": linear_log(A, B, 5, 1), "dictionary": kl.Polynomial(2, 3)}, "Too few samples"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(kl.KoetcError, match=words):
        kl.design(**{"data": linear_log(A, B), "dictionary": LINEAR, "alpha": 0.8} | options)


@pytest.mark.parametrize(
    ("feature", "words"), [(lambda x: 2 * x, "duplicate"), (torch.ones_like, "constant"), (torch.log, "NaN")]
)
@pytest.mark.parametrize("make", [kl.design, kl.train])
def test_bad_observables(make, feature, words):
    class Given(kl.Dictionary):
        def features(self, x):
            return feature(x)

    with pytest.raises(kl.KoetcError, match=words):
        make(linear_log(A, B), Given(2), 0.8)


@pytest.mark.parametrize("decimals", [None, 6, 3, 2])
def test_feedback_without_excitation_is_refused(decimals):
    with pytest.raises(kl.KoetcError, match=r"no excitation.*dither"):
        kl.design(feedback_log(lambda x: x @ [[-0.731], [-1.377]], decimals), LINEAR, 0.8)


def test_saturated_feedback_without_excitation_is_doubted():
    assert "lacks excitation" in doubts(feedback_log(lambda x: (x @ [[-0.7], [-1.3]]).clip(-0.5, 0.5), 4))


def test_other_doubts():
    rng, data = np.random.default_rng(1), linear_log(A, B, 200)
    assert not doubts(data)
    assert "far outside the logged range" in doubts(data, alpha=0.05)
    assert "outside the logged range of" in doubts(kl.Trajectories([x + 100 for x in data.states], data.inputs))
    assert "not an equilibrium" in doubts(data, operating_point=([1.0, 1.0], [0.0]))
    unrelated = kl.Trajectories(data.states, rng.normal(size=(5, 200, 1)))
    assert "not distinguishable from zero" in doubts(unrelated, alpha=0.95)
    assert "fit is poor" in doubts(kl.Trajectories(rng.normal(size=(500, 2)), rng.normal(size=500)))


def test_spurious_slow_modes_of_the_features_do_not_dictate_the_gain():
    """On an open-loop log of a linear plant, x² seems to persist, and seems to answer a little to the input."""
    data = linear_log(np.array([[0.9]]), np.array([[0.2]]), 4000, 1)
    assert "was shrunk" in doubts(data, kl.Polynomial(1, 3), 0.7)
    assert kl.simulate(lambda x, u: 0.9 * x + 0.2 * u, kl.design(data, kl.Polynomial(1, 3), 0.7), [1.0], 40).converged
