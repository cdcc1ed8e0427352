"""Each of these fails if one safeguard of the claims or of training is taken out."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import QUICK, linear_log, problem_of, with_policy

import koetc_learn as kl
from koetc_learn.report.judgement import Judgement
from koetc_learn.report.protocol import Protocol
from koetc_learn.training import driver

A, B = np.array([[0.9, 0.2], [0.0, 0.8]]), np.array([[0.0], [1.0]])
LINEAR = kl.Polynomial(2, 1)


@pytest.fixture(scope="module")
def two_plants():
    """Every fifth episode, which is held out, comes from another plant."""
    usual, other = linear_log(A, B, 20, 50), linear_log(A - 0.3 * np.eye(2), B, 20, 50)
    return kl.Trajectories([(other if k % 5 == 4 else usual).states[k] for k in range(50)], usual.inputs)


@pytest.mark.parametrize("method", ["design", "train"])
def test_the_model_that_is_tested_has_not_seen_the_held_out_data(two_plants, method):
    controller = getattr(kl, method)(two_plants, LINEAR, 0.7, **(QUICK | {"steps": 0} if method == "train" else {}))
    x, u = np.array(two_plants.states[4::5]), np.array(two_plants.inputs[4::5])
    errors = np.sqrt(np.square(x[:, :-1] @ A.T + u @ B.T - x[:, 1:]).mean((0, 1)))
    expected = 1 - (errors / np.maximum(x[:, :-1].std((0, 1)), x[:, 1:].std((0, 1)))).max()
    assert controller.info["held_out"]["fit_one_step"] == pytest.approx(expected, abs=1e-4)


def test_the_training_batch_has_no_held_out_sample(two_plants):
    batch = kl.training_module(two_plants, LINEAR, 0.7).learner.batch
    now, following = batch.windows[-2:].numpy()
    np.testing.assert_allclose(following, now @ A.T + batch.inputs[-1].numpy() @ B.T, atol=1e-12)


@pytest.mark.parametrize(("tolerated", "fit", "holds"), [(0.95, 0.9, True), (0.95, 0.3, False), (0.85, 0.9, False)])
def test_the_held_out_claim_needs_both_conditions(controller, tolerated, fit, holds):
    held_out = {"samples": 100, "tolerated": tolerated, "fit_one_step": fit}
    assert kl.claims(replace(controller, info={"held_out": held_out})).consistent.holds == holds


@pytest.mark.parametrize(("left", "converged"), [(0.14, True), (0.16, False)])
def test_a_run_has_converged_below_15_percent_of_its_start(controller, left, converged):
    assert kl.simulate(lambda x, u: x * left**0.1, controller, [1.0, 1.0], 10).converged == converged


def judged(module, **changes):
    return module.validation.judge(with_policy(module.learner(), **changes).loop).summary()


def test_a_design_that_does_not_control_loses_its_runs(pendulum_data):
    module = kl.training_module(pendulum_data, LINEAR, 0.95)
    good, idle = judged(module), judged(module, K=torch.zeros(1, 2, dtype=torch.float64))
    assert good["lost"] < 10 < 500 < idle["lost"]
    assert idle["score"] > good["score"] + 10


def test_stress_shows_a_threshold_that_is_about_to_fail(pendulum_data):
    def first_failing(**tuning):
        module = kl.training_module(pendulum_data, LINEAR, 0.95, tuning=kl.Tuning(**tuning))
        return next(gamma for gamma in torch.linspace(0.25, 2, 71).double() if judged(module, gamma=gamma)["lost"])

    assert first_failing() < first_failing(stress=1)


@pytest.mark.parametrize(("lost", "steps"), [(0.0, 60), (1.0, 120)])
def test_validations_without_a_gain_end_the_steps(polynomial_data, monkeypatch, lost, steps):
    """While runs are lost, training has not levelled off, and gets all of its steps."""
    module = kl.training_module(polynomial_data, LINEAR, 0.7, refine=0, backend="torch", tuning=QUICK["tuning"])
    judge = module.validation.judge

    def worse_later(*design):
        scores = judge(*design)
        worse = scores._replace(score=torch.tensor([99.0]), figures=scores.figures | {"lost": torch.tensor([lost])})
        return worse if module.progress["step"] else scores

    monkeypatch.setattr(module.validation, "judge", worse_later)
    driver.run(module, progress=False)
    assert module.progress["step"] == steps
    assert torch.equal(module.best, module.first)


def test_the_refinement_stops_once_it_gains_nothing(polynomial_data):
    module, generations = kl.training_module(polynomial_data, LINEAR, 0.7, steps=0, refine=500, backend="torch"), []
    module.controller(report=generations.append)
    assert 10 < len(generations) < 100


def test_training_warns_when_even_the_baseline_fails(pendulum_data):
    controller = kl.train(pendulum_data, LINEAR, 0.95, input_limits=(-1, 1), **QUICK | {"steps": 0})
    assert any("the linear baseline fails" in warning for warning in controller.warnings)


def test_training_warns_of_lost_runs(pendulum_data):
    never = kl.train(pendulum_data, LINEAR, 0.95, trigger="periodic", period=60, **QUICK | {"steps": 0})
    assert any("validation runs in which the linear baseline succeeds" in warning for warning in never.warnings)


@pytest.mark.parametrize(("name", "weakened"), [("settling", 0.6), ("coverage", 0.1)])
def test_the_default_loss_pushes_back_a_gain_that_is_too_weak(pendulum_data, name, weakened):
    module = kl.training_module(pendulum_data, LINEAR, 0.95)

    def loss(share):
        design = module.learner()
        design = with_policy(design, K=share * design.loop.policy.K.detach())
        return module.loss(design, module.carried, np.random.default_rng(0)).parts[name]

    weak = torch.tensor(weakened, dtype=torch.float64, requires_grad=True)
    assert loss(weak) > 3 * loss(1.0).abs() + 0.05
    assert torch.autograd.grad(loss(weak), weak)[0] < 0


def test_the_verdict_follows_the_runs_and_the_claims():
    plant = kl.make_plant("linear")
    data, protocol = kl.collect(plant), Protocol(plant, starts=10, steps=40)
    problem, controller = problem_of(data, 0.9, Q=1, R=0.1), kl.design(data, LINEAR, 0.9, Q=1, R=0.1)
    cases = {
        "good": [(controller, protocol)],
        "caution": [(controller, Protocol(starts=10)), (replace(controller, heartbeat=1), protocol)],
        "bad": [(replace(controller, deadband=1e3), protocol)],
    }
    for level, pairs in cases.items():
        assert {Judgement(*pair, problem).verdict().level for pair in pairs} == {level}


def test_a_refit_that_scores_a_little_worse_is_never_worse_than_the_start(polynomial_data, monkeypatch):
    module = kl.training_module(polynomial_data, LINEAR, 0.7, steps=0, refine=0)
    scores, judge = iter([0.0, 0.05, 0.5]), module.validation.judge
    monkeypatch.setattr(
        module.validation, "judge", lambda one: judge(one)._replace(score=torch.tensor([next(scores)]).double())
    )
    assert module.controller().info["training"]["result"]["score"] == 0


@pytest.mark.parametrize(("logged", "own", "holds"), [(0.3, 0.8, True), (0.8, 0.3, False)])
def test_the_fit_that_counts_is_that_under_the_controllers_own_inputs(controller, logged, own, holds):
    record = controller.info["held_out"] | {"tolerated": 1.0, "fit_one_step": logged, "fit_own_inputs": own}
    claim = kl.claims(replace(controller, info={"held_out": record})).consistent
    assert claim.holds == holds
    assert f"{logged:.0%} under the logged inputs" in claim.detail


def test_the_fit_under_the_controllers_own_inputs_is_that_on_the_plant(polynomial_data):
    controller, held_out = kl.design(polynomial_data, LINEAR, 0.8), np.array(polynomial_data.states[4::5])
    u = (x := held_out[:, :-1].reshape(-1, 2)) @ controller.gain.T
    reached = kl.make_plant("polynomial")(x, u)
    errors = np.sqrt(np.square(x @ controller.A.T + u @ controller.B.T - reached).mean(0))
    expected = 1 - (errors / np.maximum(x.std(0), reached.std(0))).max()
    assert controller.info["held_out"]["fit_own_inputs"] == pytest.approx(expected, abs=0.01)


def test_a_lyapunov_trigger_whose_first_design_fails_most_runs_becomes_cautious():
    """The gene network's input gain varies fortyfold, and the lifted model's is constant."""
    from gene_network import TARGET, TASK, logged

    options = TASK | QUICK | {"steps": 0, "deadband": 0.02, "operating_point": (TARGET, [0])}
    free, fixed = (
        kl.train(logged(1), kl.Polynomial(2, 1), seed=1, trigger=trigger, **options)
        for trigger in ("lyapunov", kl.LyapunovTrigger(caution=0))
    )
    assert free.trigger_rule.caution > 0 == fixed.trigger_rule.caution
    assert free.info["training"]["result"]["lost"] == 0
    assert fixed.info["training"]["result"]["lost"] > 64
    assert any("validation runs" in warning for warning in fixed.warnings)
