"""Trigger, hold, runtime and simulator."""

import numpy as np
import pytest
import torch
from helpers import EXACT, linear_log, random_model
from hypothesis import given
from hypothesis import strategies as st

import koetc_learn as kl
from koetc_learn._support.devices import to_tensor
from koetc_learn.loop.scenario import Scenario
from koetc_learn.models.dynamics import MeasuredDynamics
from koetc_learn.report.comparison import periodic_policy

combinations = pytest.mark.parametrize(
    ("hold", "trigger"), [(h, t) for h in ("zoh", "predictive") for t in ("static", "dynamic")]
)


def stepped(plant, controller, x, steps):
    loop, rows = controller.runtime(), []
    for _ in range(steps):
        u, sent = loop.step(x)
        rows.append((u, sent))
        x = plant(x, u)
    return [np.array(column) for column in zip(*rows, strict=True)]


@combinations
@given(
    seed=st.integers(0, 10**6),
    p=st.integers(1, 4),
    m=st.integers(1, 2),
    deadband=st.sampled_from([0.0, 0.05]),
)
def test_no_combination_violates_its_lyapunov_bound(hold, trigger, seed, p, m, deadband):
    """Measurement is exact, but a disturbance in the first steps leaves the predictive hold with an error."""
    (A, B), rng = random_model(seed, p, m, 1.05), np.random.default_rng(seed)
    controller = kl.design(
        linear_log(A, B, 15),
        kl.Polynomial(p, 1),
        0.9,
        hold=hold,
        trigger=trigger,
        deadband=deadband,
        backend="torch",
    )
    kicks = iter([0.3 * rng.normal(size=p) for _ in range(2)])
    run = kl.simulate(lambda x, u: A @ x + B @ u + next(kicks, 0), controller, rng.normal(size=p), 60)
    V = ((run.states @ controller.lyapunov) * run.states).sum(1)
    # What the dynamic trigger has banked, recomputed from the definition.
    bank = np.zeros(61)
    for k in range(60):
        slack = (
            (controller.gamma * np.linalg.norm(run.states[k])) ** 2
            + deadband**2
            - (0 if run.sent[k] else run.error[k] ** 2)
        )
        bank[k + 1] = (0.9 * bank[k] + slack) * (trigger == "dynamic")
    total = (V + bank)[2:]
    assert (bank >= -1e-12).all()
    assert (total[1:] <= (0.9 * total[:-1] + deadband**2) * (1 + 1e-6)).all()


def test_the_predictive_hold_is_silent_on_an_exact_lift(manifold_data):
    controller = kl.design(manifold_data, kl.Monomials(EXACT), 0.9, hold="predictive")
    assert kl.simulate("slow_manifold", controller, [1.5, -1.0], 25).sent.tolist() == [True] + [False] * 24


def test_the_static_loop_is_the_papers(pendulum, controller):
    x, held, expected = np.array([2.0, -1.0]), None, []
    for _ in range(60):
        z = controller.lift(x)
        sent = held is None or np.linalg.norm(held - z) > controller.gamma * np.linalg.norm(z)
        held = z if sent else held
        expected.append((sent, (controller.gain @ held)[0]))
        x = pendulum(x, controller.gain @ held)
    run = kl.simulate(pendulum, controller, [2.0, -1.0], 60)
    np.testing.assert_allclose(np.c_[run.sent, run.inputs], expected, atol=1e-9)


