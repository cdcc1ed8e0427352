"""The public chain: edmd, the layers, ClosedLoop, rollout and surrogate."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import own_lmi
import own_loop
import pytest
import torch
from compiled import Compiled
from helpers import DICTIONARIES, QUICK, ROOT, linear_log
from rules import BoundedError, Extrapolating

import koetc_learn as kl

PLANT = kl.make_plant("polynomial")
STARTS = torch.tensor(0.7 * PLANT.starts(5))
A_TRUE, B_TRUE = np.array([[1.05, 0.3], [0.0, 0.9]]), np.array([[0.0], [0.5]])


def chain(data, dictionary, backend="torch", **options):
    A, B = kl.edmd(data, dictionary)
    K = kl.GainLayer(0.8, backend, Q=1.0, R=0.1)(A, B)
    gamma = kl.ThresholdLayer(0.8, backend)(A, B, K)
    return gamma, kl.ClosedLoop(dictionary, A, B, K, gamma, alpha=0.8, **options)


def scalar_loop(gamma=0.3, K=-1.0, **options):
    return kl.ClosedLoop(kl.Polynomial(1, 1), [[1.2]], [[1.0]], [[K]], gamma, 0.9, **options)


def scalar_plant(x, u):
    return 1.2 * x + u


def test_edmd_recovers_a_linear_plant_and_an_exact_lift(manifold_data):
    A, B = kl.edmd(linear_log(A_TRUE, B_TRUE), kl.Polynomial(2, 1))
    np.testing.assert_allclose(torch.cat([A, B], 1), np.hstack([A_TRUE, B_TRUE]), atol=1e-9)
    A, _ = kl.edmd(manifold_data, kl.Monomials([[2, 0], [1, 0], [0, 1]]))  # in the order given
    np.testing.assert_allclose(A, [[0.36, 0, 0], [0, 0.6, 0], [-0.84, 0, 1.2]], atol=1e-8)


def test_edmd_without_a_ridge_is_weighted_least_squares(polynomial_data):
    dictionary = kl.Polynomial(2, 2)
    x, following = (
        np.vstack([episode[part] for episode in polynomial_data.states]) for part in (np.s_[:-1], np.s_[1:])
    )
    u, (z, target) = (
        np.vstack(polynomial_data.inputs),
        (dictionary(torch.tensor(one)).numpy() for one in (x, following)),
    )
    unit = np.hstack([x / np.sqrt(np.square(np.vstack([x, following])).mean(0)), u / np.sqrt(np.square(u).mean())])
    weights = 1 / (np.linalg.norm(unit, axis=1, keepdims=True) + 1e-3)
    expected = np.linalg.lstsq(np.hstack([z, u]) * weights, target * weights)[0].T
    np.testing.assert_allclose(torch.cat(kl.edmd(polynomial_data, dictionary, ridge=0), 1), expected, atol=1e-8)


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
@pytest.mark.parametrize("noise", [0, 0.003])
def test_edmd_is_the_fit_of_design(hold, noise):
    data, dictionary = kl.collect("polynomial", 60, noise=noise), kl.Polynomial(2, 2)
    controller = kl.design(data, dictionary, 0.8, hold=hold)
    A, B = kl.edmd(data, dictionary, anchored=hold == "predictive")
    np.testing.assert_allclose(torch.cat([A, B], 1), np.hstack([controller.A, controller.B]), atol=1e-7)


def test_edmd_notices_that_the_log_has_changed():
    data, dictionary = linear_log(A_TRUE, B_TRUE), kl.Polynomial(2, 2)
    kl.edmd(data, dictionary)
    data.states[0][:] = data.states[0] ** 3
    fresh = kl.Trajectories(data.states, data.inputs)
    torch.testing.assert_close(kl.edmd(data, dictionary), kl.edmd(fresh, dictionary))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("autoencoder", {"deadband": 0.1}),
        ("autoencoder", {"hold": "predictive"}),
        ("rbf", {"trigger": "dynamic"}),
        ("rbf", {"trigger": "lyapunov", "input_limits": (-0.6, 0.6)}),
    ],
)
@pytest.mark.parametrize("on_surrogate", [False, True])
def test_gradients_of_gamma_and_cost_against_finite_differences(polynomial_data, name, options, on_surrogate):
    dictionary, rng = DICTIONARIES[name](), np.random.default_rng(0)
    plant = kl.surrogate(polynomial_data, steps=0) if on_surrogate else PLANT
    parameters = [part for key, part in dictionary.named_parameters() if "decoder" not in key]

    def figures():
        gamma, loop = chain(polynomial_data, dictionary, **options)
        run = kl.rollout(plant, loop, STARTS, 12)
        return torch.stack([gamma, run.cost(Q=1.0, R=0.1).mean()]), run.sent

    values, sent = figures()
    direction = [torch.tensor(rng.normal(size=part.shape)) for part in parameters]
    slopes = [
        sum(
            (slope * way).sum()
            for slope, way in zip(torch.autograd.grad(value, parameters, retain_graph=True), direction, strict=True)
        )
        for value in values
    ]
    ends = []
    with torch.no_grad():
        for step in (1e-6, -2e-6):
            for part, way in zip(parameters, direction, strict=True):
                part += step * way
            ends.append(figures())
    assert all(torch.equal(sent, other) for _, other in ends)
    assert 0 < sent.mean() < 1
    np.testing.assert_allclose(slopes, (ends[0][0] - ends[1][0]) / 2e-6, rtol=1e-3)


def test_the_gradient_of_the_messages_is_the_documented_estimator():
    gamma = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    run = kl.rollout(scalar_plant, scalar_loop(gamma, K=-0.35), [1.0], 8)
    x, sent = run.states[:-1, 0].detach(), run.sent.detach()
    held = torch.stack([x[sent[:k].nonzero().max()] for k in range(1, 8)])
    error = (held - x[1:]) ** 2
    (expected,) = torch.autograd.grad((error / (error + gamma**2 * x[1:] ** 2)).sum(), gamma)
    assert set(sent.tolist()) == {0, 1}
    assert torch.autograd.grad(run.sent.sum(), gamma)[0].item() == pytest.approx(expected.item())
    assert expected < 0


def test_messages_reach_the_dictionary_and_only_on_request_the_states(polynomial_data):
    dictionary = kl.Autoencoder(2)
    kl.rollout(PLANT, chain(polynomial_data, dictionary)[1], STARTS, 12).sent.sum().backward()
    assert dictionary.code.weight.grad.abs().max() > 0
    gamma = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    exact, relaxed = (
        kl.rollout(scalar_plant, scalar_loop(gamma, -0.35, straight_through=flag), [1.0], 8) for flag in (False, True)
    )
    assert not exact.cost().requires_grad
    assert torch.autograd.grad(relaxed.cost(), gamma)[0] < 0  # this gain is weak, and an old sample makes it stronger


def test_a_run_in_closed_form():
    run = kl.rollout(scalar_plant, scalar_loop(gamma=0.0), [2.0], 5)
    x = 2 * 0.2 ** np.arange(6)
    np.testing.assert_allclose(run.states[:, 0], x)
    np.testing.assert_allclose(run.inputs[:, 0], -x[:-1])
    assert run.cost(Q=3.0, R=0.5).item() == pytest.approx(3.5 * np.square(x[:-1]).sum())
    noisy = kl.rollout(scalar_plant, scalar_loop(gamma=0.0), [2.0], 5, noise=np.full((5, 1), 0.1))
    assert noisy.inputs[0, 0].item() == pytest.approx(-2.1)
    assert len(kl.rollout(scalar_plant, scalar_loop(0.0), [2.0], 5, until=lambda x: x.abs().max() < 0.1).sent) == 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hold": "predictive", "deadband": 1e-3},
        {"trigger": kl.DynamicTrigger(), "heartbeat": 4},
        {"trigger": "lyapunov", "hold": kl.PredictiveHold()},
        {"trigger": kl.LyapunovTrigger(margin=0.1), "input_limits": (-0.4, 0.5)},
        {"trigger": kl.PeriodicTrigger(2), "hold": kl.ZeroOrderHold()},
        {"trigger": BoundedError(), "hold": Extrapolating(0.1)},
    ],
    ids=str,
)
@pytest.mark.parametrize("with_data", [False, True])
def test_simulate_repeats_the_rollout_from_a_saved_controller(polynomial_data, options, with_data, tmp_path):
    loop = chain(polynomial_data, kl.Autoencoder(2, latent=2), "auto", **options)[1]
    run = kl.rollout(PLANT, loop, STARTS, 25)
    loop.controller(polynomial_data if with_data else None, R=0.1).save(tmp_path / "c.safetensors")
    controller = kl.load(tmp_path / "c.safetensors")
    again = kl.simulate(PLANT, controller, STARTS, 25)
    np.testing.assert_array_equal(again.sent, run.sent.detach())
    np.testing.assert_allclose(again.states, run.states.detach(), atol=1e-7)
    assert again.metrics().cost == pytest.approx(run.cost(1.0, 0.1).mean().item())
    assert controller.certificate.valid
    assert (controller.surrogate is not None) == with_data


def test_the_chain_about_an_operating_point():
    state, held_by = np.array([5.0, -3.0]), np.array([2.0])
    log = linear_log(A_TRUE, B_TRUE)
    data, point = kl.Trajectories([x + state for x in log.states], [u + held_by for u in log.inputs]), (state, held_by)
    A, B = kl.edmd(data, dictionary := kl.Polynomial(2, 1), operating_point=point)
    loop = kl.ClosedLoop(dictionary, A, B, kl.GainLayer(0.8)(A, B), 0.05, 0.8, operating_point=point)
    plant = kl.surrogate(data, steps=0, operating_point=point)
    run = kl.rollout(plant, loop, state + 1, 80)
    np.testing.assert_allclose(np.r_[run.states[-1], run.inputs[-1]], np.r_[point], atol=1e-3)
    np.testing.assert_allclose(kl.simulate(plant, loop.controller(data), state + 1, 80).states, run.states, atol=1e-9)
    assert run.cost().item() < 100


def test_a_loop_keeps_the_dictionary_as_it_was(polynomial_data):
    dictionary = kl.Autoencoder(2)
    loop, before = chain(polynomial_data, dictionary)[1], dictionary(STARTS).detach()
    with torch.no_grad():
        kl.rollout(PLANT, loop, STARTS, 3)  # which must not cost a later rollout its gradient
        dictionary.code.weight *= 2
    np.testing.assert_allclose(loop.controller().lift(STARTS), before)
    assert kl.rollout(PLANT, loop, STARTS, 3).inputs[:, 0].grad_fn is not None


@pytest.mark.parametrize("trigger", ["static", "lyapunov"])
def test_a_batch_of_designs_equals_each_alone(polynomial_data, trigger):
    dictionaries = [kl.Autoencoder(2, latent=2, seed=seed) for seed in range(3)]
    loop = chain(polynomial_data, dictionaries, trigger=trigger, hold="predictive")[1]
    together = kl.rollout(PLANT, loop, STARTS, 10)
    together.cost().sum().backward()
    assert (together.states.shape, together.sent.shape) == ((3, 5, 11, 2), (3, 5, 10))
    for index, dictionary in enumerate(dictionaries):
        alone = kl.rollout(PLANT, chain(polynomial_data, dictionary, trigger=trigger, hold="predictive")[1], STARTS, 10)
        torch.testing.assert_close(together.states[index], alone.states)
        torch.testing.assert_close(
            dictionary.code.weight.grad, torch.autograd.grad(alone.cost().sum(), dictionary.code.weight)[0]
        )
        np.testing.assert_array_equal(
            kl.simulate(PLANT, loop.controller(index=index), STARTS, 10).sent, alone.sent.detach()
        )


def test_any_one_part_may_carry_the_batch(polynomial_data):
    gammas, starts = torch.tensor([0.0, 0.3, 0.6]).double(), torch.tensor([[[1.0]], [[2.0]], [[3.0]]]).double()
    together = kl.rollout(scalar_plant, scalar_loop(gammas, -0.35), starts, 9)
    for index, gamma in enumerate(gammas):
        torch.testing.assert_close(
            together.states[index], kl.rollout(scalar_plant, scalar_loop(gamma, -0.35), starts[index], 9).states
        )
    assert kl.rollout(scalar_plant, scalar_loop(gammas), [1.0], 9).cost().shape == (3,)
    A, _ = kl.edmd(polynomial_data, kl.Polynomial(2, 2), ridge=torch.tensor([0.0, 3.0]))
    torch.testing.assert_close(A[1], kl.edmd(polynomial_data, kl.Polynomial(2, 2), ridge=3.0)[0])


def test_the_chain_follows_the_precision_of_its_tensors(polynomial_data):
    dictionary, plant = kl.Autoencoder(2), kl.surrogate(polynomial_data, steps=0)
    double = kl.rollout(plant, chain(polynomial_data, dictionary)[1], STARTS, 4)
    assert kl.edmd(polynomial_data, dictionary.float())[0].dtype == torch.float32
    single = kl.rollout(plant, (loop := chain(polynomial_data, dictionary)[1]), STARTS.float(), 4)
    single.cost().sum().backward()
    assert {part.dtype for part in (single.states, single.sent, single.cost(), dictionary.code.weight.grad)} == {
        torch.float32
    }
    torch.testing.assert_close(single.states.double(), double.states, atol=1e-3, rtol=1e-3)
    assert loop.controller().A.dtype == np.float64


@pytest.mark.parametrize("trigger", ["static", "lyapunov"])
def test_the_chain_stays_on_a_device_that_has_no_values(polynomial_data, trigger):
    dictionary = kl.Autoencoder(2).to("meta")
    loop = chain(polynomial_data, dictionary, trigger=trigger, input_limits=(-1, 1))[1]
    run = kl.rollout(kl.surrogate(polynomial_data, steps=0), loop, STARTS.to("meta"), 3)
    (run.cost() + run.sent.sum(-1)).mean().backward()
    assert dictionary.code.weight.grad.is_meta


def test_the_surrogate_is_like_the_plant(pendulum, pendulum_data):
    surrogate, x, u = kl.surrogate(pendulum_data), torch.tensor(0.6 * pendulum.starts(60)), torch.ones(60, 1).double()
    moved = pendulum(x, u) - x
    assert (surrogate(x, u) - x - moved).norm() < 0.02 * moved.norm()
    np.testing.assert_allclose(
        surrogate(x.view(3, 20, 2).numpy(), u.view(3, 20, 1).numpy()).reshape(60, 2), surrogate(x, u)
    )


def test_a_controller_without_data_exports_and_says_what_it_lacks(polynomial_data, tmp_path):
    controller = chain(polynomial_data, kl.Autoencoder(2, latent=2))[1].controller()
    assert Compiled(controller, tmp_path).library.koetc_selftest() == 0
    claims = kl.claims(controller)
    assert claims.certified.holds
    assert (claims.consistent.holds, claims.consistent.detail) == (None, "No data were given to controller().")
    assert not kl.region(controller, PLANT).empty
    with pytest.raises(kl.KoetcError, match="no surrogate"):
        kl.simulate(None, controller, [0.1, 0.1])


def test_a_controller_with_data_takes_their_names(pendulum_data):
    controller = chain(pendulum_data, kl.Polynomial(2, 1))[1].controller(pendulum_data)
    assert (controller.coords.state_names, controller.coords.sample_time) == (pendulum_data.state_names, 0.05)
    assert "may have used these samples" in kl.claims(controller).consistent.detail


def test_the_parts_can_be_pickled_and_copied(polynomial_data):
    with torch.no_grad():
        loop, plant = chain(polynomial_data, kl.Autoencoder(2))[1], kl.surrogate(polynomial_data, steps=0)
        run = kl.rollout(plant, loop, STARTS, 4)
    for copied in (copy.deepcopy, lambda part: pickle.loads(pickle.dumps(part))):
        assert torch.equal(kl.rollout(copied(plant), copied(loop), STARTS, 4).states, copied(run).states)


class Impatient(kl.StaticTrigger):
    def compare(self, now):
        error, threshold = super().compare(now)
        return error, threshold / 100


def test_a_built_in_trigger_can_be_subclassed_and_does_not_pass_on_its_guarantee():
    plain, impatient = (scalar_loop(0.3, -0.35 - 0.3, trigger=trigger) for trigger in ("static", Impatient()))
    assert [kl.claims(loop.controller()).certified.holds for loop in (plain, impatient)] == [True, False]
    fewer, more = (
        kl.rollout(scalar_plant, scalar_loop(0.3, -0.3, trigger=one), [1.0], 9).sent.sum()
        for one in ("static", Impatient())
    )
    assert fewer < more


class WrongShape(kl.Trigger):
    def compare(self, now):
        return now.error, 1.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: kl.edmd(data, kl.Polynomial(3, 1)), "n=3 states, and the data have 2"),
        (lambda data: kl.edmd(data.states, kl.Polynomial(2, 1)), "must be an instance of Trajectories"),
        (lambda data: kl.edmd(data, torch.nn.Linear(2, 2)), "must be an instance of Dictionary"),
        (lambda data: kl.edmd(data, [kl.Polynomial(2, 1), kl.Polynomial(2, 2)]), "must have one size"),
        (lambda data: kl.edmd(data, [kl.RBF(2)] * 2, ridge=torch.ones(3)), "batch of 2 dictionaries"),
        (
            lambda data: kl.ClosedLoop(kl.Polynomial(2, 2), np.eye(2), [[0], [1]], [[1, 1]], 0.1, 0.9),
            r"5 observables, A must have shape \(5, 5\)",
        ),
        (
            lambda data: kl.ClosedLoop(kl.Polynomial(2, 1), np.eye(2), [[0], [1]], [[1], [1]], 0.1, 0.9),
            r"K must have shape \(1, 2\)",
        ),
        (lambda data: scalar_loop([0.1, 0.2], deadband=[0, 0, 0]), "numbers of designs differ"),
        (lambda data: scalar_loop(K=np.nan), "K must be finite"),
        (lambda data: scalar_loop(-0.1), "gamma must be at least zero"),
        (lambda data: scalar_loop(trigger="periodic"), "PeriodicTrigger"),
        (lambda data: scalar_loop(trigger=WrongShape()), "WrongShape.compare gave shape"),
        (lambda data: scalar_loop(operating_point=[1.0]), r"\(state, input\)"),
        (lambda data: scalar_loop(0.9).controller(), r"gamma\* is 0.7"),
        (lambda data: scalar_loop(K=-0.1).controller(), "does not meet alpha"),
        (lambda data: scalar_loop([0.1, 0.2]).controller(), "index chooses one design"),
        (lambda data: scalar_loop([0.1, 0.2]).controller(index=2), "below 2"),
        (lambda data: scalar_loop().controller(data), "The model has the state columns"),
        (lambda data: kl.rollout(scalar_plant, scalar_loop(), [1.0, 2.0]), r"one start \(1,\)"),
        (lambda data: kl.rollout(scalar_plant, scalar_loop([0.1, 0.2]), np.ones((3, 4, 1))), r"\(2, N, 1\)"),
        (
            lambda data: kl.rollout(scalar_plant, scalar_loop(), [1.0], 5, noise=np.ones((4, 1))),
            "noise must have shape",
        ),
        (lambda data: kl.rollout(scalar_plant, scalar_loop().controller(), [1.0]), "goes to simulate"),
        (lambda data: kl.rollout(lambda x, u: np.sin(x) + u, scalar_loop(), [1.0]), "plant in NumPy"),
        (
            lambda data: kl.rollout(lambda x, u: torch.tensor(np.sin(x.detach().numpy())) + u, scalar_loop(), [1.0]),
            "plant in NumPy",
        ),
        (lambda data: kl.rollout(lambda x, u: (x + u)[:, 0], scalar_loop(), [1.0]), r"to \(N, 1\)"),
        (lambda data: kl.rollout(kl.surrogate(data, steps=0), scalar_loop(), [1.0]), "surrogate takes states"),
    ],
)
def test_a_mistake_is_named(polynomial_data, call, message):
    with pytest.raises(kl.KoetcError, match=message):
        call(polynomial_data)


def test_design_train_and_simulate_make_the_same_calls(polynomial_data):
    calls = {kl.edmd.__code__: "edmd", kl.ClosedLoop.__init__.__code__: "loop", kl.rollout.__code__: "rollout"}
    calls[kl.surrogate.__code__] = "surrogate"

    def made_by(job, *arguments, **options):
        seen = set()
        sys.setprofile(lambda frame, event, _: seen.add(calls.get(frame.f_code)))
        try:
            return job(*arguments, **options), seen - {None}
        finally:
            sys.setprofile(None)

    controller, seen = made_by(kl.design, polynomial_data, kl.Polynomial(2, 1), 0.8)
    assert seen == {"edmd", "loop", "surrogate"}
    assert "rollout" in made_by(kl.simulate, PLANT, controller, STARTS, 3)[1]
    module, seen = made_by(kl.training_module, polynomial_data, kl.Polynomial(2, 1), 0.8, tuning=QUICK["tuning"])
    assert "surrogate" in seen
    step = made_by(lambda: module.loss(module.learner(), module.carried, np.random.default_rng(0)))[1]
    assert step == {"edmd", "loop", "rollout"}


def test_the_chain_imports_no_lightning_no_matplotlib_and_no_file_code():
    program = (
        "import sys, koetc_learn as kl; kl.edmd, kl.GainLayer, kl.ClosedLoop, kl.rollout, kl.surrogate;"
        "print([name for name in sys.modules if name.startswith(('lightning', 'matplotlib', 'koetc_learn.io'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True, cwd=ROOT).strip() == "[]"


def test_the_example_of_a_training_loop_beats_the_linear_design(pendulum):
    data, starts = kl.collect("pendulum"), pendulum.starts(200)
    trained, linear = own_loop.train(data), kl.design(data, kl.Polynomial(2, 1), 0.95, Q=1, R=0.1)
    ours, theirs = (kl.simulate(pendulum, one, starts).metrics() for one in (trained, linear))
    assert ours.converged == 200
    assert ours.cost < 0.95 * theirs.cost
    assert ours.sent < 0.9 * theirs.sent
    assert trained.gamma_star > linear.gamma_star
    assert len((ROOT / "experiments/own_loop.py").read_text("utf-8").splitlines()) < 60


def test_the_example_of_an_lmi_has_true_gradients_and_ends_certified(pendulum, pendulum_data):
    A, B, layer = torch.tensor(A_TRUE).requires_grad_(), torch.tensor(B_TRUE), own_lmi.LeastInputGain(2, 1)
    assert torch.autograd.gradcheck(lambda A: layer(A, B), A, eps=1e-4, atol=2e-2, rtol=2e-2)
    controller = own_lmi.train(pendulum_data, steps=3)
    claims = kl.claims(controller, kl.simulate(pendulum, controller, 0.5 * pendulum.starts(20), 200))
    assert claims.certified.holds
    assert claims.observed.holds
