"""Physical models of three public rigs, and an ideal controller for each. They judge; no design sees them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import approx_fprime, fsolve

from koetc_learn.plants.plant import runge_kutta


class Model(NamedTuple):
    """The first `len(point)` states are measured, and the first `len(step)` of those are tracked."""

    slope: Callable[[Any, Any], Any]
    sample_time: float
    log: dict[str, Any]  # the arguments of `read_log`
    point: list[float]
    limits: tuple[float, float]
    noise: float
    resolution: float
    errors: list[float]  # by Bryson's rule, Q = 1 / errors² and R = 1 / efforts²
    efforts: list[float]
    settling_time: float
    push: list[float]  # the half-widths of the box of starts
    step: list[float]
    load: list[float]

    def advance(self, x: Any, u: Any) -> Any:
        return runge_kutta(self.slope, x, u, self.sample_time)

    def equilibrium(self) -> tuple[Any, Any]:
        size, tracked = len(self.push), len(self.step)
        guess = np.r_[np.resize(self.point, size), np.full(len(self.load), np.mean(self.limits))]
        found = fsolve(lambda v: np.r_[self.slope(v[:size], v[size:]), v[:tracked] - self.point[:tracked]], guess)
        return found[:size], found[size:]


def _qube(x: Any, u: Any) -> Any:
    """Quanser's QUBE-Servo 2 parameters, with the damping of BlueRiverTech/quanser-openai-driver."""
    arm_mass, arm, rod_mass, rod = 0.095, 0.085, 0.024, 0.129
    _, tilt, turn, fall = x
    swing, coupling = rod_mass * rod**2 / 4, rod_mass * rod * arm / 2
    mass = [
        [(arm_mass / 12 + rod_mass) * arm**2 + swing * np.sin(tilt) ** 2, coupling * np.cos(tilt)],
        [coupling * np.cos(tilt), rod_mass * rod**2 / 3],
    ]
    motor = 0.042 / 8.4 * (u[0] - 0.042 * turn)
    torques = [
        motor - 2.7e-4 * turn - swing * np.sin(2 * tilt) * turn * fall + coupling * np.sin(tilt) * fall**2,
        9.81 * rod_mass * rod / 2 * np.sin(tilt) - 5e-5 * fall + swing / 2 * np.sin(2 * tilt) * turn**2,
    ]
    return np.r_[turn, fall, np.linalg.solve(mass, torques)]


def _hoop(speed: Any, u: Any) -> Any:
    """H. Ayala's grey-box model of the motor."""
    return 8.9952 * u - speed * (0.4925 + 0.0045 * speed**2)


def _tclab(x: Any, u: Any) -> Any:
    """APMonitor's energy balance with a lag on each sensor, refitted to the log. The states: sensors, then heaters."""

    def flow(warm: Any, cold: Any) -> Any:
        return 3.89 * (warm - cold) + 0.9 * 5.67e-8 * ((warm + 273.15) ** 4 - (cold + 273.15) ** 4)

    sensors, heaters = x[:2], x[2:]
    power = u * [0.006672, 0.003821] - 1e-3 * flow(heaters, 19.0) - 2e-4 * flow(heaters, heaters[::-1])
    return np.r_[(heaters - sensors) / 15, power / 2]


MODELS = {
    "qube-servo": Model(
        _qube, 0.002, {"states": ["theta", "alpha"], "inputs": ["plant_input"], "time": "t", "rows": (500, None)},
        point=[0, 0], limits=(-10, 10), noise=0, resolution=np.pi / 1024, errors=[0.3, 0.1], efforts=[1.5],
        settling_time=1.5, push=[0.3, 0.05, 0, 0], step=[0.4], load=[0.5],
    ),
    "hoop-motor": Model(
        _hoop, 0.1, {"states": ["y"], "inputs": ["u"], "time": "time"},
        point=[6.3], limits=(-1, 1), noise=0.05, resolution=0.01, errors=[1], efforts=[0.3],
        settling_time=3, push=[2], step=[2], load=[-0.1],
    ),
    "tclab": Model(
        _tclab, 1.0, {"states": ["Temperature 1", "Temperature 2"], "inputs": ["Heater 1", "Heater 2"], "time": 0},
        point=[47, 40], limits=(0, 100), noise=0.043, resolution=0.3223, errors=[2, 2], efforts=[30, 30],
        settling_time=300, push=[2] * 4, step=[5, 3], load=[-10, 10],
    ),
}  # fmt: skip


