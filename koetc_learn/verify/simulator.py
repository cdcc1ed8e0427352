"""The batched closed-loop simulator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn._support.devices import cpu_default, threads
from koetc_learn.data.labels import in_order
from koetc_learn.errors import ArgumentError, warn
from koetc_learn.loop.closed_loop import sensor_step
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.link import Channel, Link
from koetc_learn.loop.policy import Policy
from koetc_learn.loop.readings import Faults, PlantFloor
from koetc_learn.loop.scenario import drawn_pushes, mean_interval
from koetc_learn.loop.setpoints import Watch, beyond_limits, checked_setpoint, outside_the_data, patience_of
from koetc_learn.models.prediction import SimulatedPlant, surrogate_plant
from koetc_learn.plants.collection import as_plant
from koetc_learn.plants.gym import GymPlant
from koetc_learn.plants.plant import Batched, Plant
from koetc_learn.plants.python_control import OutputPlant
from koetc_learn.plants.rigs import Rig
from koetc_learn.verify.run import CONVERGED, Run, norm_weights, outcomes

BLOW_UP = 1e6  # times the size of the start and of the logged states


def simulate(
    plant: Any,
    controller: Controller,
    x0: Any = None,
    steps: int = 100,
    *,
    setpoint: Any = None,
    load: Any = None,
    period: int | None = None,
    noise: Any = 0.0,
    disturbance: Any = 0.0,
    drop_rate: float = 0.0,
    delay: int = 0,
    link: Link | None = None,
    losses: Any = None,
    applied: Any = None,
    missing: Any = None,
    misread: Any = None,
    skip_spikes: bool = False,
    pushes: Any = None,
    push_size: Any = None,
    measure: Callable[[Any], Any] | None = None,
    seed: int = 0,
) -> Run:
    """Run the controller in closed loop, and warn if a run diverges.

    Args:
        plant: a built-in name, a `Plant`, any function `f(x, u)`, a python-control system, a `GymPlant`,
            or None for the surrogate that was fitted to the controller's data.
        x0: one start (n,) or a batch (N, n). A `GymPlant` chooses its own from `seed`.
        setpoint: for the tracked outputs, in the user's units: one row, or one for each step.
        load: what is added to the input, after its limits and unknown to the controller; likewise.
        period: transmit every so many steps with the same gain, rather than on events.
        noise, disturbance: standard deviations, in the states' units, of what is added to each
            measurement and to each step of the state.
        drop_rate: the probability that a message is lost. The sensor side is not told.
        delay: the steps that every message takes. Neither side knows of it.
        link: to run over, in place of the controller's own. `drop_rate` and `delay` come on top of it.
        losses: a recorded pattern in place of the link's random one: True for each step in which it is down. One row,
            or one for each start. A pattern that is shorter than the run is repeated.
        applied: an input by hand for each step, with NaN where the controller's acts. The controller is told.
        missing: the share of steps without a reading, or True for each such step.
        misread: what the sensor shows in each step in place of the plant's outputs, with NaN where it works.
        skip_spikes: as in `Controller.runtime`.
        pushes: jumps of the plant's state at random times: the mean number of steps between two, or "auto" for one
            settling time. The last such interval of a run has none. Or the jumps themselves, a row for each step.
        push_size: the largest random jump of each state. By default a `Plant`'s box, or half the logged range.
        measure: maps the plant's state to the logged columns, when those are only a part of it.
    """
    if not isinstance(controller, Controller):
        raise ArgumentError(f"The order is simulate(plant, controller, x0); got {controller!r} as the controller.")
    policy = controller.policy if period is None else controller.policy.periodic(checks.whole("period", period, 1))
    (run,) = run_policies(
        plant, controller, [policy], x0, steps, setpoint=setpoint, load=load,
        noise=noise, disturbance=disturbance, drop_rate=drop_rate, delay=delay, link=link, losses=losses,
        faults=Faults(applied, missing, misread, skip_spikes), pushes=pushes, push_size=push_size,
        measure=measure, seed=seed,
    )  # fmt: skip
    warn(_setpoint_warnings(run))
    if run.diverged.any():
        warn([f"{run.diverged.sum()} of {run.diverged.size} runs diverged; see run.diverged."])
    return run


def run_policies(
    plant: Any,
    controller: Controller,
    policies: Sequence[Policy],
    x0: Any,
    steps: int,
    *,
    setpoint: Any = None,
    load: Any = None,
    noise: Any = 0.0,
    disturbance: Any = 0.0,
    drop_rate: float = 0.0,
    delay: int = 0,
    link: Link | None = None,
    losses: Any = None,
    faults: Faults | None = None,
    pushes: Any = None,
    push_size: Any = None,
    measure: Callable[[Any], Any] | None = None,
    seed: int = 0,
) -> list[Run]:
    """Simulate policies on the controller's lift, in one batch, each from the same starts and with the same noise.

    The rivals pass policies that have no certificate.
    """
    coords, steps, seed = controller.coords, checks.whole("steps", steps, 1), checks.whole("seed", seed)
    x0 = in_order("x0", x0, coords.state_names) if measure is None else x0
    plant = as_plant(plant, coords.sample_time)
    simulated = _simulated(plant, controller, x0, measure, steps, seed, len(policies))
    noise, disturbance = (
        checks.vector("noise", noise, coords.n),
        checks.vector("disturbance", disturbance, simulated.size),
    )
    link, shape = controller.link if link is None else Link.of(link), (len(simulated.start) // len(policies), steps)
    channel = Channel(link, losses, drop_rate, delay, shape, seed)
    floor = PlantFloor(controller.loop, faults or Faults(), shape, seed)
    tracked = list(controller.loop.estimator.tracked)
    wanted = np.zeros((steps, len(tracked))) if setpoint is None else checked_setpoint(controller.loop, setpoint, steps)
    loads = checks.schedule("load", np.zeros(coords.m) if load is None else load, coords.m, steps)
    jumps = state_jumps(pushes, push_size, plant, controller, (*shape, simulated.size), seed)
    with cpu_default(), threads(1), torch.inference_mode(), np.errstate(all="ignore"):
        record = _close_loop(
            simulated, controller, policies, wanted, loads, noise, disturbance, jumps, channel, floor, seed
        )
    pushed = disturbance if simulated.size == coords.n else np.full(coords.n, disturbance.max())
    least = 5 * noise + 10 * pushed
    if plant is None and controller.deadband:  # a start next to the operating point need not come any closer
        least = np.maximum(least, CONVERGED * np.abs(controller.state_range - coords.state).max(0))
    rest = float(np.sqrt((norm_weights(controller.Q) * np.maximum(least, 5 * controller.noise) ** 2).sum()))
    runs = []
    for index, policy in enumerate(policies):
        own = {name: values[index] for name, values in record.items()}
        if tracked:
            own["setpoint"] = np.tile(wanted + coords.state[tracked], (len(own["states"]), 1, 1))
        if jumps is not None:
            own["pushed"] = jumps.any(-1)
        own["converged"], own["diverged"] = outcomes(own, controller, rest, bool(loads.any()))
        own = own if np.ndim(x0) == 2 else {name: values[0] for name, values in own.items()}
        about: dict[str, Any] = {
            "on_surrogate": plant is None,
            "own_trigger": policy is controller.policy,
            "noise_level": rest,
        }
        runs.append(Run(**own, controller=controller, **about))
    return runs


def _setpoint_warnings(run: Run) -> list[str]:
    """Those that the runtime would give, once each."""
    if run.setpoint is None or run.holding is None:
        return []
    loop, steps = run.controller.loop, run.sent.shape[-1]
    tracked = list(loop.estimator.tracked)
    wanted = run.setpoint.reshape(-1, steps, len(tracked))[0] - loop.coords.state[tracked]
    holding = run.holding.reshape(-1, steps, loop.coords.m) - loop.coords.input
    patience, doubts = min(patience_of(loop), steps), outside_the_data(loop, wanted)
    for suspect in holding[beyond_limits(loop, holding).sum(1) >= patience]:
        watch = Watch(wanted[0])
        for row in suspect:
            watch, unreachable = watch.after(loop, wanted[0], row, patience)
            if unreachable:
                return doubts + unreachable
    return doubts


def _simulated(
    plant: Any, controller: Controller, x0: Any, measure: Any, steps: int, seed: int, copies: int
) -> SimulatedPlant:
    coords = controller.coords
    simulated: SimulatedPlant | None = None
    if isinstance(plant, GymPlant):
        if x0 is not None:
            raise ArgumentError("A GymPlant chooses its own start. Leave out x0, and vary seed.")
        simulated = GymEpisode(plant, seed, steps)
    elif x0 is None:
        raise ArgumentError(f"simulate needs x0, a start of shape ({coords.n},) or a batch (N, {coords.n}).")
    elif plant is not None and not callable(plant):
        raise ArgumentError(f"plant must be a built-in name, a function f(x, u) or None, got {plant!r}.")
    elif isinstance(plant, OutputPlant) and starts(x0).shape[1] == plant.outputs:
        x0 = np.pad(starts(x0), ((0, 0), (0, plant.n - plant.outputs)))
    elif isinstance(plant, Plant) and (plant.n, plant.m) != (starts(x0).shape[1], coords.m):
        raise ArgumentError(
            f"The plant has {plant.n} states and {plant.m} inputs, but x0 has shape {np.shape(x0)} and the "
            f"controller has {coords.m} inputs."
        )
    if isinstance(plant, Rig) and measure is None:
        measure = plant.measure
    if simulated is None:
        x0 = np.tile(starts(x0), (copies, 1))
        simulated = (
            surrogate_plant(controller.surrogate, coords, controller.noise, x0)
            if plant is None
            else FunctionPlant(plant, x0, measure)
        )
    if simulated.start.shape[1] != coords.n:
        raise ArgumentError(
            f"The controller measures {coords.n} states, {list(coords.state_names)}, and the start has "
            f"{simulated.start.shape[1]}. If the plant has further states, pass measure=lambda x: x[..., :{coords.n}]."
        )
    return simulated


def _close_loop(
    simulated: SimulatedPlant,
    controller: Controller,
    policies: Sequence[Policy],
    wanted: Array,
    loads: Array,
    noise: Array,
    disturbance: Array,
    jumps: Array | None,
    channel: Channel,
    floor: PlantFloor,
    seed: int,
) -> dict[str, Any]:
    """Arrays (policies, runs, steps, columns)."""
    coords, estimator, lift = controller.coords, controller.loop.estimator, controller.loop.array_lift()
    policy, x = Policy.stacked(policies), coords.nearest(simulated.start).reshape(len(policies), -1, coords.n)
    batch, steps = x.shape[:2], len(wanted)
    # Separate streams, so that switching one effect on leaves the others' draws as they were.
    sensor_rng, plant_rng = np.random.default_rng(seed).spawn(2)

    def drawn(size: Array, rng: np.random.Generator) -> Array:
        return np.tile(size * rng.normal(size=(batch[1], len(size))), (batch[0], 1))

    record: dict[str, Any] = {
        "states": np.full((steps + 1, *batch, coords.n), np.nan),
        "inputs": np.full((steps, *batch, coords.m), np.nan),
        **{name: np.ones((steps, *batch), dtype=bool) for name in ("sent", "delivered")},
        **{name: np.full((steps, *batch), np.nan) for name in ("error", "threshold")},
    }
    record["states"][0] = x
    if estimator.tracked:
        record["target"], record["holding"] = (np.full((steps, *batch, size), np.nan) for size in (coords.n, coords.m))
    bound = BLOW_UP * (
        np.abs(x - coords.state) + np.abs(controller.state_range - coords.state).max(0) + controller.noise
    )
    memory = replace(controller.loop, policy=policy).first_memory(np.zeros(batch), channel.acknowledged)
    received, alive, past = memory.held, np.ones(batch, dtype=bool), None
    for k, setpoint in enumerate(np.broadcast_to(wanted[:, None, None], (steps, *batch, wanted.shape[1]))):
        y = x - coords.state + (simulated.sensed(drawn(noise, sensor_rng)).reshape(x.shape) if noise.any() else 0)
        before, y, usable = floor.read(k, past, y, setpoint)
        step = sensor_step(estimator, lift, policy, before, memory, y, setpoint, heard=channel.heard(k))
        step = step if usable is True else floor.waiting(step, usable, memory)
        _, z, (sent, u, memory, error, threshold, _), past = step
        if controller.observer is not None and estimator.tracked:
            record["target"][k] = controller.observer.target(before, y, setpoint) + coords.state
            record["holding"][k] = policy.holding_command(z) + coords.input
        delivered = sent
        if not channel.perfect:
            delivered, z = channel.carried(k, sent, z)
            u, received = policy.act(delivered, z, received)
        u, past, memory, received = floor.acted(k, controller.loop.applied(u), step, received)
        record["inputs"][k], record["error"][k], record["threshold"][k] = u, np.sqrt(error), np.sqrt(threshold)
        record["sent"][k], record["delivered"][k] = sent | ~alive, delivered
        record["inputs"][k, ~alive] = np.nan

        push = drawn(disturbance, plant_rng) if disturbance.any() else 0.0
        if jumps is not None and jumps[:, k].any():
            push = push + np.tile(jumps[:, k], (batch[0], 1))
        x = coords.nearest(simulated.advance((u + loads[k]).reshape(-1, coords.m), push, alive.ravel())).reshape(
            x.shape
        )
        if not ((inside := np.abs(x - coords.state) <= bound).all() and alive.all()):
            alive = alive & inside.all(-1)
            x = np.where(alive[..., None], x, np.nan)
        record["states"][k + 1] = x
        if not alive.any():
            break
    return {name: np.moveaxis(values, 0, 2) for name, values in record.items()}


class FunctionPlant(SimulatedPlant):
    def __init__(self, step: Callable[..., Any], x0: Array, measure: Callable[..., Any] | None) -> None:
        self._step, self._x, self.size = Batched(step, "The plant"), x0, x0.shape[1]
        self._measure = np.asarray if measure is None else Batched(measure, "measure")
        self.start = self._measure(x0)

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array:
        # The user's function never sees the overflowed state of a failed run.
        rows = slice(None) if alive.all() else alive
        moved = self._step(self._x[rows], u[rows])
        if moved.shape[1] != self.size:
            raise ArgumentError(f"The plant returned {moved.shape[1]} states for a state of {self.size}.")
        self._x = np.full_like(self._x, np.nan)
        self._x[rows] = moved
        self._x += disturbance
        return self._measure(self._x)


class GymEpisode(SimulatedPlant):
    """One episode. Termination counts as failure; the time limit must not cut the run short."""

    def __init__(self, plant: GymPlant, seed: int, steps: int) -> None:
        self._plant, self._left = plant, steps
        self.start = plant.reset(seed)[None]
        self.size = self.start.shape[1]

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array:
        if np.any(disturbance):
            raise ArgumentError("A GymPlant takes no disturbance or push here. Add it with a Gymnasium wrapper.")
        state, terminated, truncated = self._plant.advance(u[0])
        self._left -= 1
        if truncated and self._left:
            raise ArgumentError(
                f"The environment's time limit ended the episode {self._left} steps early. Use fewer steps."
            )
        return np.full_like(self.start, np.nan) if terminated else state[None]


def starts(x0: Any) -> Array:
    values = np.atleast_1d(checks.array("x0", x0))
    if values.ndim > 2 or not values.size or not np.isfinite(values).all():
        raise ArgumentError(f"x0 must be a finite state (n,) or batch (N, n), got shape {values.shape}: {x0!r:.60}.")
    return np.atleast_2d(values).copy()


def state_jumps(
    pushes: Any, size: Any, plant: Any, controller: Controller, shape: tuple[int, int, int], seed: int
) -> Array | None:
    """(runs, steps, states), from those arguments of `simulate`."""
    if pushes is None or np.ndim(pushes):
        if size is not None:
            raise ArgumentError('push_size is that of random pushes. Add pushes="auto", or their mean interval.')
        if pushes is None:
            return None
        if (rows := checks.array("pushes", pushes)).shape not in (shape, shape[1:]) or not np.isfinite(rows).all():
            raise ArgumentError(f"pushes must be finite, with shape {shape[1:]} or {shape}; got {rows.shape}.")
        return np.broadcast_to(rows, shape)
    if size is None:
        size = plant.box if isinstance(plant, Plant) else np.ptp(controller.state_range, axis=0) / 2
        if len(size) != shape[2]:
            raise ArgumentError(f"The plant has {shape[2]} states, and not all are logged. Give push_size for each.")
    interval, rng = mean_interval(pushes, controller.alpha), np.random.default_rng(seed).spawn(6)[5]
    return drawn_pushes(interval, checks.vector("push_size", size, shape[2]), shape[:2], rng)