@combinations
@pytest.mark.parametrize("delays", [0, 1])
def test_runtime_simulator_and_training_agree(pendulum, hold, trigger, delays):
    point = ([0.2, 0.0], [-9.81 * np.sin(0.2)])
    controller = kl.design(
        kl.collect(pendulum, 40, noise=0.003),
        kl.Polynomial(2, 3),
        0.95,
        hold=hold,
        trigger=trigger,
        delays=delays,
        operating_point=point,
        input_limits=(-13, 11),
        heartbeat=7,
        scale=True,
    )
    x0, coords = np.array([1.0, 0.5]), controller.coords
    run = kl.simulate(pendulum, controller, np.array([x0, -x0]), 50)
    inputs, sent = stepped(pendulum, controller, x0, 50)
    np.testing.assert_array_equal(sent, run.sent[0])
    np.testing.assert_allclose(inputs, run.inputs[0], atol=1e-8)
    assert inputs.min() == -13
    assert np.diff(np.flatnonzero(sent)).max() <= 7

    x_op, u_op = map(torch.tensor, controller.operating_point)
    model = MeasuredDynamics(lambda window, u: pendulum(window[:, :2] + x_op, u + u_op) - x_op, coords)
    loop, y = controller.law.centred().converted(to_tensor), (torch.tensor(x0) - x_op)[None, None].requires_grad_()
    runs = kl.rollout(model, loop, Scenario(coords.at_rest(y), 50))
    np.testing.assert_array_equal(runs.sent.detach().flatten(), sent)
    np.testing.assert_allclose((runs.inputs[0, 0] + u_op).detach(), inputs, atol=1e-8)


def test_the_predictive_hold_predicts_with_the_input_after_its_limits():
    A, B = np.array([[0.9, 0.2], [0, 0.9]]), np.array([[0.0], [1]])
    controller = kl.design(linear_log(A, B), kl.Polynomial(2, 1), 0.5, hold="predictive", input_limits=(-0.2, 0.2))
    inputs, sent = stepped(lambda x, u: A @ x + B @ u, controller, np.array([5.0, 0]), 20)
    assert inputs[:3].tolist() == [[-0.2]] * 3
    assert sent.sum() == 1


def test_the_two_ends_need_only_messages(pendulum, pendulum_data):
    controller = kl.design(pendulum_data, kl.Polynomial(2, 3), 0.95, hold="predictive")
    sensor, actuator, x, inputs = (
        controller.sensor_side(),
        controller.controller_side(),
        np.array([1.0, 0.0]),
        [],
    )
    for _ in range(40):
        message = sensor.step(x)
        assert message is None or len(message) == 8 * 9
        inputs.append(actuator.step(message))
        x = pendulum(x, inputs[-1])
    np.testing.assert_allclose(inputs, kl.simulate(pendulum, controller, [1.0, 0.0], 40).inputs, atol=1e-9)
    with pytest.raises(kl.KoetcError, match="72 bytes"):
        actuator.step(b"short")


