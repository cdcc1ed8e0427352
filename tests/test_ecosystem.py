import control
import numpy as np
import onnxruntime
import pytest
from helpers import DICTIONARIES, ROOT

import koetc_learn as kl

LOOPS = [
    ("zoh", "static", 0),
    ("zoh", "dynamic", 1),
    ("predictive", "static", 2),
    ("predictive", "dynamic", 0),
]


@pytest.mark.parametrize(
    ("name", "hold", "trigger", "delays"),
    [(name, *loop) for index, name in enumerate(DICTIONARIES) for loop in LOOPS[index % 2 :: 2]],
)
def test_onnx_matches_the_runtime_in_closed_loop(pendulum, name, hold, trigger, delays, tmp_path):
    extras = {"operating_point": ([0.1, 0], [-0.979]), "input_limits": (-12.3, 15), "heartbeat": 11} if delays else {}
    data = kl.collect(pendulum, 40, noise=0.003 * delays)
    controller = kl.design(
        data, DICTIONARIES[name](), 0.95, hold=hold, trigger=trigger, delays=delays, scale=True, **extras
    )
    controller.export_onnx(tmp_path / "step.onnx")
    assert str(ROOT).encode() not in (tmp_path / "step.onnx").read_bytes()
    graph = onnxruntime.InferenceSession(tmp_path / "step.onnx")
    loop, x, memory = controller.runtime(), np.array([1.0, 0.5]), np.zeros(graph.get_inputs()[1].shape)
    for _ in range(60):
        u, sent, memory = graph.run(["u", "sent", "next_memory"], {"x": x, "memory": memory})
        expected, expected_sent = loop.step(x)
        assert sent == expected_sent
        np.testing.assert_allclose(u, expected, atol=1e-9)
        x = pendulum(x, u)


def test_python_control_systems_as_plants():
    continuous = control.ss([[0, 1], [2, -0.5]], [[0], [1]], np.eye(2), 0)
    discrete = continuous.sample(0.1)
    nonlinear = control.nlsys(lambda t, x, u, params: continuous.A @ x + continuous.B @ u, None, states=2, inputs=1)
    controller = kl.design(kl.collect(kl.from_control(continuous, sample_time=0.1), 10), kl.Polynomial(2, 1), 0.9)
    model = controller.state_space()
    np.testing.assert_allclose(np.c_[model.A, model.B], np.c_[discrete.A, discrete.B], atol=1e-9)
    assert model.dt == 0.1
    expected = kl.simulate(discrete, controller, [1.0, 0.0], 40)
    np.testing.assert_allclose(
        control.forced_response(discrete, U=expected.inputs.T, X0=[1, 0]).states.T,
        expected.states[:-1],
        atol=1e-9,
    )
    for system in (continuous, nonlinear):
        np.testing.assert_allclose(kl.simulate(system, controller, [1.0, 0.0], 40).states, expected.states, atol=1e-6)
    with pytest.raises(kl.KoetcError, match="sample time"):
        kl.simulate(continuous.sample(0.5), controller, [1.0, 0.0])


def test_gymnasium_pendulum_near_upright():
    plant = kl.GymPlant(
        "Pendulum-v1",
        observe=lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]],
        reset=lambda env, seed: env.reset(seed=seed, options={"x_init": 0.25, "y_init": 0.25})[0],
    )
    data = kl.collect(plant, 30, 25, policy=lambda x: -10 * x[0] - 2 * x[1])
    controller = kl.design(
        data, kl.Polynomial(2, 1), 0.95, Q=[1, 0.1], R=0.1, scale=True, input_limits=plant.input_limits
    )
    B = controller.B[:, 0] / np.diag(controller.lift(np.eye(2)))
    np.testing.assert_allclose(B, [3 * 0.05**2, 3 * 0.05], rtol=0.02)  # from its documented equation
    runs = [kl.simulate(plant, controller, steps=100, seed=seed) for seed in range(5)]
    assert all(run.converged and run.sent.mean() < 0.9 for run in runs)
    with pytest.raises(kl.KoetcError, match="time limit"):
        kl.simulate(plant, controller, steps=300)
    with pytest.raises(kl.KoetcError, match="continuous"):
        kl.GymPlant("CartPole-v1")
