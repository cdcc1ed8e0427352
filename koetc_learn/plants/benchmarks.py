"""The built-in plants. docs/reference/plants.md lists their equations and settings."""

from functools import partial

from koetc_learn._support import checks
from koetc_learn._support.aliases import Named, Transition, Values
from koetc_learn._support.arrays import library
from koetc_learn.plants.plant import Plant, runge_kutta
from koetc_learn.plants.rigs import RIGS, Rig

DT = 0.05


def _slow_manifold(x: Values, u: Values) -> Values:
    x1, x2 = x[..., 0], x[..., 1]
    return library(x).stack([0.6 * x1, 1.2 * x2 + (0.6**2 - 1.2) * x1**2 + u[..., 0]], -1)


def _polynomial(x: Values, u: Values) -> Values:
    x1, x2 = x[..., 0], x[..., 1]
    return library(x).stack([1.05 * x1 + 0.1 * x1**2 + 0.5 * x2, 0.25 * x1 * x2 + 0.08 * x2**2 + u[..., 0]], -1)


def _linear(x: Values, u: Values) -> Values:
    x1, x2, force = x[..., 0], x[..., 1], u[..., 0]
    return library(x).stack([0.91 * x1 + 0.0995 * x2 + 0.01 * force, 0.02 * x1 + 0.99 * x2 - 0.184 * force], -1)


def _pendulum(x: Values, u: Values) -> Values:
    xp = library(x)
    return xp.stack([x[..., 1], 9.81 * xp.sin(x[..., 0]) - 0.1 * x[..., 1] + u[..., 0]], -1)


def _duffing(x: Values, u: Values) -> Values:
    x1, x2 = x[..., 0], x[..., 1]
    return library(x).stack([x2, x1 - x1**3 - 0.5 * x2 + u[..., 0]], -1)


def _van_der_pol(x: Values, u: Values) -> Values:
    x1, x2 = x[..., 0], x[..., 1]
    return library(x).stack([x2, (1 - x1**2) * x2 - x1 + u[..., 0]], -1)


def _stiff_van_der_pol(x: Values, u: Values) -> Values:
    x1, x2 = x[..., 0], x[..., 1]
    return library(x).stack([x2, 2 * (1 - x1**2) * x2 - x1 + u[..., 0]], -1)


def _backstepping(x: Values, u: Values) -> Values:
    return library(x).stack([x[..., 0] ** 2 + x[..., 1], u[..., 0]], -1)


def _cascade(x: Values, u: Values) -> Values:
    xp, x1, x2 = library(x), x[..., 0], x[..., 1]
    return xp.stack([-x1, -1.5 * x2, x[..., 2] + 3 * x1 * x2 + 3 * xp.sin(x1) ** 2 + u[..., 0]], -1)


def _lorenz(x: Values, u: Values) -> Values:
    x1, x2, x3 = x[..., 0], x[..., 1], x[..., 2]
    return library(x).stack([10 * (x2 - x1), x1 * (28 - x3) - x2, x1 * x2 - 8 / 3 * x3], -1) + u


