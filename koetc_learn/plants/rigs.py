"""Built-in plants as a lab has them: few outputs, with noise. docs/reference/plants.md lists their equations."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Named, Transition, Values
from koetc_learn._support.arrays import library
from koetc_learn.plants.plant import Plant, runge_kutta


class Rig(Plant):
    """A plant of which only the first states are measured. Q and `state_names` are about those outputs.

    It is logged under `feedback(y, previous y)`, plus a dither that is held for `dwell` steps. A rig with a wide
    range has a `tour` of set-points for all its outputs, a `load` that follows it, and the `limits` of its inputs.
    """

    def __init__(
        self,
        step: Transition,
        box: Sequence[float],
        *,
        noise: Sequence[float],
        Q: Given,
        dwell: int,
        feedback: Callable[[Array, Array], Any] | None = None,
        tour: Sequence[Any] = (),
        load: Sequence[float] = (),
        limits: tuple[float, float] | None = None,
        **settings: Given,
    ) -> None:
        super().__init__(step, box, **settings)
        self.tour, self.load, self.limits = np.array(tour, float).reshape(-1, len(noise)), np.array(load), limits
        self.noise, self.dwell, self.feedback = np.array(noise, dtype=float), dwell, feedback
        self.outputs = len(self.noise)
        self.Q = checks.weight_matrix("Q", Q, self.outputs, definite=False)

    def measure(self, x: Values) -> Values:
        """The outputs, without their noise."""
        return x[..., : self.outputs]

    def logging_input(self, dither: Array, rng: np.random.Generator) -> Callable[[list[Array]], Array]:
        """A function from the measurements so far to the next input."""
        held = np.zeros(0)

        def policy(measured: list[Array]) -> Array:
            nonlocal held
            if (len(measured) - 1) % self.dwell == 0:
                held = dither * rng.normal(size=(len(measured[-1]), self.m))
            u = held if self.feedback is None else held + self.feedback(measured[-1], measured[-2:][0])
            return u if self.limits is None else u.clip(*self.limits)

        return policy


def _levitator(x: Values, u: Values) -> Values:
    """A ball 15 mm below a coil that carries 1 A. The states are its fall in mm, its speed and the extra current."""
    pull = (1 + x[..., 2]) ** 2 * (15 / (15 + x[..., 0])) ** 2
    return library(x).stack([x[..., 1], 9810 * (1 - pull), (u[..., 0] / 8 - x[..., 2]) / 0.008], -1)


def _levitator_pd(y: Array, before: Array) -> Array:
    return 1.0 * y + 5.0 * (y - before)


def _heated_air(x: Values, u: Values) -> Values:
    """The outlet's sensor, and the heater, whose loss grows faster than its temperature."""
    return library(x).stack(
        [(x[..., 1] - x[..., 0]) / 2, (0.4 * u[..., 0] - x[..., 1] - 0.005 * x[..., 1] ** 2) / 6], -1
    )


def _air_heater(x: Values, u: Values) -> Values:
    """The states after the first two are the inputs on their way down the duct, newest first."""
    return library(x).concatenate([runge_kutta(_heated_air, x[..., :2], x[..., -1:], 0.5), u, x[..., 2:-1]], -1)


def _four_tanks(x: Values, u: Values) -> Values:
    """Each pump fills its own lower tank and, through an upper one, the other. Levels are in cm about 16 and 9."""
    xp = library(x)
    out = [rate * (xp.sqrt((level + x[..., i]).clip(0)) - level**0.5) for i, (rate, level) in enumerate(_OUTLETS)]
    lower = [out[2 + i] - out[i] + 0.065 * u[..., i] for i in (0, 1)]
    return xp.stack(lower + [0.035 * u[..., 1 - i] - out[2 + i] for i in (0, 1)], -1)


def _mixed_base(x: Values, u: Values) -> Values:
    """The probe's reading less 7, and the tank's excess of base in mmol/l."""
    xp = library(x)
    return xp.stack([(1.1 * xp.arcsinh(x[..., 1] / 0.1) - x[..., 0]) / 6, (0.02 * u[..., 0] - x[..., 1]) / 60], -1)


def _titration(x: Values, u: Values) -> Values:
    """The states after the first two are the doses in the pipe, newest first."""
    return library(x).concatenate([runge_kutta(_mixed_base, x[..., :2], x[..., -1:], 4.0), u, x[..., 2:-1]], -1)


def _cone_tank(x: Values, u: Values) -> Values:
    """The gauge and the level, in cm about 20. The tank widens upwards, and an equal-percentage valve fills it."""
    xp, level = library(x), (20 + x[..., 1]).clip(0.1)
    net = 40 * (xp.exp(u[..., 0] / 40) - xp.sqrt(level / 20))
    return xp.stack([(x[..., 1] - x[..., 0]) / 6, net / (30 + 0.2 * level**2)], -1)


