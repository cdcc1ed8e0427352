"""Pushes at random times: in the simulator, in training, and as a measure."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import QUICK, TWO_LAGS, linear_design, linear_log, problem_of
from hypothesis import given
from hypothesis import strategies as st

import koetc_learn as kl
from koetc_learn.loop.scenario import drawn_pushes
from koetc_learn.report.comparison import SAME_LIFT, Point, spent_at, under_pushes
from koetc_learn.report.protocol import PUSHES, Figures, Protocol

A, B = np.array([[1.05, 0.1], [0, 0.9]]), np.array([[0.0], [0.5]])
LOG, LINEAR = linear_log(A, B, 8, 60), kl.Polynomial(2, 1)
PLANT = kl.Plant(lambda x, u: x @ A.T + u @ B.T, [1, 2], alpha=0.8)


@pytest.fixture(scope="module")
def predictive():
    return kl.design(LOG, LINEAR, 0.8, Q=1, R=0.1, hold="predictive", deadband="auto")


@given(st.integers(2, 60), st.integers(2, 9), st.integers(0, 99))
def test_pushes_keep_their_gaps_and_sizes_and_spare_the_last_interval(interval, count, seed):
    many, few = (
        drawn_pushes(interval, np.array([1, 3]), (runs, count * interval), np.random.default_rng(seed))
        for runs in (20, 3)
    )
    np.testing.assert_array_equal(many[:3], few)
    assert (np.abs(many) <= [1, 3]).all()
    assert not many[:, -interval:].any()
    for run in many:
        moments = np.flatnonzero(run.any(1))
        assert moments[0] < interval
        assert (np.abs(np.diff(moments) - interval) <= interval / 2 + 1).all()


def test_pushes_come_at_any_phase_of_a_clock():
    pushed = drawn_pushes(40, np.ones(1), (500, 440), np.random.default_rng(0)).any(2)
    assert pushed.sum(1).mean() == pytest.approx(10, rel=0.03)
    assert np.bincount(pushed.nonzero()[1] % 8) / pushed.sum() == pytest.approx(np.full(8, 1 / 8), abs=0.02)


def test_a_given_push_is_a_jump_that_the_next_step_reports(predictive):
    jumps = np.zeros((120, 2))
    jumps[30] = 1, -1
    run = kl.simulate(PLANT, predictive, [0.0, 0.0], 120, pushes=jumps)
    np.testing.assert_allclose(run.states[1:] - PLANT(run.states[:-1], run.inputs), jumps, atol=1e-12)
    assert (run.pushed.nonzero()[0].tolist(), run.sent.nonzero()[0].tolist()) == ([30], [0, 31])
    assert run.converged
    assert run.metrics().settled == 1
    assert kl.claims(predictive, run).observed.holds


def test_random_pushes_fill_the_box_and_leave_the_noise_as_it_was(predictive, tmp_path):
    calm, run = (kl.simulate(PLANT, predictive, np.zeros((50, 2)), 200, noise=1e-3, pushes=one) for one in (None, 50))
    jumps = np.abs(run.states[:, 1:] - PLANT(run.states[:, :-1], run.inputs))
    assert jumps.max((0, 1)) == pytest.approx([1, 2], rel=0.05)
    before = run.pushed[0].argmax() + 1
    np.testing.assert_array_equal(run.inputs[0, :before], calm.inputs[0, :before])
    assert "50 of 50 distinct disturbed runs" in kl.claims(predictive, run).observed.detail
    assert len(run.plot(tmp_path / "run.png").axes[0].lines) == 2 + run.pushed[0].sum()


def test_a_loop_that_does_not_recover_from_a_push_has_not_converged(predictive):
    deaf = replace(predictive, deadband=1e6)
    assert not kl.simulate(lambda x, u: x, deaf, np.zeros((5, 2)), 100, pushes=50).converged.any()


def test_the_surrogate_and_an_observer_are_pushed_too():
    controller = linear_design(TWO_LAGS.log(600), observer=2)
    assert np.abs(kl.simulate(None, controller, [0.0], 200, pushes="auto").states).max() > 0.02
    assert TWO_LAGS.run(controller, pushes=60, push_size=[1, 0]).converged
    with pytest.raises(kl.KoetcError, match="Give push_size"):
        TWO_LAGS.run(controller, pushes=60)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pushes": "often"}, "mean number of steps"),
        ({"pushes": 1}, "pushes"),
        ({"pushes": 80}, "runs of 160 steps"),
        ({"pushes": np.zeros((7, 2))}, "shape"),
        ({"pushes": np.full((100, 2), np.nan)}, "finite"),
        ({"push_size": 1}, "Add pushes"),
    ],
)
def test_bad_pushes_are_refused(predictive, options, message):
    with pytest.raises(kl.KoetcError, match=message):
        kl.simulate(PLANT, predictive, [0.0, 0.0], **options)


def test_the_task_counts_what_the_simulator_does():
    tensors = torch.from_numpy(A), torch.from_numpy(B)
    module = kl.training_module(
        LOG, LINEAR, 0.8, Q=1, R=0.1, pushes=12, plant=lambda x, u: x @ tensors[0].T + u @ tensors[1].T
    )
    task, scenario, controller = module.validation.task, module.validation.trials.scenario, module.controller(False)
    figures, jumps = (
        task.figures(task.run(task.loop_of(controller), scenario)),
        scenario.pushes[:, 0, 0].swapaxes(0, 1).numpy(),
    )
    run = kl.simulate(PLANT, controller, scenario.plant[0, 0].numpy(), jumps.shape[1], pushes=jumps)
    moments = run.pushed.argmax(1)
    assert len(set(moments)) > 3
    counted = [sent[moment + 1 : moment + 13].sum() for sent, moment in zip(run.sent, moments, strict=True)]
    np.testing.assert_array_equal(figures["messages"][0, 0], counted)
    assert float(figures["cost"][0].mean()) == pytest.approx(run.metrics().cost, rel=0.01)


def test_training_for_pushes_saves_messages_under_pushes(pendulum, pendulum_data):
    task = {"alpha": 0.95, "Q": 1, "R": 0.1, "hold": "predictive", "deadband": "auto"}
    trained = kl.train(pendulum_data, kl.Autoencoder(2), pushes="auto", **task, **QUICK)
    ours, designed = (
        kl.simulate(pendulum, one, np.zeros((30, 2)), 600, pushes=150).metrics()
        for one in (trained, kl.design(pendulum_data, LINEAR, **task))
    )
    assert ours.converged == 30
    assert ours.sent < 0.9 * designed.sent
    assert ours.cost < 0.9 * designed.cost


def test_the_task_runs_with_an_observer_but_not_with_set_points():
    log = TWO_LAGS.log(600)
    record = kl.train(log, kl.Polynomial(1, 1), 0.8, observer=2, pushes=40, **QUICK).info["training"]
    assert (record["steps_taken_back"], record["result"]["lost"]) == (0, 0)
    with pytest.raises(kl.KoetcError, match="Leave out pushes"):
        kl.train(log, kl.Polynomial(1, 1), 0.8, observer=2, track=[0], pushes=40)


def test_a_run_with_other_pushes_is_not_resumed(tmp_path):
    kl.train(LOG, LINEAR, 0.8, pushes=30, out=tmp_path, **QUICK)
    with pytest.raises(kl.KoetcError, match="other settings: pushes"):
        kl.train(LOG, LINEAR, 0.8, out=tmp_path, resume=True, **QUICK)


@pytest.mark.parametrize(("cost", "expected"), [(20, 0.2), (5, 1), (90, 0.1), (np.inf, np.nan)])
def test_a_rival_is_read_at_equal_cost(cost, expected):
    def figures(sent, cost):
        return Figures(sent, sent, cost, 9, 9, 0)

    frontier = [Point(0, figures(0.1, 40)), Point(1, figures(0.4, 10))]
    assert spent_at(frontier, figures(0.05, cost), PUSHES, 1.0) == pytest.approx(expected, nan_ok=True)


def test_a_clock_loses_under_pushes_and_is_its_own_equal(predictive):
    problem, protocol = problem_of(LOG, 0.8, Q=1, R=0.1, hold="predictive"), Protocol(PLANT, starts=20)
    comparison = under_pushes(predictive, protocol, problem)
    assert comparison.at_equal_cost()[SAME_LIFT] < 0.1
    assert {point.policy.hold.label for curve in comparison.curves.values() for point in curve} == {"predictive"}
    clock = kl.design(LOG, LINEAR, 0.8, Q=1, R=0.1, hold="predictive", trigger="periodic", period=4)
    assert under_pushes(clock, protocol, problem).at_equal_cost()[SAME_LIFT] == pytest.approx(1, 0.05)