@pytest.mark.parametrize("bad", [[np.nan, 0.0], [np.inf, 0.0], [1.0], "ab"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_bad_measurement_leaves_the_loop_as_it_was(controller, bad):
    loop = controller.runtime()
    first, _ = loop.step([1.0, 0.0])
    with pytest.raises(kl.KoetcError):
        loop.step(bad)
    again, sent = loop.step([1.0, 0.0])
    assert (again == first).all()
    assert not sent


def test_plants_written_in_any_style(pendulum, controller):
    def by_row(x, u):
        return np.array([x[0] + 0.05 * x[1], x[1] + 0.05 * (9.81 * np.sin(x[0]) + u[0])])

    def batched(x, u):
        return np.c_[x[:, 0] + 0.05 * x[:, 1], x[:, 1] + 0.05 * (9.81 * np.sin(x[:, 0]) + u[:, 0])]

    def in_torch(x, u):
        return x + 0.05 * torch.stack([x[..., 1], 9.81 * torch.sin(x[..., 0]) + u[..., 0]], -1)

    for count in (2, 5):
        runs = [kl.simulate(plant, controller, pendulum.starts(count), 20) for plant in (by_row, batched, in_torch)]
        for run in runs[1:]:
            np.testing.assert_allclose(run.states, runs[0].states, atol=1e-9)


def test_a_diverging_run_is_flagged_and_saves_nothing(controller, tmp_path):
    with pytest.warns(kl.KoetcWarning, match="1 of 2 runs diverged"):
        run = kl.simulate(lambda x, u: x**3, controller, [[1.5, 0.0], [0.5, 0.0]], 50)
    metrics = run.metrics()
    assert run.diverged.tolist() == [True, False]
    assert metrics.cost == np.inf
    assert metrics.sent >= 0.5
    assert kl.claims(controller, run).observed.holds is False
    assert "DIVERGED" in run.plot(tmp_path / "run.png").get_suptitle()


def test_a_run_that_stalls_in_silence_saves_nothing(controller):
    metrics = kl.simulate(lambda x, u: x, controller, [1.0, 0.0], 50).metrics()
    assert (metrics.sent_raw, metrics.sent, metrics.converged) == (1 / 50, 1.0, 0)


def test_cost_and_confidence(pendulum, controller):
    run = kl.simulate(pendulum, controller, pendulum.starts(30))
    assert run.metrics().cost == pytest.approx(
        (np.square(run.states[:, :-1]).sum() + 0.1 * np.square(run.inputs).sum()) / 30
    )
    assert run.metrics().converged_at_least == pytest.approx(0.05 ** (1 / 30))


def test_periodic_transmission_and_its_redesigned_gain(pendulum, pendulum_data):
    linear = kl.design(pendulum_data, kl.Polynomial(2, 1), 0.95, Q=1, R=0.1, backend="torch")
    assert np.flatnonzero(kl.simulate(pendulum, linear, [1.0, 0.0], 10, period=3).sent).tolist() == [
        0,
        3,
        6,
        9,
    ]
    np.testing.assert_allclose(periodic_policy(linear, 1).K, linear.gain, rtol=1e-6)
    flow = np.linalg.matrix_power(np.block([[linear.A, linear.B], [0, 0, 1]]), 12)
    slow, same = (
        np.abs(np.linalg.eigvals(flow[:2, :2] + flow[:2, 2:] @ K)).max()
        for K in (periodic_policy(linear, 12).K, linear.gain)
    )
    assert slow < 0.95**6 < 1 < same


def test_lost_packets_noise_and_disturbance(pendulum, controller):
    def run(**options):
        return kl.simulate(pendulum, controller, pendulum.starts(100), 30, **options)

    lossy = run(drop_rate=0.25)
    assert lossy.delivered.sum() / lossy.sent.sum() == pytest.approx(0.75, abs=0.04)
    assert (np.diff(lossy.inputs[..., 0]) != 0)[~lossy.delivered[:, 1:]].sum() == 0
    shaken = run(disturbance=[0.01, 0.03])
    pushes = shaken.states[:, 1:] - pendulum(shaken.states[:, :-1], shaken.inputs)
    np.testing.assert_allclose(pushes.std((0, 1)), [0.01, 0.03], rtol=0.05)
    noisy = run(noise=0.01)
    np.testing.assert_allclose(noisy.states[:, 1:], pendulum(noisy.states[:, :-1], noisy.inputs))
    np.testing.assert_array_equal(noisy.inputs, run(noise=0.01).inputs)
    assert (noisy.inputs != run(noise=0.01, seed=1).inputs).any()


def test_the_surrogate_stands_in_and_says_so(pendulum, controller, tmp_path):
    run, truth = (kl.simulate(plant, controller, [1.0, 0.5]) for plant in (None, pendulum))
    np.testing.assert_allclose(run.states, truth.states, atol=0.1)
    assert "surrogate" in run.plot(tmp_path / "run.png").get_suptitle()
    assert kl.claims(controller, run).observed.holds is None


@pytest.mark.parametrize(
    ("plant", "x0", "words"),
    [
        ("pendulm", [1, 0], "one of"),
        ("cart_pole", [1, 0], "4 states"),
        (lambda x, u: x[:1], [1, 0], "returned 1"),
        (lambda x: x, [1, 0], "failed"),
        (lambda x, u: x, [1, 0, 0], "measure="),
        ("pendulum", [np.nan, 0], "finite"),
        ("pendulum", None, "x0"),
    ],
)
def test_bad_simulations(controller, plant, x0, words):
    with pytest.raises(kl.KoetcError, match=words):
        kl.simulate(plant, controller, x0)