def _cart_pole(x: Values, u: Values) -> Values:
    """A 1 kg cart under a 0.1 kg point mass on a rod of 0.5 m."""
    xp, spin = library(x), x[..., 3]
    sin, cos = xp.sin(x[..., 2]), xp.cos(x[..., 2])
    cart = (u[..., 0] + 0.1 * sin * (0.5 * spin**2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return xp.stack([x[..., 1], cart, spin, (9.81 * sin - cart * cos) / 0.5], -1)


def _planar_quadrotor(x: Values, u: Values) -> Values:
    """Position, height, tilt and their rates. The inputs are extra thrust and torque, per unit of inertia."""
    xp, thrust = library(x), 9.81 + u[..., 0]
    sideways, upwards = -thrust * xp.sin(x[..., 2]), thrust * xp.cos(x[..., 2]) - 9.81
    return xp.stack([x[..., 3], x[..., 4], x[..., 5], sideways, upwards, u[..., 1]], -1)


def _pendulum_ring(x: Values, u: Values) -> Values:
    """Six driven upright pendulums, each tied to its neighbours by a torsion spring."""
    xp, angle, spin = library(x), x[..., :6], x[..., 6:]
    springs = xp.roll(angle, 1, -1) + xp.roll(angle, -1, -1) - 2 * angle
    return xp.concatenate([spin, 4 * xp.sin(angle) + springs - 0.2 * spin + u], -1)


def _sampled(derivative: Transition, dt: float = DT) -> Named:
    return {"step": partial(runge_kutta, derivative, dt=dt), "sample_time": dt}


_SETTINGS: dict[str, Named] = {
    "slow_manifold": {"step": _slow_manifold, "alpha": 0.9, "box": [2, 2], "dither": 1, "steps": 40},
    "polynomial": {"step": _polynomial, "alpha": 0.7, "box": [1, 1], "dither": 0.3, "steps": 40},
    "pendulum": _sampled(_pendulum) | {
        "alpha": 0.95, "box": [2.5, 2], "dither": 3, "steps": 100,
        "state_names": ["angle (rad)", "speed (rad/s)"], "input_names": ["torque (rad/s²)"],
    },
    "duffing": _sampled(_duffing) | {"alpha": 0.97, "box": [2, 2], "dither": 1, "steps": 150},
    "backstepping": _sampled(_backstepping) | {"alpha": 0.93, "box": [1.2, 1.2], "dither": 2, "steps": 80},
    "cascade": _sampled(_cascade) | {"alpha": 0.95, "box": [2, 2, 1], "dither": 2, "steps": 100},
    "stiff_van_der_pol": _sampled(_stiff_van_der_pol) | {"alpha": 0.95, "box": [3, 3], "dither": 3, "steps": 120},
    "lorenz": _sampled(_lorenz, 0.01) | {"inputs": 3, "alpha": 0.94, "box": [10] * 3, "dither": 20, "steps": 100},
    "linear": {"step": _linear, "alpha": 0.9, "box": [1, 1], "dither": 1, "steps": 100},
    "van_der_pol": _sampled(_van_der_pol) | {"alpha": 0.95, "box": [2, 2], "dither": 1, "steps": 120},
    "cart_pole": _sampled(_cart_pole) | {
        "alpha": 0.96, "box": [1, 0.5, 0.4, 0.5], "dither": 2, "steps": 140,
        "state_names": ["position (m)", "velocity (m/s)", "angle (rad)", "spin (rad/s)"], "input_names": ["force (N)"],
    },
    "planar_quadrotor": _sampled(_planar_quadrotor) | {
        "inputs": 2, "alpha": 0.95, "box": [1, 1, 0.5, 1, 1, 0.5], "dither": 1, "steps": 120,
    },
    "pendulum_ring": _sampled(_pendulum_ring) | {
        "inputs": 6, "alpha": 0.95, "box": [2] * 6 + [1] * 6, "dither": 2, "steps": 100,
    },
}  # fmt: skip


def make_plant(name: str) -> Plant:
    """Make a built-in plant. Its name also works wherever a plant is asked for.

    The rigs among them measure only some of their states. Those have the attributes `outputs` (the number of measured
    states) and `noise`, and the method `measure(x)`. The rigs with a wide operating range also have a set-point
    sequence `tour`, a `load` and input `limits`.

    Args:
        name: one of those in docs/reference/plants.md, such as "pendulum" or "air_heater".

    Returns:
        The plant.

    Raises:
        KoetcError: if the name is unknown. The message lists the known ones.

    Examples:
        >>> import koetc_learn as kl
        >>> kl.make_plant("slow_manifold")([1.0, 0.0], [0.0]).round(2).tolist()
        [0.6, -0.84]
    """
    if checks.choice("plant", name, [*_SETTINGS, *RIGS]) in RIGS:
        return Rig(name=name, **RIGS[name])
    return Plant(name=name, **_SETTINGS[name])
