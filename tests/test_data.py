import numpy as np
import pytest
from helpers import linear_log, problem_of
from hypothesis import given
from hypothesis import strategies as st

import koetc_learn as kl
from koetc_learn.data.operating_point import make_coordinates
from koetc_learn.data.pairs import Pairs


def counting_data(lengths):
    """State k of episode e is 1000 e + k, and its input the negative of that."""
    states = [1000.0 * episode + np.arange(length)[:, None] for episode, length in enumerate(lengths)]
    return kl.Trajectories(states, [-x[:-1] for x in states])


@given(st.lists(st.integers(2, 90), min_size=1, max_size=8), st.integers(0, 3))
def test_no_pair_crosses_an_episode(lengths, delays):
    data = counting_data([*lengths, 6])
    pairs = Pairs(data, make_coordinates(data, None, delays)[0])
    now, u, following, _ = pairs.sample(10**6)
    assert len(now) == sum(max(length - 1 - delays, 0) for length in [*lengths, 6])
    x = now[:, :1]
    lags = np.arange(delays + 1)
    np.testing.assert_array_equal(now, np.hstack([x - lags, -(x - lags[1:])]))
    np.testing.assert_array_equal(u, -x)
    np.testing.assert_array_equal(following, pairs.coords.shift(now, u, x + 1))


@pytest.mark.parametrize(("lengths", "pieces"), [([21] * 50, 10), ([5001], 5)])
def test_held_out_data_are_whole_episodes_or_blocks(lengths, pieces):
    data = counting_data(lengths)
    training, held_out = (
        part.sample(10**6).now[:, 0] for part in Pairs(data, make_coordinates(data, None, 2)[0]).split()
    )
    assert (np.diff(held_out) != 1).sum() + 1 == pieces
    assert not set(training) & {row - lag for row in held_out for lag in range(3)}
    assert 0.15 < len(held_out) / data.samples < 0.25


def test_shapes_that_mean_the_same():
    x, u = np.arange(12.0).reshape(6, 2), np.arange(6.0)
    for states, inputs in [
        (x, u),
        (x, u[:-1, None]),
        ([x], [u]),
        (x[None], u[None, :, None]),
        (list(x), list(u)),
        (x.tolist(), u.tolist()),
    ]:
        data = kl.Trajectories(states, inputs)
        np.testing.assert_array_equal(data.states[0], x)
        np.testing.assert_array_equal(data.inputs[0], u[:-1, None])
    assert kl.Trajectories([u, u[:4]], [u, u[:4]]).samples == 8


@pytest.mark.parametrize(
    ("states", "inputs", "words"),
    [
        (np.ones((2, 9)), np.ones((8, 1)), "Transpose"),
        ([np.ones((4, 2))] * 2, [np.ones((3, 1))], "episodes"),
        (np.array([[1.0], [np.nan], [2.0]]), np.ones(2), "row 1 has NaN"),
        (np.ones((1, 2)), np.ones((1, 1)), "too few"),
        ([], [], "non-empty"),
        ("text", np.ones(3), "real numbers"),
    ],
)
def test_bad_episodes(states, inputs, words):
    with pytest.raises(kl.KoetcError, match=words):
        kl.Trajectories(states, inputs)


@pytest.mark.parametrize("name", ["slow_manifold", "pendulum", "cart_pole", "pendulum_ring"])
def test_noise_is_found_and_never_imagined(name):
    plant = kl.make_plant(name)
    assert not problem_of(kl.collect(plant), 0.9).statistics.noise.any()
    noise = problem_of(kl.collect(plant, noise=0.01 * plant.box), 0.9).statistics.noise
    np.testing.assert_allclose(noise, 0.01 * plant.box, rtol=0.4)


def test_noise_does_not_hide_an_unstable_mode():
    """Plain least squares finds this plant's unstable mode near 0.97."""
    plant = kl.make_plant("van_der_pol")
    clean, noisy = (kl.design(kl.collect(plant, 400, noise=level), kl.Polynomial(2, 1), 0.95) for level in (0, 0.02))
    np.testing.assert_allclose(noisy.A[0], clean.A[0], atol=0.01)
    assert noisy.deadband > 0 == clean.deadband


def test_the_holding_input_is_estimated(pendulum_data):
    coords, estimated = make_coordinates(pendulum_data, [0.4, 0.0], 0)
    assert estimated
    assert coords.input[0] == pytest.approx(-9.81 * np.sin(0.4), rel=0.01)


def test_forms_of_the_operating_point():
    one, two = linear_log(np.array([[0.5]]), np.ones((1, 1))), linear_log(0.5 * np.eye(2), np.eye(2))
    for data, given_point, state, held_by in [
        (one, (2.0, 0.3), [2], [0.3]),
        (one, 2.0, [2], [1]),
        (two, (1.0, 2.0), [1, 2], [0.5, 1]),
        (two, ([1, 2], [3, 4]), [1, 2], [3, 4]),
        (two, {"state": [1, 2], "input": [3, 4]}, [1, 2], [3, 4]),
    ]:
        coords = make_coordinates(data, given_point, 0)[0]
        np.testing.assert_allclose(np.r_[coords.state, coords.input], [*state, *held_by], atol=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("step", [lambda x, u: 2 * x + u, lambda x, u: np.exp(1e3 * (abs(x) > 1)) * 1.5 * x])
def test_collect_says_that_it_cut_episodes_and_numpy_says_nothing(step):
    with pytest.warns(kl.KoetcWarning, match="cut short"):
        data = kl.collect(kl.Plant(step, [1.0]), 10, 50, policy=lambda x: 0 * x)
    assert np.abs(data.state_rows).max() < 20


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_absurd_numbers_get_our_own_message_and_none_from_numpy():
    data, linear = kl.collect("linear", 10), kl.Polynomial(2, 1)
    with pytest.raises(kl.KoetcError, match="next to the origin"):
        kl.collect(kl.Plant(lambda x, u: np.sqrt(x) + u, [1.0]))
    with pytest.raises(kl.KoetcError, match="does not meet alpha"):
        kl.design(data, linear, 0.9, gain=[[1e200, 0]])
    with pytest.raises(kl.KoetcError, match="deadband must be"):
        kl.design(data, linear, 0.9, deadband=1e200)
    assert kl.simulate("linear", kl.design(data, linear, 0.9), [1e200, 0]).diverged