class Ideal:
    """LQG on the true linearisation, with a load on each input. It starts from the true state and always sends."""

    def __init__(self, model: Model, start: Any) -> None:
        self.model, (self.x0, self.u0) = model, model.equilibrium()
        size, m, n, efforts = len(self.x0), len(self.u0), len(model.point), np.array(model.efforts)
        A = approx_fprime(self.x0, partial(model.advance, u=self.u0), 1e-6).reshape(size, size)
        B = approx_fprime(self.u0, partial(model.advance, self.x0), 1e-6).reshape(size, m)
        rate, C = np.exp(-2 * model.sample_time / model.settling_time), np.eye(n, size)
        Q, R = C.T @ np.diag(np.square(model.errors) ** -1.0) @ C, np.diag(efforts**-2.0)
        P = solve_discrete_are(A / rate, B / rate, Q, R)
        self.K = -np.linalg.solve(rate**2 * R + B.T @ P @ B, B.T @ P @ A)
        self.steady = np.linalg.inv(np.block([[A - np.eye(size), B], [C[:m], np.zeros((m, m))]]))[:, size:]

        self.A, self.B, self.C = block_diag(A, np.eye(m)), np.vstack([B, np.zeros((m, m))]), np.eye(n, size + m)
        self.A[:size, size:] = B
        sensor = (model.noise**2 + model.resolution**2 / 12) * np.eye(n)
        # The slowest filter whose error decays three times as fast as the loop must, or else the fastest there is.
        filters, disturbance = [], (B * (0.05 * efforts) ** 2) @ B.T + 1e-14 * np.eye(size)
        for drift in np.geomspace(1e-5, 1, 41):
            process = block_diag(disturbance, np.diag((drift * efforts) ** 2))
            P = solve_discrete_are(self.A.T, self.C.T, process, sensor)
            L = P @ self.C.T @ np.linalg.inv(self.C @ P @ self.C.T + sensor)
            filters.append((max(np.abs(np.linalg.eigvals(self.A - self.A @ L @ self.C)).max(), rate**3), drift, L))
        self.L = min(filters, key=lambda one: (round(one[0], 4), one[1]))[2]
        self.estimate = np.r_[start - self.x0, np.zeros(m)]

    def step(self, y: Any, setpoint: Any) -> tuple[Any, bool]:
        estimate = self.estimate + self.L @ (y - self.x0[: len(y)] - self.C @ self.estimate)
        x, load = np.split(estimate, [len(self.x0)])
        xs, us = np.split(self.steady @ (setpoint - self.x0[: len(setpoint)]), [len(self.x0)])
        u = np.clip(self.u0 + us - load + self.K @ (x - xs), *self.model.limits)
        self.estimate = self.A @ estimate + self.B @ (u - self.u0)
        return u, True


def score(model: Model, loop_from: Callable[[Any], Any], runs: int = 4) -> Any:
    """Means of the share of steps sent, the rms error and the offset in set-point steps, and the rms effort.

    A run has three phases of two settling times each: a push, a set-point step, a load. One that fails gives infinity.
    """
    (home, holding), phase, results = model.equilibrium(), round(2 * model.settling_time / model.sample_time), []
    n, tracked = len(model.point), len(model.step)
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x = home + rng.uniform(-1, 1, len(home)) * model.push
        loop, rows = loop_from(x), []
        for k in range(3 * phase):
            y = np.round((x[:n] + model.noise * rng.normal(size=n)) / model.resolution) * model.resolution
            setpoint = home[:tracked] + np.multiply(k >= phase, model.step)
            u, sent = loop.step(y, setpoint)
            rows.append(np.r_[sent, (x[:tracked] - setpoint) / model.step, (u - holding) / model.efforts])
            upset = np.multiply(k >= 2 * phase, model.load) + 0.02 * rng.normal(size=len(u)) * model.efforts
            if (np.abs((x := model.advance(x, u + upset)) - home)[:n] > np.multiply(8, model.errors)).any():
                return np.full(4, np.inf)
        sent, error, effort = np.hsplit(np.array(rows), [1, 1 + tracked])
        offset = np.abs(error.reshape(3, phase, -1)[:, -phase // 4 :].mean(1)).max()
        results.append([sent.mean(), np.sqrt(np.mean(error**2)), offset, np.sqrt(np.mean(effort**2))])
    return np.mean(results, 0)
