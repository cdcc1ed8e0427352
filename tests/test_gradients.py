"""What makes the gradient steps work: the likelihood ratio, the anchored fit and the first features."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DICTIONARIES, QUICK, linear_log, with_policy
from rules import BoundedError, Extrapolating

import koetc_learn as kl
from koetc_learn.identify.quasi_newton import minimise
from koetc_learn.training import loss
from koetc_learn.training.gradients import replayed

LINEAR = kl.Polynomial(2, 1)


def moved(module, size, seed=0):
    return module.first + size * torch.tensor(np.random.default_rng(seed).normal(size=module.first.shape))


@pytest.mark.parametrize("backend", ["torch", "cvxpylayers"])
@pytest.mark.parametrize("name", DICTIONARIES)
def test_gradients_from_the_weights_through_the_layers(polynomial_data, name, backend):
    def total(learner, position):
        learner.move_to(position)
        design = learner()
        parts = (
            design.gamma_star.log(),
            design.residual.log(),
            design.loop.policy.K.sum(),
            design.loop.policy.S.logdet(),
        )
        return sum(parts) + design.penalty

    module, rng = (
        kl.training_module(polynomial_data, DICTIONARIES[name](), 0.7, backend=backend),
        np.random.default_rng(0),
    )
    learner, position = module.learner, moved(module, 0.02)
    total(learner, position).backward()
    gradient = torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in learner.parameters()])
    learner.gain_layer.backend = learner.threshold_layer.backend = "torch"
    for kept in ("lift.", "mixing", ""):
        direction = torch.cat(
            [torch.tensor(rng.normal(size=p.numel())) * key.startswith(kept) for key, p in learner.named_parameters()]
        )
        with torch.no_grad():
            expected = (
                total(learner, position + 1e-6 * direction) - total(learner, position - 1e-6 * direction)
            ) / 2e-6
        assert gradient @ direction == pytest.approx(expected.item(), rel=1e-2)


RULES = [
    (trigger, hold)
    for trigger in ("static", "dynamic", "lyapunov", "periodic", BoundedError())
    for hold in ("zoh", "predictive", Extrapolating(0.1))
]


@pytest.fixture(scope="module")
def linear_data():
    return linear_log(np.array([[1.05, 0.3], [0.0, 0.9]]), np.array([[0.0], [0.5]]), 6, 60)


@pytest.mark.parametrize(("trigger", "hold"), RULES, ids=str)
def test_the_likelihood_ratio_gives_the_slope_of_the_mean(linear_data, trigger, hold, monkeypatch):
    """Against finite differences. The model is made wrong, or the predictive hold would never send."""
    monkeypatch.setattr(loss, "STARTS", 1000)
    options = {"trigger": trigger, "hold": hold} | ({"period": 3} if trigger == "periodic" else {})
    module = kl.training_module(linear_data, LINEAR, 0.8, Q=1, R=0.1, backend="torch", **options)
    design, carried = module.learner(), torch.full_like(module.carried, 2)
    numbers = {"A": 0.8 * design.loop.policy.A, "K": design.loop.policy.K, "gamma": design.loop.policy.gamma}
    numbers = {name: value.detach() for name, value in numbers.items()}

    def values_and_slopes(name, factor, seed):
        factor = torch.tensor(factor, dtype=torch.float64, requires_grad=True)
        changed = with_policy(design, **numbers | {name: factor * numbers[name]})
        parts = module.loss(changed, carried, np.random.default_rng(seed)).parts
        terms = parts["cost"], parts["transmissions"]
        slopes = (torch.autograd.grad(term, factor, retain_graph=True, materialize_grads=True)[0] for term in terms)
        return torch.stack([*terms, *slopes]).detach().view(2, 2)

    for name in ["K"] + ["A"] * (hold == "predictive" or trigger == "lyapunov") + ["gamma"] * (trigger != "lyapunov"):
        low, middle, high = (sum(values_and_slopes(name, at, seed) for seed in (0, 1)) / 2 for at in (0.98, 1, 1.02))
        expected, found = (high[0] - low[0]) / 0.04, (low[1] + 4 * middle[1] + high[1]) / 6  # Simpson's rule
        np.testing.assert_allclose(found, expected, rtol=0.25, atol=0.3, err_msg=name)


def test_the_decisions_carry_the_slope_of_the_messages_along_the_threshold(pendulum_data, monkeypatch):
    monkeypatch.setattr(loss, "STARTS", 200)
    module = kl.training_module(pendulum_data, LINEAR, 0.95, Q=1, R=0.1, backend="torch")
    design, one = module.learner(), torch.ones((), dtype=torch.float64, requires_grad=True)

    def messages(factor):
        changed = with_policy(design, gamma=factor * design.loop.policy.gamma.detach())
        return module.loss(changed, torch.ones_like(module.carried), np.random.default_rng(0)).parts["transmissions"]

    expected = (messages(1.05 * one) - messages(0.95 * one)).item() / 0.1
    assert torch.autograd.grad(messages(one), one)[0].item() == pytest.approx(expected, rel=0.2)
    assert expected < -0.5


@pytest.mark.parametrize(
    ("trigger", "hold", "options"),
    [(*rules, {}) for rules in RULES]
    + [("static", "zoh", {"heartbeat": 3}), ("lyapunov", "zoh", {"input_limits": (-1, 1)})]
    + [("static", "predictive", {"track": [0]}), ("dynamic", "zoh", {"delays": 1})],
    ids=str,
)
@torch.no_grad()
def test_the_likelihood_replays_the_runs_exactly(linear_data, trigger, hold, options):
    """The draws are recovered from what was recorded, so both see the same trigger and hold."""
    module = kl.training_module(linear_data, LINEAR, 0.8, backend="torch", trigger=trigger, hold=hold, **options)
    design, rng = module.learner(), np.random.default_rng(0)
    loops = with_policy(design, A=0.85 * design.loop.policy.A).loop
    scenario = module.loss.trials.pick(np.arange(12).reshape(3, 4)).scenario
    shape = scenario.steps, 3, 1, 4
    draws, dither = torch.tensor(0.2 * rng.logistic(size=shape)), torch.tensor(0.01 * rng.normal(size=(*shape, 1)))
    trace = module.loss.task.run(loops, scenario, lambda step, window: (draws[step].exp(), dither[step]))
    signals = torch.cat([loops.lift(trace["window"][:-1]), trace["holding"]], -1)
    mean, margins = replayed(loops.policy, signals, trace)
    assert torch.equal((margins > draws[: len(mean)]) | (margins == 0), trace["sent"] > 0)
    torch.testing.assert_close(trace["u"] - mean, dither[: len(mean)])

    def chosen(A, K):
        parts = replayed(replace(loops.policy, A=A).with_gain(K), signals, trace)
        return torch.stack([part[:8].sum() for part in parts])

    # Nothing on the way from the model to those choices is cut off from the gradient.
    with torch.enable_grad():
        numbers = [part.detach().requires_grad_() for part in (loops.policy.A, loops.policy.K)]
        assert torch.autograd.gradcheck(chosen, numbers, eps=1e-7, atol=1e-3)


def test_a_period_is_not_explored(pendulum_data):
    module = kl.training_module(pendulum_data, LINEAR, 0.95, trigger="periodic", period=3, backend="torch")
    assert module.loss(module.learner(), module.carried, np.random.default_rng(0)).carried[0] == 0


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
    rates = np.log(np.linalg.eigvals(design.loop.policy.A[:2, :2].numpy())) / 0.05
    np.testing.assert_allclose(np.sort(rates), np.sort(np.roots([1, 0.1, -9.81])), rtol=1e-3)


def test_a_gain_beyond_the_edge_of_the_rate_becomes_its_correction(pendulum_data):
    module = kl.training_module(pendulum_data, LINEAR, 0.95, backend="torch")
    with torch.no_grad():
        module.learner.state_gain.mul_(0.1)
        corrected = module.learner().loop.policy.K
    module._feasible_design()
    torch.testing.assert_close(module.learner._matrices()[1] * module.learner.input_scale, corrected)


def test_the_first_features_find_the_papers_invariant_subspace():
    plant = kl.make_plant("slow_manifold")
    module = kl.training_module(kl.collect(plant), kl.Autoencoder(2), 0.9, Q=1, R=0.1)
    module.begin()
    x = plant.starts(300)
    features = module.learner().loop.lift(torch.from_numpy(x)).detach().numpy()[:, 2:]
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
        module.loss(one, module.carried, np.random.default_rng(0)).parts["decay"]
        for one in (design, with_policy(design, S=speed_alone))
    )
    assert wrong > 5 * right


def test_under_noise_training_widens_the_deadband_and_resumes_with_it(tmp_path):
    data = kl.collect("polynomial", noise=0.001)
    options = QUICK | {"Q": 1, "R": 0.1, "backend": "torch", "out": tmp_path}
    first = kl.train(data, LINEAR, 0.7, **options | {"steps": 0})
    trained = kl.train(data, LINEAR, 0.7, resume=True, **options | {"steps": 30})
    assert trained.deadband > 1.3 * first.deadband
    assert kl.train(data, LINEAR, 0.7, deadband=0.02, **options | {"refine": 2}).deadband == 0.02
