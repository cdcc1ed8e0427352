"""The batched closed-loop simulator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.devices import cpu_default, threads
from koetc_learn._support.warning import warn
from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import Memory, Policy
from koetc_learn.errors import ArgumentError
from koetc_learn.evaluation import worlds
from koetc_learn.evaluation.run import CONVERGED, Run
from koetc_learn.plants.collection import as_plant
from koetc_learn.plants.gym import GymPlant
from koetc_learn.plants.plant import Plant

BLOW_UP = 1e6  # times the size of the start and of the logged states


def simulate(
    plant: Any,
    controller: Controller,
    x0: Any = None,
    steps: int = 100,
    *,
    period: int | None = None,
    noise: Any = 0.0,
    disturbance: Any = 0.0,
    drop_rate: float = 0.0,
    measure: Callable[[Any], Any] | None = None,
    seed: int = 0,
) -> Run:
    """Run the controller in closed loop, and warn if a run diverges.

    Args:
        plant: a built-in name, a `Plant`, any function `f(x, u)`, a python-control system, a `GymPlant`,
            or None for the surrogate that was fitted to the controller's data.
        x0: one start (n,) or a batch (N, n). A `GymPlant` chooses its own from `seed`.
        period: transmit every so many steps with the same gain, rather than on events.
        noise, disturbance: standard deviations, in the states' units, of what is added to each
            measurement and to each step of the state.
        drop_rate: the probability that a message is lost. The sensor side is not told.
        measure: maps the plant's state to the logged columns, when those are only a part of it.
    """
    if not isinstance(controller, Controller):
        raise ArgumentError(f"The order is simulate(plant, controller, x0); got {controller!r} as the controller.")
    policy = controller.policy if period is None else controller.policy.periodic(checks.whole("period", period, 1))
    run = run_policy(
        plant, controller, policy, x0, steps,
        noise=noise, disturbance=disturbance, drop_rate=drop_rate, measure=measure, seed=seed,
    )  # fmt: skip
    if run.diverged.any():
        warn([f"{run.diverged.sum()} of {run.diverged.size} runs diverged; see run.diverged."])
    return run


def run_policy(
    plant: Any,
    controller: Controller,
    policy: Policy,
    x0: Any,
    steps: int,
    *,
    noise: Any = 0.0,
    disturbance: Any = 0.0,
    drop_rate: float = 0.0,
    measure: Callable[[Any], Any] | None = None,
    seed: int = 0,
) -> Run:
    """Simulate `policy` on the controller's lift. The periodic baseline passes a policy with no certificate."""
    frame, steps, seed = controller.frame, checks.whole("steps", steps, 1), checks.whole("seed", seed)
    world = _world(as_plant(plant, frame.sample_time), controller, x0, measure, steps, seed)
    noise, disturbance = (
        checks.vector("noise", noise, frame.n),
        checks.vector("disturbance", disturbance, world.size),
    )
    drop_rate = checks.number("drop_rate", drop_rate, at_most=1)
    with cpu_default(), threads(1), torch.inference_mode(), np.errstate(all="ignore"):
        record = _close_loop(world, controller, policy, steps, noise, disturbance, drop_rate, seed)
        pushed = disturbance if world.size == frame.n else np.full(frame.n, disturbance.max())
        floor = 5 * noise + 10 * pushed
        if plant is None and controller.deadband:  # a start next to the operating point need not come any closer
            floor = np.maximum(floor, CONVERGED * np.abs(controller.state_range - frame.state).max(0))
        converged, diverged = _outcomes(record["states"], controller, floor)
    run = Run(**record, converged=converged, diverged=diverged, controller=controller, on_surrogate=plant is None)
    if np.ndim(x0) == 2:
        return run
    return replace(run, **{name: getattr(run, name)[0] for name in (*record, "converged", "diverged")})


