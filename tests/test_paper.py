import numpy as np
import pytest
from helpers import MANIFOLD_A, MANIFOLD_B, swept_gamma
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize_scalar

import koetc_learn as kl
from koetc_learn.paper import algorithm, example_1, example_2, example_3
from koetc_learn.paper.experiments import matrices


def test_example_1_printed_gain():
    controller = kl.design(example_1.logged(), example_1.DICTIONARY, 0.9, gain=example_1.PRINTED_GAIN)
    event, periodic = (
        kl.simulate("slow_manifold", controller, [0.5, -0.4], 100, period=period) for period in (None, 1)
    )
    assert controller.gamma_star == pytest.approx(0.76641, abs=1e-5)
    assert event.sent.sum() == 60
    assert [np.square(run.inputs).sum() for run in (event, periodic)] == pytest.approx([0.3517, 0.2773], abs=1e-4)


def test_example_3_printed_gain():
    controller = kl.design(example_3.logged(), example_3.DICTIONARY, 0.9, gain=example_3.PRINTED_GAIN, gamma=0.4653)
    assert (controller.gamma, controller.gamma_star) == (0.4653, pytest.approx(0.4856, abs=1e-4))
    assert kl.simulate("linear", controller, [0.5, -0.4], 100).sent.sum() == 37


@pytest.mark.parametrize(("example", "at_least"), [(example_1, 0.78), (example_3, 0.72)])
def test_max_gamma(example, at_least):
    best = kl.design(example.logged(), example.DICTIONARY, 0.9, gain="max_gamma")
    assert swept_gamma(best.A, best.B, best.gain, 0.9) == pytest.approx(best.gamma_star, rel=1e-6)
    assert best.gamma_star >= at_least


def row_space_gamma(K, S):
    """For S fixed up to a scale c, the largest t is the least eigenvalue of a Schur complement."""
    F, N = MANIFOLD_A + MANIFOLD_B @ K, MANIFOLD_B @ K

    def largest_t(c):
        through = c * N.T @ S @ F
        return np.linalg.eigvalsh(
            c * (0.9 * S - F.T @ S @ F) - through.T @ np.linalg.solve(np.eye(3) - c * N.T @ S @ N, through)
        )[0]

    top = 1 / np.linalg.eigvalsh(N.T @ S @ N)[-1]
    return np.sqrt(-minimize_scalar(lambda c: -largest_t(c), bounds=(0, top), options={"xatol": 1e-12}).fun)


@pytest.mark.parametrize("best_S", [False, True])
def test_on_an_exact_lift_the_printed_lmi_equals_the_row_space_form(best_S):
    data, K = example_1.logged(), example_1.PRINTED_GAIN
    ours, printed = kl.design(data, example_1.DICTIONARY, 0.9, gain=K), matrices(data, example_1.DICTIONARY)
    S = (
        ours.lyapunov
        if best_S
        else solve_discrete_lyapunov((MANIFOLD_A + MANIFOLD_B @ K).T / 0.9**0.5, np.diag([1.0, 2, 3]))
    )
    G1 = np.linalg.lstsq(np.vstack([printed.Z0, printed.U0]), np.vstack([np.eye(3), K]) @ np.linalg.inv(S))[0]
    gamma = algorithm.theorem_2(printed, G1, 0.9)
    assert gamma == pytest.approx(row_space_gamma(K, S), rel=1e-4)
    assert gamma == pytest.approx(ours.gamma_star, rel=1e-4) if best_S else gamma < ours.gamma_star


def test_on_an_inexact_lift_the_printed_lmi_accepts_a_loop_that_does_not_converge():
    data = example_2.logged()
    gamma, loop = example_2.printed_algorithm_loop(data, degree=1)
    assert gamma > 100
    assert loop.sent.sum() < 5
    assert np.linalg.norm(loop.states[-1]) > 0.5
    ours = kl.design(data, kl.Polynomial(2, 1), 0.7)
    assert ours.gamma_star < 1
    assert kl.simulate("polynomial", ours, example_2.START, 150).converged
