"""Arrays, frames and plants as users' programs hold them."""

import copy
import pickle

import control
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import DICTIONARIES, QUICK, TWO_LAGS, linear_log

import koetc_learn as kl

A, B = np.array([[1.02, 0.1], [0, 0.8]]), np.array([[0.0], [1]])
LOG = linear_log(A, B)
X, U = pd.DataFrame(LOG.states[0], columns=["angle", "speed"]), pd.DataFrame(LOG.inputs[0], columns=["volts"])
COPIES = [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


def test_labels_are_honoured_or_refused():
    data = kl.Trajectories([X, X[["speed", "angle"]]], [U, U])
    assert data.state_names == ("angle", "speed")
    np.testing.assert_array_equal(*data.states)
    made = kl.design(data, kl.Polynomial(2, 1), 0.9)
    assert made.runtime().step(pd.Series({"speed": 2.0, "angle": 1.0}))[0] == made.runtime().step([1, 2])[0]
    with pytest.raises(kl.KoetcError, match="labelled"):
        made.runtime().step(pd.Series({"speed": 2.0, "height": 1.0}))


def test_holes_and_masks():
    with pytest.raises(kl.KoetcError, match="jumps before row 20"):
        kl.Trajectories(X.drop(20), U.drop(20))
    assert [len(x) for x in kl.read_log(X.join(U).drop(20), ["angle", "speed"], "volts").states] == [20, 40]
    with pytest.raises(kl.KoetcError, match="masked"):
        kl.Trajectories(np.ma.masked_equal(X.to_numpy(), X.angle[7]), U.to_numpy())


def test_lists_of_vectors_and_transposed_arrays():
    data = kl.Trajectories([x[:, 0] for x in LOG.states], [u[:, 0] for u in LOG.inputs])
    assert (len(data.states), data.n, data.m) == (5, 1, 1)
    assert kl.Trajectories(list(LOG.states[0]), list(LOG.inputs[0])).n == 2
    with pytest.raises(kl.KoetcError, match="Transpose"):
        kl.Trajectories(LOG.states[0].T, LOG.inputs[0].T)


def test_plants_with_a_buffer_or_in_single_precision():
    made, buffer, network = kl.design(LOG, kl.Polynomial(2, 1), 0.9), np.zeros(2), torch.nn.Linear(3, 2, bias=False)
    network.weight.data = torch.tensor(np.c_[A, B], dtype=torch.float32)

    def in_place(x, u):
        buffer[:] = A @ x + B @ u
        return buffer

    starts = [[1.0, 0], [0, -1], [2, 1]]
    expected = kl.simulate(lambda x, u: x @ A.T + u @ B.T, made, starts, 20).states
    for plant in (in_place, lambda x, u: network(torch.cat([torch.as_tensor(x), torch.as_tensor(u)], -1))):
        np.testing.assert_allclose(kl.simulate(plant, made, starts, 20).states, expected, atol=1e-4)


@pytest.mark.parametrize("denominator", [[1, -0.9], [1, -1.6, 0.63]])
def test_a_transfer_function_shows_its_output(denominator):
    system = control.tf([0.3], denominator, 0.1)
    data = kl.collect(kl.from_control(system), episodes=1, steps=60)
    y, u, order = data.states[0][:, 0], data.inputs[0][:, 0], len(denominator) - 1
    np.testing.assert_allclose(np.convolve(y, denominator, "valid"), 0.3 * u[: len(y) - order], atol=1e-9)


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize("dictionary", DICTIONARIES)
def test_a_running_loop_can_be_copied(pendulum, pendulum_data, dictionary, copied):
    made = kl.design(pendulum_data, DICTIONARIES[dictionary](), 0.97, hold="predictive", scale=True)
    states = kl.simulate(pendulum, made, [0.5, 0], 12).states.reshape(-1, 2)
    loop, sensor, actuator = made.runtime(), made.sensor_side(True), made.controller_side(True)
    for x in states[:5]:
        loop.step(x)
        actuator.step(sensor.step(x))
    twin, sensor, actuator = map(copied, (loop, sensor, actuator))
    for x in states[5:]:
        expected = loop.step(x)[0]
        np.testing.assert_allclose([twin.step(x)[0], actuator.step(sensor.step(x))], [expected] * 2)


@pytest.mark.parametrize("copied", COPIES)
def test_public_objects_can_be_copied(pendulum, pendulum_data, controller, copied):
    run, layer = kl.simulate(pendulum, controller, [0.5, 0]), kl.GainLayer(0.9)
    gain = layer(torch.tensor(A), torch.tensor(B))
    assert torch.allclose(copied(layer)(torch.tensor(A), torch.tensor(B)), gain)
    assert kl.simulate(copied(pendulum), copied(controller), [0.5, 0]).metrics() == copied(run).metrics()
    np.testing.assert_array_equal(copied(pendulum_data).states, pendulum_data.states)
    for value in (kl.claims(controller, run), kl.region(controller), kl.Objective(), kl.Tuning(), kl.KoetcError("a")):
        assert str(copied(value)) == str(value)
    for plant in (kl.make_plant("air_heater"), kl.from_control(control.tf([0.3], [1, -1.6, 0.63], 0.1))):
        np.testing.assert_array_equal(*(kl.collect(one, 2, 20).states for one in (plant, copied(plant))))


@pytest.mark.parametrize("options", [{}, {"track": [0]}, {"observer": 2}, {"objective": kl.Objective(region=1)}])
def test_a_training_module_can_be_copied(pendulum_data, options):
    data = TWO_LAGS.log(600) if "observer" in options else pendulum_data
    module = kl.training_module(data, kl.Autoencoder(data.n), 0.85, tuning=QUICK["tuning"], **options)
    twins, expected = [copied(module) for copied in COPIES], module.controller(refine=False).gain
    for twin in twins:
        np.testing.assert_allclose(twin.controller(refine=False).gain, expected)


def test_inference_mode(pendulum, tmp_path):
    def everything():
        data = kl.collect(pendulum, episodes=30)
        kl.train(data, kl.Autoencoder(2), 0.95, **QUICK | {"steps": 2}).save(tmp_path / "c.safetensors")
        trained, designed = kl.load(tmp_path / "c.safetensors"), kl.design(data, kl.RBF(2), 0.97, gain="max_gamma")
        cost = kl.simulate(pendulum, trained, [1, 0]).metrics().cost
        return [cost, designed.gamma, kl.region(trained, pendulum).level, *trained.runtime().step([1, 0])[0]]

    with torch.inference_mode():
        found = everything()
    np.testing.assert_allclose(found, everything())
