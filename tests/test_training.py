import signal

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FINITE_ESCAPE, QUICK, RIGID_BODY, linear_log

import koetc_learn as kl
from koetc_learn.errors import InfeasibleError
from koetc_learn.training.learner import Learner
from koetc_learn.training.stages import TrainingModule


def quick(data, **options):
    return kl.train(data, kl.Autoencoder(2), 0.7, **{"Q": 1, "R": 0.1} | QUICK | options)


def against_baseline(plant, noise=0.0, **options):
    data, common = kl.collect(plant, noise=noise), {"Q": plant.Q, "R": plant.R}
    learned = kl.train(data, kl.Autoencoder(plant.n), plant.alpha, progress=False, **common, **options)
    baseline = kl.design(data, kl.Polynomial(plant.n, 1), plant.alpha, **common)
    starts = plant.starts(200)
    return [kl.simulate(plant, one, starts, 4 * plant.steps, noise=noise).metrics() for one in (learned, baseline)]


def interrupt_at(monkeypatch, last_step):
    step = TrainingModule.training_step

    def interrupted(module, number):
        if number == last_step:
            signal.raise_signal(signal.SIGINT)
        step(module, number)

    monkeypatch.setattr(TrainingModule, "training_step", interrupted)


@pytest.mark.parametrize(
    ("plant", "options", "most"),
    [
        (FINITE_ESCAPE, {"steps": 60, "refine": 6}, 0.8),
        (RIGID_BODY, {"hold": "predictive", "steps": 40, "refine": 10}, 0.35),
        (kl.make_plant("polynomial"), {"hold": "predictive", "steps": 40, "refine": 10}, 0.2),
        (kl.make_plant("polynomial"), {"noise": 0.01, "steps": 60, "refine": 10}, 0.8),
    ],
    ids=["finite escape", "two inputs", "predictive", "noise"],
)
def test_learning_beats_the_baseline_and_loses_no_run(plant, options, most):
    learned, baseline = against_baseline(plant, **options)
    assert learned.converged >= baseline.converged
    assert learned.cost < 1.03 * baseline.cost
    if "noise" in options:
        assert learned.steady_rate < most * baseline.steady_rate
        assert learned.steady_error < 1.5 * baseline.steady_error
    else:
        assert learned.settled >= baseline.settled
        assert learned.messages < most * baseline.messages
        assert learned.settling < 1.15 * baseline.settling


def test_the_seed_decides_everything(polynomial_data):
    state = torch.random.get_rng_state()
    first, again, other = (quick(polynomial_data, seed=seed, refine=2) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.gain, again.gain)
    assert (first.gain != other.gain).any()
    assert torch.equal(state, torch.random.get_rng_state())


@pytest.mark.parametrize("explicit", [True, False])
def test_units_do_not_matter(polynomial_data, explicit):
    x_unit, u_unit, x = np.array([1e3, 1e-3]), 1e-3, np.array([0.5, -0.3])
    other = kl.Trajectories(
        [xs * x_unit for xs in polynomial_data.states], [u * u_unit for u in polynomial_data.inputs]
    )
    weights = [{}, {"Q": x_unit**-2, "R": 0.1 / u_unit**2}] if explicit else [{"Q": None, "R": None}] * 2
    unfitted = kl.Tuning(feature_steps=0)  # L-BFGS amplifies rounding
    first, second = (
        quick(data, tuning=unfitted, **given) for data, given in zip((polynomial_data, other), weights, strict=True)
    )
    assert first.gamma == pytest.approx(second.gamma, rel=1e-3)
    np.testing.assert_allclose(first.runtime().step(x)[0] * u_unit, second.runtime().step(x * x_unit)[0], rtol=1e-2)


def test_a_ruinous_learning_rate_returns_no_worse_than_the_start(polynomial_data):
    controller = quick(polynomial_data, learning_rate=300.0, steps=20)
    record = controller.info["training"]
    assert record["result"]["score"] <= record["start"]["score"]
    assert kl.simulate("polynomial", controller, [0.8, 0.8], 40).converged


