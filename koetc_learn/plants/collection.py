"""Logging episodes from a simulated plant."""

from collections.abc import Callable
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Map
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError, DataError, warn
from koetc_learn.lmi.gains import lqr
from koetc_learn.plants.adapters import GymPlant, from_control, is_control_system
from koetc_learn.plants.benchmarks import make_plant
from koetc_learn.plants.plant import Batched, Plant
from koetc_learn.plants.rigs import Rig

ESCAPE = 20  # an episode is cut where it leaves this multiple of the start box
DWELL = 30  # steps, for which a measured disturbance keeps its value on average


def as_plant(plant: Given, sample_time: float | None = None) -> Any:
    """Resolve names and python-control systems. Anything else is returned as it is."""
    if isinstance(plant, str):
        return make_plant(plant)
    return from_control(plant, sample_time=sample_time) if is_control_system(plant) else plant


def collect(
    plant: Given,
    episodes: int = 100,
    steps: int | None = None,
    *,
    policy: Map | None = None,
    dither: Given = None,
    noise: Given = 0.0,
    disturbance: Given = 0.0,
    seed: int = 0,
) -> Trajectories:
    """Log episodes from a simulated plant, from random starts in its box.

    The plant runs under feedback plus a Gaussian dither, which fades near the origin. Its measured disturbances take
    random steps. An episode that leaves 20 times the box is cut there, with a warning.

    Args:
        plant: the name of a built-in plant, a `Plant`, a discrete python-control system or a `GymPlant`.
        episodes: the number of episodes.
        steps: the length of each episode. The default is a quarter of the plant's `steps`, or 50 for a `GymPlant`.
        policy: the feedback `u = policy(x)`. The default is an LQR for the plant's linearisation, and zero for a
            `GymPlant`. A built-in rig is logged under random steps of the input.
        dither: the standard deviation of the dither, in the inputs' units. The default is the plant's.
        noise: the standard deviation of the measurement noise, in the states' units: one number, or one for each state.
        disturbance: the standard deviation of the process noise, which is added to the state in each step.
        seed: the seed of the starts and of all noise.

    Returns:
        The log. For a built-in rig it holds only the measured outputs, with the rig's own noise.

    Raises:
        KoetcError: if the plant is unknown, or every episode escapes in its first step.

    Examples:
        >>> import koetc_learn as kl
        >>> kl.collect("polynomial", episodes=3)
        Trajectories(3 episodes, 30 samples, states=['x1', 'x2'], inputs=['u1'])
    """
    plant, episodes, seed = as_plant(plant), checks.whole("episodes", episodes, 1), checks.whole("seed", seed)
    steps = None if steps is None else checks.whole("steps", steps, 1)
    if isinstance(plant, GymPlant):
        if np.any(noise) or np.any(disturbance):
            raise ArgumentError("A GymPlant takes no noise or disturbance here. Add them with a Gymnasium wrapper.")
        return plant.collect(episodes, steps or 50, policy, dither, seed)
    if not isinstance(plant, Plant):
        raise ArgumentError(f"collect needs a built-in name or a Plant, got {plant!r}. Use Plant(step, box).")
    dither = plant.dither if dither is None else checks.vector("dither", dither, plant.m)
    noise, disturbance = (
        checks.vector("noise", noise, plant.outputs),
        checks.vector("disturbance", disturbance, plant.n),
    )
    step, rng = Batched(plant.step, "The plant"), np.random.default_rng([seed, 0])
    steps = steps or max(plant.steps // 4, 1)
    disturbances = _random_steps(plant.exogenous, (episodes, steps), np.random.default_rng([seed, 1]))
    feedback: Callable[[Array], Array] | None = None if policy is None else Batched(policy, "The policy")
    if isinstance(plant, Rig):
        noise, own_input = np.hypot(noise, plant.noise), plant.logging_input(dither, rng)
    elif feedback is None:
        feedback = _linearised_lqr(plant, Batched(plant, "The plant") if len(plant.exogenous) else step)

    bound = ESCAPE * np.where(plant.box > 0, plant.box, plant.box.max())
    if isinstance(plant, Rig) and plant.limits is not None:  # a wide rig is meant to go far from its starts
        bound = np.full(plant.n, np.inf)

    def measured(x: Array) -> Array:
        return x[:, : plant.outputs] + noise * rng.normal(size=(episodes, plant.outputs))

    x = rng.uniform(-plant.box, plant.box, (episodes, plant.n))
    states, inputs = [measured(x)], []
    alive, lengths = np.ones(episodes, dtype=bool), np.zeros(episodes, dtype=int)
    for d in disturbances.swapaxes(0, 1):
        if feedback is None:
            inputs.append(own_input(states))
        else:
            seen = x[:, : plant.outputs]
            fade = np.clip(np.sqrt(((seen @ plant.Q) * seen).sum(1, keepdims=True)), 0.05, 1)
            inputs.append(feedback(states[-1]) + dither * fade * rng.normal(size=(episodes, plant.m)))
        with np.errstate(all="ignore"):  # an episode that overflows is cut, with a warning of its own
            x = step(x, inputs[-1], *[d] * bool(d.size)) + disturbance * rng.normal(size=x.shape)
        alive &= (np.abs(x) < bound)[:, : plant.outputs].all(1)
        lengths += alive
        x = np.where(alive[:, None], x, 0)
        states.append(measured(x))
    if not lengths.any():
        raise DataError("Every episode escaped at its first step. Use a smaller box or dither, or pass a policy.")
    if cut := int((lengths < steps).sum()):
        warn([
            f"{cut} of {episodes} episodes were cut short, where a state left {ESCAPE} times the plant's box or was no "
            "longer finite. If it is meant to go that far, widen the box. Else use a smaller box or dither, or pass "
            "a policy that holds the plant."
        ])  # fmt: skip
    logs = [one for one in zip(np.stack(states, 1), np.stack(inputs, 1), disturbances, lengths, strict=True) if one[-1]]
    return Trajectories(
        [xs[: length + 1] for xs, _, _, length in logs],
        [us[:length] for _, us, _, length in logs],
        exogenous=[ds[:length] for _, _, ds, length in logs] if len(plant.exogenous) else None,
        exogenous_names=plant.exogenous_names,
        state_names=plant.state_names,
        input_names=plant.input_names,
        sample_time=plant.sample_time,
    )


def _linearised_lqr(plant: Plant, step: Batched) -> Callable[[Array], Array]:
    sizes = np.r_[plant.box, plant.dither]
    sizes = 1e-5 * np.where(sizes > 0, sizes, 1)
    probes = np.vstack([np.diag(sizes), -np.diag(sizes)])
    with np.errstate(all="ignore"):
        moved = step(probes[:, : plant.n], probes[:, plant.n :])
    if not np.isfinite(moved).all():
        raise ArgumentError(
            "The plant gives NaN or infinity next to the origin, where the logging controller is designed. Write it in "
            "deviations from its equilibrium, or pass a policy."
        )
    if moved.shape[1] != plant.n:
        raise ArgumentError(f"The plant returned {moved.shape[1]} states, and its box has {plant.n}.")
    jacobian = (moved[: len(sizes)] - moved[len(sizes) :]).T / (2 * sizes)
    K = lqr(jacobian[:, : plant.n], jacobian[:, plant.n :], plant.Q, plant.R, plant.alpha)
    return lambda x: x @ K.T


def _random_steps(sizes: Array, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """(episodes, steps, disturbances), each within ± its size."""
    levels, changes = rng.uniform(-1, 1, (2, *shape, len(sizes)))
    changes[:, 0] = 1
    return sizes * np.take_along_axis(levels, (changes > 1 - 2 / DWELL).cumsum(1) - 1, 1)