def _mixing_tank(x: Values, u: Values) -> Values:
    """Water of 70 and 10 °C flows in. The level about 20 cm, then the thermometer and the water about 40 °C."""
    xp, level = library(x), (20 + x[..., 0]).clip(1)
    hot, cold = (0.25 * xp.exp(u[..., i] / 30) for i in (0, 1))
    warming = (hot * (30 - x[..., 2]) - cold * (30 + x[..., 2])) / level
    return xp.stack([hot + cold - 0.5 * xp.sqrt(level / 20), (x[..., 2] - x[..., 1]) / 6, warming], -1)


def _heated_room(x: Values, u: Values, d: Values) -> Values:
    """The air, the radiator, the walls, and the floor that the sun falls on, in K. Rates are per hour."""

    def rates(x: Values, u: Values) -> Values:
        air, radiator, walls, floor = (x[..., k] for k in range(4))
        gains = 0.6 * (radiator - air) + 2 * (walls - air) + (floor - air) + 0.5 * (d[..., 0] - air)
        lags = [
            6 * (0.5 * u[..., 0] - radiator),
            0.8 * (air - walls) + 0.2 * (d[..., 0] - walls),
            0.01 * d[..., 1] - floor,
        ]
        return library(x).stack([gains, *lags], -1)

    return runge_kutta(rates, x, u, 1 / 12)


_OUTLETS = ((0.15, 16), (0.15, 16), (0.07, 9), (0.07, 9))
RIGS: dict[str, Named] = {
    "levitator": {
        "step": partial(runge_kutta, _levitator, dt=0.004), "sample_time": 0.004, "box": [1, 0, 0], "noise": [0.01],
        "feedback": _levitator_pd, "dither": 0.5, "dwell": 15, "alpha": 0.9, "Q": 1, "R": 1, "steps": 240,
        "state_names": ["fall (mm)"], "input_names": ["coil (V)"],
    },
    "air_heater": {
        "step": _air_heater, "sample_time": 0.5, "box": [3, 3] + [0] * 12, "noise": [0.05],
        "dither": 12, "dwell": 20, "alpha": 0.88, "Q": 0.25, "R": 0.005, "steps": 480,
        "state_names": ["outlet (K)"], "input_names": ["heater (%)"],
    },
    "four_tanks": {
        "step": partial(runge_kutta, _four_tanks, dt=4.0), "sample_time": 4.0, "box": [2, 2, 1, 1], "noise": [0.04] * 2,
        "inputs": 2, "dither": 1, "dwell": 12, "alpha": 0.88, "Q": 1, "R": 1, "steps": 320,
        "state_names": ["left (cm)", "right (cm)"], "input_names": ["pump 1 (V)", "pump 2 (V)"],
    },
    "titration": {
        "step": _titration, "sample_time": 4.0, "box": [0.3, 0.03, 0, 0], "noise": [0.02], "dither": 18, "dwell": 20,
        "alpha": 0.875, "Q": 11, "R": 0.01, "steps": 840, "limits": (-45, 45), "tour": [1, 2.2, 0.8, -0.6, -2.2, -1],
        "load": [3], "state_names": ["pH above 7"], "input_names": ["dosing (%)"],
    },
    "cone_tank": {
        "step": partial(runge_kutta, _cone_tank, dt=4.0), "sample_time": 4.0, "box": [1, 1], "noise": [0.05],
        "dither": 17, "dwell": 20, "alpha": 0.9, "Q": 0.25, "R": 0.01, "steps": 1050, "limits": (-45, 45),
        "tour": [7, 14, 6, -4, -12, -6], "load": [-3], "state_names": ["level (cm)"], "input_names": ["valve (%)"],
    },
    "mixing_tank": {
        "step": partial(runge_kutta, _mixing_tank, dt=3.0), "sample_time": 3.0, "box": [1, 1, 1], "inputs": 2,
        "noise": [0.05, 0.08], "dither": 14, "dwell": 20, "alpha": 0.9, "Q": [0.4, 0.25], "R": 0.01, "steps": 1050,
        "limits": (-45, 45), "tour": [(6, 4), (12, -3), (5, -9), (-3, -3), (-8, 4), (-2, 9)], "load": [3, -3],
        "state_names": ["level (cm)", "temperature (K)"], "input_names": ["hot valve (%)", "cold valve (%)"],
    },
    "heated_room": {
        "step": _heated_room, "sample_time": 300.0, "box": [1, 0, 0.5, 0], "noise": [0.02], "dither": 18, "dwell": 12,
        "alpha": 0.9, "Q": 1, "R": 0.002, "steps": 600, "exogenous": [6, 300], "state_names": ["room (K)"],
        "input_names": ["heater (%)"], "exogenous_names": ["outdoor (K)", "sun (W/m²)"],
    },
}  # fmt: skip