def _world(plant: Any, controller: Controller, x0: Any, measure: Any, steps: int, seed: int) -> worlds.World:
    frame, world = controller.frame, None
    if isinstance(plant, GymPlant):
        if x0 is not None:
            raise ArgumentError("A GymPlant chooses its own start. Leave out x0, and vary seed.")
        world = worlds.GymWorld(plant, seed, steps)
    elif x0 is None:
        raise ArgumentError(f"simulate needs x0, a start of shape ({frame.n},) or a batch (N, {frame.n}).")
    elif plant is not None and not callable(plant):
        raise ArgumentError(f"plant must be a built-in name, a function f(x, u) or None, got {plant!r}.")
    elif isinstance(plant, Plant) and (plant.n, plant.m) != (worlds.starts(x0).shape[1], frame.m):
        raise ArgumentError(
            f"The plant has {plant.n} states and {plant.m} inputs, but x0 has shape {np.shape(x0)} and the "
            f"controller has {frame.m} inputs."
        )
    chosen: worlds.World = world or (
        worlds.SurrogateWorld(controller, worlds.starts(x0))
        if plant is None
        else worlds.FunctionWorld(plant, worlds.starts(x0), measure)
    )
    if chosen.start.shape[1] != frame.n:
        raise ArgumentError(
            f"The controller measures {frame.n} states, {list(frame.state_names)}, and the start has "
            f"{chosen.start.shape[1]}. If the plant has further states, pass measure=lambda x: x[..., :{frame.n}]."
        )
    return chosen


def _close_loop(
    world: worlds.World,
    controller: Controller,
    policy: Policy,
    steps: int,
    noise: Array,
    disturbance: Array,
    drop_rate: float,
    seed: int,
) -> dict[str, Any]:
    frame, lift, x = controller.frame, controller.lift_module.evaluator(), world.start
    count = len(x)
    # Separate streams, so that switching one effect on leaves the others' draws as they were.
    sensor_rng, plant_rng, link_rng = np.random.default_rng(seed).spawn(3)
    record: dict[str, Any] = {
        "states": np.full((steps + 1, count, frame.n), np.nan),
        "inputs": np.full((steps, count, frame.m), np.nan),
        **{name: np.ones((steps, count), dtype=bool) for name in ("sent", "delivered")},
        **{name: np.full((steps, count), np.nan) for name in ("error", "threshold")},
    }
    record["states"][0] = x
    bound = BLOW_UP * (np.abs(x - frame.state) + np.abs(controller.state_range - frame.state).max(0) + controller.noise)
    memory = Memory(np.zeros((count, len(policy.A))), np.zeros(count), np.zeros(count))
    received, alive, past = memory.held, np.ones(count, dtype=bool), None
    for k in range(steps):
        y = x - frame.state + (noise * sensor_rng.normal(size=x.shape) if noise.any() else 0)
        window = frame.at_rest(y) if past is None else frame.shift(*past, y)
        z = lift(torch.from_numpy(window)).numpy()
        sent, u, memory, error, budget = policy.step(z, memory)
        past, delivered = (window, u), sent
        if drop_rate:
            delivered = sent & (link_rng.random(count) >= drop_rate)
            u, received = policy.act(delivered, z, received)
        u = controller.loop.applied(u)
        record["inputs"][k], record["error"][k], record["threshold"][k] = u, np.sqrt(error), np.sqrt(budget)
        record["sent"][k], record["delivered"][k] = sent | ~alive, delivered
        record["inputs"][k, ~alive] = np.nan

        push = disturbance * plant_rng.normal(size=(count, world.size)) if disturbance.any() else 0.0
        x = world.advance(u, push, alive)
        alive = alive & (np.abs(x - frame.state) <= bound).all(1)
        record["states"][k + 1] = x = np.where(alive[:, None], x, np.nan)
        if not alive.any():
            break
    return {name: values.swapaxes(0, 1) for name, values in record.items()}


def _outcomes(states: Array, controller: Controller, floor: Array) -> tuple[Any, Any]:
    """Distances are weighted by Q, so that columns in different units can be compared."""
    weight = np.diag(controller.Q) if np.diag(controller.Q).all() else 1.0
    first, last, rest, usual = (
        np.sqrt((weight * values**2).sum(-1))
        for values in (
            states[:, 0] - controller.frame.state,
            states[:, -1] - controller.frame.state,
            np.maximum(floor, 5 * controller.noise),
            np.ptp(controller.state_range, axis=0) / 2,
        )
    )
    return last <= np.maximum(CONVERGED * first, rest), ~(last <= np.maximum(10 * np.maximum(first, rest), usual))
