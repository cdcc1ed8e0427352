"""What makes the gradient steps work: the likelihood ratio, the anchored fit and the first features."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DICTIONARIES, QUICK
from rules import Extrapolating

import koetc_learn as kl
from koetc_learn._support.quasi_newton import minimise
from koetc_learn.training.likelihood import likelihood

LINEAR = kl.Polynomial(2, 1)


def moved(module, size, seed=0):
    return module.first + size * torch.tensor(np.random.default_rng(seed).normal(size=module.first.shape))


@pytest.mark.parametrize("backend", ["torch", "cvxpylayers"])
@pytest.mark.parametrize("name", DICTIONARIES)
def test_gradients_from_the_weights_through_the_layers(polynomial_data, name, backend):
    def loss(learner, position):
        learner.move_to(position)
        design = learner()
        parts = design.gamma_star.log(), design.residual.log(), design.policy.K.sum(), design.lyapunov.logdet()
        return sum(parts) + learner.penalty()

    module, rng = (
        kl.training_module(polynomial_data, DICTIONARIES[name](), 0.7, backend=backend),
        np.random.default_rng(0),
    )
    learner, position = module.learner, moved(module, 0.02)
    loss(learner, position).backward()
    gradient = torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in learner.parameters()])
    learner.gain_layer.backend = learner.threshold_layer.backend = "torch"
    for kept in ("lift.", "mixing", ""):
        direction = torch.cat(
            [torch.tensor(rng.normal(size=p.numel())) * key.startswith(kept) for key, p in learner.named_parameters()]
        )
        with torch.no_grad():
            expected = (loss(learner, position + 1e-6 * direction) - loss(learner, position - 1e-6 * direction)) / 2e-6
        assert gradient @ direction == pytest.approx(expected.item(), rel=1e-2)


@pytest.mark.parametrize(("term", "setting"), [("transmissions", "gamma"), ("transmissions", "K"), ("cost", "K")])
def test_the_likelihood_ratio_gives_the_slope_of_the_mean(pendulum_data, term, setting):
    module = kl.training_module(pendulum_data, LINEAR, 0.95, Q=1, R=0.1, backend="torch")
    design, carried = module.learner(), torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64)

    def mean(factor):
        policy = replace(design.policy, **{setting: factor * getattr(design.policy, setting).detach()})
        batches = (
            module.loss.terms(replace(design, policy=policy), carried, np.random.default_rng(k)) for k in range(5)
        )
        return sum(terms[term] for terms, _ in batches) / 5

    one = torch.ones((), dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(mean(one), one)[0].item() / (0.6 if term == "cost" else 1)
    with torch.no_grad():
        assert slope == pytest.approx((mean(1.05) - mean(0.95)).item() / 0.1, rel=0.2, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"heartbeat": 3},
        {"trigger": "dynamic"},
        {"trigger": "lyapunov", "input_limits": (-15, 15)},
        {"hold": "predictive"},
        {"hold": Extrapolating(0.1)},
    ],
    ids=["heartbeat", "dynamic", "lyapunov", "predictive", "a user's hold"],
)
@torch.no_grad()
def test_the_likelihood_replays_the_runs_exactly(pendulum_data, options):
    """The draws are recovered from what was recorded, so both see the same trigger and hold."""
    module = kl.training_module(pendulum_data, LINEAR, 0.95, backend="torch", **options)
    design, environment, start = module.learner(), module.loss.environment, module.loss._starts[:, :4].flatten(0, 1)
    exploration = module.loss._exploration(torch.tensor(1.0), 0.0, len(start), np.random.default_rng(0))
    rollout = environment.run(design.lift, design.policy, start, environment.horizon, None, exploration)
    z = design.lift(rollout.measured[:-1])
    closeness = likelihood(design.policy, z, rollout, exploration).closeness[1:]
    decided = closeness > exploration.temperature * exploration.logistic[1:]
    assert torch.equal(decided | (closeness == 0), rollout.sent > 0)
    dither_alone = likelihood(design.policy, z, rollout, exploration._replace(temperature=torch.tensor(0.0)))
    torch.testing.assert_close(dither_alone.log_probability, -exploration.normal.square().sum(-1) / 2)


def test_a_period_is_not_explored(pendulum_data):
    module = kl.training_module(pendulum_data, LINEAR, 0.95, trigger="periodic", period=3, backend="torch")
    assert module.loss.terms(module.learner(), module.carried, np.random.default_rng(0))[1][0] == 0


def test_the_dictionary_cannot_move_the_linear_part_of_the_model(pendulum_data):
    module = kl.training_module(pendulum_data, kl.Autoencoder(2), 0.95)
    learner, rng = module.learner, np.random.default_rng(0)
    with torch.no_grad():
        learner.mixing.copy_(torch.eye(6))
        before = learner().gamma_star
        for parameter in learner.lift.parameters():
            parameter += 0.3 * torch.tensor(rng.normal(size=parameter.shape))
        design = learner()
    assert design.gamma_star.item() == pytest.approx(before.item(), rel=1e-3)
    rates = np.log(np.linalg.eigvals(design.policy.A[:2, :2].numpy())) / 0.05
    np.testing.assert_allclose(np.sort(rates), np.sort(np.roots([1, 0.1, -9.81])), rtol=1e-3)


def test_a_gain_beyond_the_edge_of_the_rate_becomes_its_correction(pendulum_data):
    module = kl.training_module(pendulum_data, LINEAR, 0.95, backend="torch")
    with torch.no_grad():
        module.learner.state_gain.mul_(0.1)
        corrected = module.learner().policy.K
    module._feasible_design()
    torch.testing.assert_close(module.learner._matrices()[1] * module.learner.input_scale, corrected)


def test_the_first_features_find_the_papers_invariant_subspace():
    plant = kl.make_plant("slow_manifold")
    module = kl.training_module(kl.collect(plant), kl.Autoencoder(2), 0.9, Q=1, R=0.1)
    module.begin()
    x = plant.starts(300)
    features = module.learner().lift(torch.from_numpy(x)).detach().numpy()[:, 2:]
    assert abs(np.corrcoef(features[:, 0], x[:, 0] ** 2)[0, 1]) > 0.9999
    assert module.progress["feature_error"] < 1e-3


def test_fitted_features_save_messages_under_the_predictive_hold():
    plant, options = kl.make_plant("backstepping"), QUICK | {"steps": 0, "hold": "predictive", "Q": 1, "R": 0.1}
    fitted, unfitted = (
        kl.train(
            kl.collect(plant), kl.Autoencoder(2), plant.alpha, **options | {"tuning": kl.Tuning(feature_steps=steps)}
        )
        for steps in (200, 0)
    )
    fewer, more = (kl.simulate(plant, one, plant.starts(50), 320).metrics().messages for one in (fitted, unfitted))
    assert fewer < 0.85 * more


def test_a_line_search_that_meets_nan_keeps_the_best():
    x = torch.tensor([3.0], requires_grad=True)
    minimise(lambda: x.log().sum(), [x], 50)
    assert 0 < x.item() < 3


def test_the_decay_term_sees_a_v_that_does_not_fall(pendulum_data):
    module = kl.training_module(pendulum_data, LINEAR, 0.95, backend="torch")
    design, speed_alone = module.learner(), torch.diag(torch.tensor([1e-3, 1.0], dtype=torch.float64))
    right, wrong = (
        module.loss.terms(one, module.carried, np.random.default_rng(0))[0]["decay"]
        for one in (design, replace(design, lyapunov=speed_alone))
    )
    assert wrong > 5 * right


def test_under_noise_training_widens_the_deadband_and_resumes_with_it(tmp_path):
    data = kl.collect("polynomial", noise=0.001)
    options = QUICK | {"Q": 1, "R": 0.1, "backend": "torch", "out": tmp_path}
    first = kl.train(data, LINEAR, 0.7, **options | {"steps": 0})
    trained = kl.train(data, LINEAR, 0.7, resume=True, **options | {"steps": 30})
    assert trained.deadband > 1.3 * first.deadband
    assert kl.train(data, LINEAR, 0.7, deadband=0.02, **options | {"refine": 2}).deadband == 0.02