@pytest.mark.parametrize("fault", ["infeasible", "nan"])
def test_one_bad_step_is_taken_back(polynomial_data, monkeypatch, fault):
    forward, calls = Learner.forward, iter(range(1000))

    def faulty(learner):
        design = forward(learner)
        if next(calls) == 4:
            if fault == "infeasible":
                raise InfeasibleError("injected")
            design.loop.policy.K.register_hook(lambda gradient: gradient * np.nan)
        return design

    monkeypatch.setattr(Learner, "forward", faulty)
    record = quick(polynomial_data).info["training"]
    assert (record["step"], record["steps_taken_back"]) == (10, 1)
    assert record["result"]["score"] < record["start"]["score"]


def test_ctrl_c_keeps_the_best_and_resuming_changes_nothing(polynomial_data, tmp_path, monkeypatch):
    whole = quick(polynomial_data, steps=30)
    with monkeypatch.context() as patch:
        interrupt_at(patch, 24)
        with pytest.raises(KeyboardInterrupt) as caught:
            quick(polynomial_data, steps=30, out=tmp_path)
    np.testing.assert_array_equal(caught.value.controller.gain, kl.load(tmp_path / "controller.safetensors").gain)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert kl.load(tmp_path / "controller.safetensors").info["training"]["best_step"] in (10, 20)
    with pytest.raises(kl.KoetcError, match="other settings: seed"):
        quick(polynomial_data, steps=30, out=tmp_path, resume=True, seed=1)
    resumed = quick(polynomial_data, steps=30, out=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.gain, whole.gain)
    log = pd.read_csv(tmp_path / "logs/version_1/metrics.csv")
    assert log.dropna(subset="loss")["step"].tolist() == list(range(20, 30))


def test_progress_bar_and_tensorboard(polynomial_data, tmp_path, capfd, recwarn):
    quick(polynomial_data, progress=True, out=tmp_path, tensorboard=True)
    lines = capfd.readouterr().err.replace("\r", "\n").split("\n")
    assert all(line.startswith("Training") for line in lines if line)
    assert all(word in lines[-2] for word in ("100%", "γ*", "messages", "settling", "cost"))
    assert not recwarn
    assert list(tmp_path.glob("tensorboard/*/events.*"))


def test_training_through_a_plant_is_labelled(polynomial_data):
    plant, calls = kl.make_plant("polynomial"), []
    assert quick(polynomial_data, plant=lambda x, u: calls.append(1) or plant(x, u)).info["trained_on"] == "plant"
    assert len(calls) > 100
    assert quick(polynomial_data).info["trained_on"] == "data"
    with pytest.raises(kl.KoetcError, match="torch operations"):
        quick(polynomial_data, plant=lambda x, u: np.asarray(x) + np.asarray(u))


def test_gamma_alone_games_the_certificate_and_the_claims_say_so():
    plant = kl.make_plant("duffing")
    alone = kl.Objective(1, 0, 0, 0, 0, 0, 0, safeguards=False)
    controller = kl.train(
        kl.collect(plant), kl.Autoencoder(2), plant.alpha, Q=1, R=0.1, objective=alone, progress=False
    )
    claims = kl.claims(controller, kl.simulate(plant, controller, plant.starts(200), plant.steps))
    assert controller.gamma_star > 0.75
    assert (claims.certified.holds, claims.consistent.holds) == (True, False)


def test_a_plant_that_needs_no_control_is_not_exploited():
    A, B = np.array([[0.8, 0.1], [0.0, 0.7]]), np.array([[0.0], [1.0]])
    data = linear_log(A, B, 100)
    controller = kl.train(data, kl.Polynomial(2, 1), 0.9, **QUICK | {"steps": 30, "refine": 4})
    assert controller.gamma <= kl.design(data, kl.Polynomial(2, 1), 0.9, scale=True, backend="torch").gamma
    assert controller.info["training"]["result"]["cost"] < 1.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": -1}, "steps"),
        ({"seed": 0.5}, "seed"),
        ({"resume": True}, "need out"),
        ({"objective": {"cost": 1}}, "Objective"),
        ({"learning_rate": 0}, "learning_rate"),
        ({"precision": "half"}, "float32"),
    ],
)
def test_bad_arguments(polynomial_data, options, words):
    with pytest.raises(kl.KoetcError, match=words):
        quick(polynomial_data, **options)
