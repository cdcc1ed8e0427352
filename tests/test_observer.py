"""Identifying a model from outputs, its filter, and the choice among models."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import COUPLED, QUICK, TWO_LAGS, UNSTABLE, LinearRig, linear_design, pd_feedback, problem_of, random_model
from hypothesis import given
from hypothesis import strategies as st

import koetc_learn as kl
from koetc_learn.designing import evidence
from koetc_learn.identify import observer_choice
from koetc_learn.identify.kalman import Uncertainty, design_observer, predicted_model
from koetc_learn.identify.observer_choice import Aim, LinearLoop, choose
from koetc_learn.identify.prediction_error import Fit
from koetc_learn.lmi.certificate import certify
from koetc_learn.models.state_space import InnovationsModel
from koetc_learn.report.inspection import Inspection


def model_of(A, B, C, dead_times=None, L=None, noise=0.01):
    A, B, C = (np.atleast_2d(np.array(part, dtype=float)) for part in (A, B, C))
    L = 0.1 * C.T if L is None else L
    model = InnovationsModel(A, B, C, L, noise**2 * np.eye(len(C)), dead_times or (0,) * B.shape[1])
    return model.with_stable_predictor()


def poles(A):
    return np.sort(np.linalg.eigvals(A).real)


@pytest.mark.parametrize(
    ("rig", "options"),
    [
        (TWO_LAGS, {}),
        (TWO_LAGS, {"noise": 0}),
        (TWO_LAGS, {"samples": 60, "episodes": 40}),
        (COUPLED, {}),
        (UNSTABLE, {"feedback": pd_feedback, "noise": 0.002}),
        # The input is mostly feedback of a disturbance, which a plain multi-step fit takes for the plant.
        (UNSTABLE, {"feedback": pd_feedback, "noise": 0.002, "disturbance": 1.0, "dither": 0.3, "samples": 12000}),
    ],
    ids=["open loop", "clean", "episodes", "coupled and late", "closed loop", "disturbed closed loop"],
)
def test_the_plant_is_found(rig, options):
    controller = linear_design(rig.log(**options))
    assert controller.info["observer"]["order"] == rig.order
    assert controller.info["observer"]["dead_times"] == rig.dead.tolist()
    np.testing.assert_allclose(poles(controller.A), poles(rig.A), atol=0.015)
    assert f"order {rig.order}" in controller.info["notes"][-1]


@pytest.mark.parametrize(("dead", "dwell"), [(1, 1), (12, 30), (60, 200)])
def test_dead_times(dead, dwell):
    rig = LinearRig(0.98, 0.04, 1, dead)
    controller = linear_design(rig.log(6000, dwell=dwell, noise=0.003), 0.9, track=[0])
    assert controller.info["observer"]["dead_times"] == [dead]
    assert len(controller.A) == 1
    run = rig.run(controller, 400, setpoint=[1.0], load=[0.2])
    assert run.states[-1] == pytest.approx(1, abs=0.02)


def test_a_chain_of_lags_has_no_dead_time():
    rig = LinearRig(0.9 * np.eye(3) + 0.1 * np.eye(3, k=1), [[0], [0], [0.1]], [[1, 0, 0]])
    assert linear_design(rig.log(), observer=3).info["observer"]["dead_times"] == [0]


def test_units_and_offsets_do_not_matter():
    data, y_unit, u_unit = COUPLED.log(), np.array([1e5, 1e-4]), np.array([1e-3, 50])
    other = kl.Trajectories(data.states[0] * y_unit + 7 * y_unit, data.inputs[0] * u_unit + 3 * u_unit)
    first = linear_design(data, track=[0, 1]).runtime()
    second = linear_design(other, track=[0, 1], operating_point=(7 * y_unit, 3 * u_unit)).runtime()
    for y in data.states[0][:40]:
        u, sent = first.step(y, [0.3, 0.1])
        scaled, also_sent = second.step((y + 7) * y_unit, np.array([7.3, 7.1]) * y_unit)
        np.testing.assert_allclose(scaled / u_unit - 3, u, atol=1e-3)
        assert sent == also_sent


def test_two_sensors_of_one_quantity():
    rig = LinearRig(TWO_LAGS.A, TWO_LAGS.B, [[1, 0], [2, 0]])
    run = rig.run(linear_design(rig.log(), track=[0]), setpoint=[0.5], load=[0.2])
    np.testing.assert_allclose(run.states[-1], [0.5, 1], atol=0.02)


@pytest.mark.parametrize("dictionary", [kl.Autoencoder(3), kl.RBF(3), kl.Polynomial(3, 2)], ids=str)
def test_dictionaries_shrink_to_an_order_below_the_outputs(dictionary):
    data = LinearRig(0.9, 0.1, [[1], [2], [-1]]).log(1000)
    assert kl.design(data, dictionary, 0.8, observer=1).lift(np.ones((4, 3))).shape[0] == 4
    with pytest.raises(kl.KoetcError, match="cannot be resized"):
        kl.design(data, kl.Monomials(np.eye(3)), 0.8, observer=1)


def test_the_estimate_is_the_textbook_kalman_filters():
    (A, B), C, rng = random_model(3, 3, 1, 0.95), np.array([[1.0, 0.5, 0]]), np.random.default_rng(0)
    A = 0.9 * np.eye(3) + 0.1 * A
    P = scipy.linalg.solve_discrete_are(A.T, C.T, np.eye(3), np.eye(1))
    gain = P @ C.T / (C @ P @ C.T + 1)
    model = InnovationsModel(A, B, C, A @ gain, C @ P @ C.T + 1, (0,))
    observer = design_observer(model, Uncertainty(), (), np.eye(1), np.eye(1))
    x, memory = np.zeros(3), np.zeros(3)
    for y, u in rng.normal(size=(30, 2, 1)):
        x = x + gain @ (y - C @ x)
        np.testing.assert_allclose(observer.read(memory, y, None)[0], x, atol=1e-4)
        x, memory = A @ x + B @ u, observer.advance(memory, y, u)


@given(st.integers(0, 1000), st.integers(0, 5), st.integers(0, 5))
def test_the_predicted_estimate_has_no_dead_time(seed, first, second):
    (A, B), rng = random_model(seed, 3, 2, 0.95), np.random.default_rng(seed)
    rig = LinearRig(A, B, rng.normal(size=(2, 3)), [first, second])
    model = model_of(A, B, rig.C, (first, second))
    observer, (A, B) = design_observer(model, Uncertainty(), (), np.eye(2), np.eye(2)), predicted_model(model)
    x, memory, expected = rig.rest, np.zeros(observer.size), np.zeros(3)
    for u in rng.normal(size=(15, 2)):
        np.testing.assert_allclose(observer.read(memory, rig.measure(x), None)[0], expected, atol=1e-8)
        x, memory, expected = rig(x, u), observer.advance(memory, rig.measure(x), u), A @ expected + B @ u


def test_the_loops_noise_is_that_of_a_long_simulation():
    model, task = model_of(TWO_LAGS.A, TWO_LAGS.B, TWO_LAGS.C, (3,), noise=1), Aim(0.8, np.eye(1), np.eye(1), (0,))
    observer, K = design_observer(model, Uncertainty(load_drift=0.1), (0,), task.Q, task.R), task.gain(model)
    rig, rng, inputs = LinearRig(model.A, model.B, model.C, 3), np.random.default_rng(0), []
    x, memory = np.zeros((200, len(rig.rest))), np.zeros((200, observer.size))
    for v in rng.normal(size=(400, 200, 1)) * model.covariance**0.5:
        y = rig.measure(x) + v
        estimate, holding = observer.read(memory, y, 0 * y)
        inputs.append(holding + estimate @ K.T)
        x, memory = (
            rig(x, inputs[-1]) + np.pad(v @ model.L.T, ((0, 0), (0, 3))),
            observer.advance(memory, y, inputs[-1]),
        )
    loop = LinearLoop(model, observer, K)
    assert (loop.u @ loop.noise_covariance() @ loop.u.T).item() == pytest.approx(np.var(inputs[100:]), rel=0.05)


def test_the_best_predictor_is_passed_over_if_it_controls_badly():
    """A slow mode that a zero nearly cancels."""
    simple = model_of(0.9, 0.1, 1)
    A, B, C, _ = scipy.signal.tf2ss(0.1 * np.poly([0.9949]), np.poly([0.9, 0.995]))
    fits = [Fit(simple, -3.0), Fit(model_of(A, B, C), -3.3)]
    assert choose(fits, [], Aim(0.8, np.eye(1), np.eye(1), (0,)), None).model is simple


def test_a_higher_order_is_taken_if_the_lower_controls_badly():
    ringing = model_of([[0.97, 0.2], [-0.2, 0.97]], [[0], [0.2]], [[1, 0]])
    fits = [Fit(model_of(0.8, 0.2, 1), -3.0), Fit(ringing, -3.5)]
    assert choose(fits, [], Aim(0.8, np.eye(1), np.eye(1), (0,)), None).model is ringing


def test_a_loop_is_chosen_with_a_margin_on_the_plants_gain(monkeypatch):
    """Each candidate meets a plant with a quarter more gain, and one with a fifth less."""
    model, gains = model_of(0.8, 0.2, 1), set()

    def recorded(plant, observer, K):
        gains.add(round(plant.B.item() / 0.2, 6))
        return LinearLoop(plant, observer, K)

    monkeypatch.setattr(observer_choice, "LinearLoop", recorded)
    choose([Fit(model, -3.0)], [], Aim(0.8, np.eye(1), np.eye(1), (0,)), None)
    assert gains == {0.8, 1, 1.25}


@pytest.mark.parametrize("reversed_models", [1, 5])
def test_models_that_disagree_warn_or_refuse(reversed_models):
    found = problem_of(TWO_LAGS.log(), 0.8, observer="auto", track=[0]).estimation
    models = found.models
    assert not models.warnings
    models.resampled = [replace(models.simplest, B=-models.simplest.B)] * reversed_models
    if reversed_models == 1:
        models.chosen(found.aim)
        assert "disagree about the loop" in models.warnings[0]
    else:
        with pytest.raises(kl.KoetcError, match="disagree about the loop"):
            models.chosen(found.aim)


def test_a_log_that_shows_almost_nothing_is_doubted():
    controller = linear_design(LinearRig(0.9, 1e-6, 1).log(noise=0.5), track=[0])
    assert any("disagree" in warning for warning in controller.warnings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"observer": 0}, "at least 1"),
        ({"observer": True}, "auto"),
        ({"observer": "kalman"}, "auto"),
        ({"observer": 2.5}, "order"),
        ({"observer": 200}, "cannot carry.*at most order"),
        ({"delays": 2}, "observer and delays"),
        ({"track": [0, 1]}, "at most 1"),
        ({"track": [0, "angle"]}, "twice"),
        ({"track": [2]}, "index"),
        ({"track": ["height"]}, "angle"),
        ({"track": [1]}, "cannot be reached"),
    ],
)
def test_bad_arguments(pendulum_data, options, words):
    with pytest.raises(kl.KoetcError, match=words):
        linear_design(pendulum_data, **options)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (TWO_LAGS.log(30), "Too few samples for an observer"),
        (UNSTABLE.log(feedback=pd_feedback, dither=0, disturbance=1), "no excitation"),
    ],
)
def test_data_that_carry_no_observer(data, words):
    with pytest.raises(kl.KoetcError, match=words):
        linear_design(data)


def test_the_holding_input_is_estimated_across_a_dead_time():
    data = LinearRig(0.9, 0.2, 1, 15).log()
    shifted = kl.Trajectories(data.states[0] + 30, data.inputs[0] + 4)
    assert linear_design(shifted, operating_point=[31]).operating_point[1] == pytest.approx(4.5, abs=0.05)
    assert "not an equilibrium" in linear_design(shifted, operating_point=([31], [4])).warnings[0]


@pytest.mark.parametrize(
    ("data", "warned"),
    [
        (UNSTABLE.log(feedback=pd_feedback, noise=0.002), True),
        (LinearRig(0.95, 0.05, 1, 20).log(noise=0.05), True),
        (LinearRig(0.95, 0.05, 1).log(noise=0.05), False),
        (kl.collect("pendulum", 30, noise=0.05), False),
    ],
    ids=["no speed", "dead time", "noisy state", "noisy nonlinear state"],
)
def test_outputs_are_told_from_a_state(data, warned):
    controller = kl.train(data, kl.Polynomial(data.n, 1), 0.95, **QUICK | {"steps": 0})
    assert any("not a state" in warning for warning in controller.warnings) == warned
    assert bool(Inspection(data).missing_state) == warned


def test_inspect_suggests_an_observer_only_where_delays_fall_short(pendulum_data):
    assert Inspection(LinearRig(0.95, 0.05, 1, 20).log()).observer.record()["dead_times"] == [20]
    assert Inspection(pendulum_data).observer is None
    assert Inspection(LinearRig(0.95, 0.05, 1, 20).log(), delays=3).observer is None


@pytest.mark.parametrize(
    ("stiffness", "point", "warned"), [(np.sin, np.pi, True), (np.sin, 0, False), (np.array, 3, False)]
)
def test_few_data_near_the_operating_point_matter_only_if_the_plant_is_nonlinear(stiffness, point, warned):
    """A hanging pendulum that is thrown over its top now and then."""
    rng = np.random.default_rng(0)
    x, u = [np.c_[np.zeros(12), np.linspace(-9, 9, 12)]], rng.normal(size=(200, 12, 1))
    for torque in u:
        speed = x[-1][:, 1] + 0.05 * (torque[:, 0] - 10 * stiffness(x[-1][:, 0]) - 0.7 * x[-1][:, 1])
        x.append(np.c_[x[-1][:, 0] + 0.05 * speed, speed])
    problem = problem_of(
        kl.Trajectories(np.swapaxes(x, 0, 1), u.swapaxes(0, 1)), 0.9, operating_point=([point, 0], [0])
    )
    assert any("near the operating point" in warning for warning in problem.warnings) == warned


@pytest.mark.parametrize("dither", [0.0, 1.0])
def test_time_at_the_top_tells_nothing_without_dither_and_with_it_can_contradict_the_model(dither):
    """A pendulum swings about its bottom, and in a third of the episodes is balanced, with a noisy sensor."""
    rng, held = np.random.default_rng(0), np.arange(12) < 4
    x, u = [np.c_[np.pi * held + np.linspace(-2, 2, 12) * ~held, np.zeros(12)]], []
    for _ in range(200):
        angle, speed = x[-1].T
        u.append(
            np.where(held, -25 * (angle - np.pi) - 6 * speed + dither * rng.normal(size=12), 4 * rng.normal(size=12))
        )
        speed = speed + 0.05 * (u[-1] - 10 * np.sin(angle) - 0.3 * speed)
        x.append(np.c_[angle + 0.05 * speed, speed])
    data = kl.Trajectories(np.swapaxes(x, 0, 1) + 0.003 * rng.normal(size=(12, 201, 2)), np.transpose(u)[..., None])
    found = linear_design(data, 0.9, observer=None, operating_point=([np.pi, 0], [0]))
    assert any("too few data near" in warning for warning in found.warnings) == (not dither)
    stable = replace(found, certificate=certify(0.98 * np.eye(2), np.eye(2, 1), np.array([[-0.1, 0]]), 1.0))
    problem = problem_of(data, 0.9, operating_point=([np.pi, 0], [0]))
    assert any("disagree with the model" in one for one in evidence._warnings(stable, problem, None)) == bool(dither)
