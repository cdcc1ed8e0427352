"""The batched closed-loop simulator."""

from collections.abc import Sequence

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Flags, Given, Map, Named
from koetc_learn._support.devices import cpu_default, threads
from koetc_learn.data.labels import in_order
from koetc_learn.errors import ArgumentError, warn
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.link import Link
from koetc_learn.loop.policy import Policy
from koetc_learn.loop.rollout import Rollout, norm_weights, rollout, weighted_norm
from koetc_learn.loop.scenario import Scenario, drawn_pushes, mean_interval
from koetc_learn.loop.setpoints import (
    Watch,
    beyond_limits,
    checked_exogenous,
    checked_setpoint,
    outside_the_data,
    patience_of,
)
from koetc_learn.models.dynamics import Dynamics
from koetc_learn.plants.adapters import GymEpisode, GymPlant, OutputPlant
from koetc_learn.plants.collection import as_plant
from koetc_learn.plants.plant import FunctionPlant, Plant
from koetc_learn.plants.rigs import Rig
from koetc_learn.verify.run import CONVERGED, Run, outcomes

BLOW_UP = 1e6  # times the size of the start and of the logged states


def simulate(
    plant: Given,
    controller: Controller,
    x0: Given = None,
    steps: int = 100,
    *,
    setpoint: Given = None,
    load: Given = None,
    period: int | None = None,
    noise: Given = 0.0,
    disturbance: Given = 0.0,
    drop_rate: float = 0.0,
    delay: int = 0,
    link: Link | None = None,
    losses: Given = None,
    applied: Given = None,
    missing: Given = None,
    misread: Given = None,
    skip_spikes: bool = False,
    pushes: Given = None,
    push_size: Given = None,
    measure: Map | None = None,
    seed: int = 0,
    exogenous: Given = None,
) -> Run:
    """Simulate a controller in closed loop, and warn if a run diverges.

    Args:
        plant: the name of a built-in plant, a `Plant`, any function `f(x, u)`, a python-control system or a `GymPlant`.
            With None it is the surrogate model that was fitted to the controller's log.
        controller: the controller to run.
        x0: one start (n,) or a batch (N, n), in the plant's units. A `GymPlant` chooses its own from `seed`.
        steps: the number of steps.
        setpoint: the set-points of the tracked outputs, in their units: one row, or one for each step.
        load: a load disturbance, which is added to the input after its limits and is unknown to the controller: one
            row, or one for each step.
        period: transmit every so many steps with the same gain, and not on events.
        noise: the standard deviation of the measurement noise, in the states' units.
        disturbance: the standard deviation of the process noise, which is added to the state in each step.
        drop_rate: the probability that a message is lost. The sensor side is not told.
        delay: the number of steps that every message takes. Neither side knows of it.
        link: a `Link` to run over, in place of the controller's own. `drop_rate` and `delay` come on top of it.
        losses: a recorded loss pattern in place of the link's random one, with True for each step in which the link is
            down. It is one row, or one for each start. A pattern that is shorter than the run is repeated.
        applied: a manual input for each step, with NaN where the controller's input acts. The controller is told.
        missing: the share of steps without a reading, or True for each such step.
        misread: what the sensor shows in each step in place of the plant's outputs, with NaN where it works.
        skip_spikes: whether to reject outliers, as in `Controller.runtime`.
        pushes: impulse disturbances, which make the plant's state jump at random times. It is the mean number of steps
            between two, or "auto" for one settling time. The last such interval of a run has none. It may also be the
            jumps themselves, as a row for each step.
        push_size: the largest random jump of each state. The default is a `Plant`'s box, or half of the logged range.
        measure: a function from the plant's state to the logged columns, if those are only a part of it.
        seed: the seed of the noise, the losses and the impulses.
        exogenous: the measured disturbances, as one row or one for each step. The plant gets them as a third argument,
            `f(x, u, d)`. A controller that was made with some needs them, and any other is not told.

    Returns:
        The trajectories and the transmissions.

    Raises:
        KoetcError: if the plant does not fit the controller, a shape is wrong, or two options exclude each other.

    Examples:
        >>> import koetc_learn as kl
        >>> controller = kl.design(kl.collect("linear"), kl.Polynomial(2, degree=1), alpha=0.9)
        >>> run = kl.simulate("linear", controller, x0=[1.0, 0.0], steps=100)
        >>> run.states.shape, bool(run.converged), bool(run.sent.all())
        ((101, 2), True, False)
    """
    given = dict(locals())
    if not isinstance(controller, Controller):
        raise ArgumentError(f"The order is simulate(plant, controller, x0); got {controller!r} as the controller.")
    if exogenous is None or plant is None:  # else they may be for the plant alone
        checked_exogenous(controller.loop, exogenous, checks.whole("steps", steps, 1))
    policy = controller.policy if period is None else controller.policy.periodic(checks.whole("period", period, 1))
    (run,) = run_policies(policies=[policy], **{name: given[name] for name in given if name != "period"})
    warn(_setpoint_warnings(run))
    if run.diverged.any():
        warn([f"{run.diverged.sum()} of {run.diverged.size} runs diverged; see run.diverged."])
    return run


def run_policies(
    plant: Given,
    controller: Controller,
    policies: Sequence[Policy],
    x0: Given,
    steps: int,
    *,
    measure: Map | None = None,
    seed: int = 0,
    **conditions: Given,
) -> list[Run]:
    """Simulate policies on the controller's lift, in one batch, each from the same starts and with the same noise.

    The baselines pass policies that have no certificate. The `conditions` are those of `simulate`.
    """
    coords, steps, seed = controller.coords, checks.whole("steps", steps, 1), checks.whole("seed", seed)
    x0, plant = in_order("x0", x0, coords.state_names) if measure is None else x0, as_plant(plant, coords.sample_time)
    dynamics, start = _started(plant, controller, x0, measure, steps, seed)
    with cpu_default(), threads(1), np.errstate(all="ignore"):
        scenario, least, jumps = _scenario(plant, dynamics, controller, start, steps, seed, **conditions)
        loop = controller.loop.replaced(policy=controller.loop.fed_forward(Policy.stacked(policies)))
        record = _arrays(rollout(dynamics, loop, scenario, until=lambda x: bool(np.isnan(x).all())))
    if plant is None and controller.deadband:  # a start next to the operating point need not come any closer
        least = np.maximum(least, CONVERGED * np.abs(controller.state_range - coords.state).max(0))
    rest, runs = float(weighted_norm(np.maximum(least, 5 * controller.noise), norm_weights(controller.Q))), []
    for index, policy in enumerate(policies):
        own = {name: values[index] for name, values in record.items()}
        if tracked := list(loop.estimator.tracked):
            own["setpoint"] = np.tile(scenario.setpoint[:, 0, 0] + coords.state[tracked], (len(start), 1, 1))
        own |= {} if jumps is None else {"pushed": jumps.any(-1)}
        own["converged"], own["diverged"] = outcomes(
            own, controller, rest, bool(scenario.load.any() or np.any(scenario.exogenous))
        )
        own = own if np.ndim(x0) == 2 else {name: values[0] for name, values in own.items()}
        runs.append(
            Run(
                **own,
                controller=controller,
                on_surrogate=plant is None,
                own_trigger=policy is controller.policy,
                noise_level=rest,
            )
        )
    return runs


def _scenario(
    plant: Given,
    dynamics: Dynamics,
    controller: Controller,
    start: Array,
    steps: int,
    seed: int,
    *,
    setpoint: Given = None,
    load: Given = None,
    noise: Given = 0.0,
    disturbance: Given = 0.0,
    applied: Given = None,
    missing: Given = None,
    misread: Given = None,
    skip_spikes: bool = False,
    pushes: Given = None,
    push_size: Given = None,
    exogenous: Given = None,
    unmeasured: Given = 0.0,
    **channel: Given,
) -> tuple[Scenario, Array, Array | None]:
    """With the deviations within which noise keeps a loop moving, and the pushes (runs, steps, size).

    `unmeasured` is added to the plant's disturbances without the controller's knowing.
    """
    coords, (runs, size), state = controller.coords, start.shape, dynamics.first(start[None])
    noise, disturbance = checks.vector("noise", noise, coords.n), checks.vector("disturbance", disturbance, size)
    # Separate streams, so that switching one effect on leaves the others' draws as they were.
    of_sensor, of_plant, of_drops, of_link, of_readings, of_pushes = np.random.default_rng(seed).spawn(6)
    jumps = _jumps(pushes, push_size, plant, controller, (runs, steps, size), of_pushes)
    moves = [] if jumps is None else [jumps.swapaxes(0, 1)[:, None]]
    moves += [disturbance * of_plant.normal(size=(steps, 1, runs, size))] if disturbance.any() else []
    tracked = np.zeros((steps, len(controller.track)))
    reach = np.abs(coords.deviation(dynamics.outputs(state))) + np.abs(controller.state_range - coords.state).max(0)
    load, d = (
        checks.schedule("load", np.zeros(coords.m) if load is None else load, coords.m, steps),
        _exogenous(plant, controller, exogenous, steps),
    )
    scenario = Scenario(
        state, steps, exogenous=d[:, None, None] if d.size else None,
        setpoint=(tracked if setpoint is None else checked_setpoint(controller.loop, setpoint, steps))[:, None, None],
        load=np.hstack([load, 0 * d + unmeasured])[:, None, None],
        noise=dynamics.coloured(noise * of_sensor.normal(size=(steps, 1, runs, coords.n))) if noise.any() else None,
        pushes=sum(moves) if moves else None, bound=BLOW_UP * (reach + controller.noise), skip_spikes=bool(skip_spikes),
        present=None if missing is None else ~_missing(missing, (runs, steps), of_readings).T[:, None, :, None],
        misread=_rows("misread", misread, steps, coords.n), by_hand=_rows("applied", applied, steps, coords.m),
        **_channel(controller.link, (runs, steps), of_link, of_drops, **channel),
    )  # fmt: skip
    return scenario, 5 * noise + 10 * (disturbance if size == coords.n else disturbance.max()), jumps


def _exogenous(plant: Given, controller: Controller, given: Given, steps: int) -> Array:
    """(steps, r). By default they rest at the operating point."""
    own = len(plant.exogenous) if isinstance(plant, Plant) else None
    if controller.feedforward is not None:
        rows = checked_exogenous(controller.loop, controller.feedforward.operating if given is None else given, steps)
    elif given is None:
        return np.zeros((steps, 0))
    else:
        width = 1 if np.shape(given) in ((), (steps,)) else np.shape(given)[-1]
        rows = checks.schedule("exogenous", given, own or width, steps)
    assert rows is not None
    if own is not None and own + plant.m != rows.shape[1] + controller.coords.m:
        raise ArgumentError(f"The plant has {own} measured disturbances, and exogenous has {rows.shape[1]}.")
    return rows


def _channel(
    own: Link,
    shape: tuple[int, int],
    rng: np.random.Generator,
    of_drops: np.random.Generator,
    link: Given = None,
    losses: Given = None,
    drop_rate: Given = 0.0,
    delay: Given = 0,
) -> Named:
    """Those fields of the scenario. `drop_rate` and `delay` are faults that neither end knows of."""
    link, drop_rate = own if link is None else Link.of(link), checks.number("drop_rate", drop_rate, at_most=1)
    if not ((delay := checks.whole("delay", delay) + link.delay) or link.loses or drop_rate) and losses is None:
        return {}
    arrives, heard = (
        flags.T[:, None, :, None]
        for flags in link.drawn(shape, rng, None if losses is None else _pattern(losses, shape))
    )
    kept = drop_rate <= of_drops.random(arrives.shape)
    return {"arrives": arrives & kept, "heard": heard if link.acknowledged else None, "delay": delay}


def _arrays(runs: Rollout) -> dict[str, Array]:
    """Those of a `Run`, as (policies, runs, steps, columns). A run that has blown up is NaN, and counts as sending."""
    coords, record, steps, shape = runs.coords, runs.record, runs.end.steps, runs.end.plant.shape[:-1]

    def stacked(name: str, blank: float | bool = np.nan, length: int = steps) -> Array:
        columns = name not in ("sent", "delivered", "error", "threshold")
        whole = np.full((length, *shape, *np.shape(record[name][0])[-1:] * columns), blank)
        for step, values in enumerate(record.pop(name)):
            whole[step] = values
        return np.moveaxis(whole, 0, 2)

    found = {"states": coords.nearest(stacked("x", length=steps + 1)), "inputs": stacked("u")}
    lost = np.isnan(found["states"][..., :-1, 0])
    found["inputs"][lost] = np.nan
    found |= {"sent": stacked("sent", True) | lost, "delivered": stacked("delivered", True)}
    found |= {name: np.sqrt(stacked(name)) for name in ("error", "threshold")}
    return found | (
        {"target": stacked("target") + coords.state, "holding": stacked("holding") + coords.input}
        if "target" in record
        else {}
    )


def _started(
    plant: Given, controller: Controller, x0: Given, measure: Map | None, steps: int, seed: int
) -> tuple[Dynamics, Array]:
    """The plant as `Dynamics`, and its starts (runs, size)."""
    coords = controller.coords
    if isinstance(plant, GymPlant):
        if x0 is not None:
            raise ArgumentError("A GymPlant chooses its own start. Leave out x0, and vary seed.")
        dynamics: Dynamics = GymEpisode(plant, steps)
        x0 = plant.reset(seed)
    elif x0 is None:
        raise ArgumentError(f"simulate needs x0, a start of shape ({coords.n},) or a batch (N, {coords.n}).")
    elif plant is None and controller.surrogate is None:
        raise ArgumentError("This controller carries no surrogate. Pass a plant.")
    elif plant is not None and not callable(plant):
        raise ArgumentError(f"plant must be a built-in name, a function f(x, u) or None, got {plant!r}.")
    else:
        measure = plant.measure if isinstance(plant, Rig) and measure is None else measure
        dynamics = controller.dynamics if plant is None else FunctionPlant(plant, measure, coords.m)
    start = np.atleast_2d(checks.array("x0", x0)).copy()
    if start.ndim > 2 or not start.size or not np.isfinite(start).all():
        raise ArgumentError(f"x0 must be a finite state (n,) or batch (N, n), got shape {np.shape(x0)}: {x0!r:.60}.")
    if isinstance(plant, OutputPlant) and start.shape[1] == plant.outputs:
        start = np.pad(start, ((0, 0), (0, plant.n - plant.outputs)))
    if isinstance(plant, Plant) and (
        plant.n != start.shape[1] or plant.m - coords.m not in (0, len(controller.exogenous))
    ):
        raise ArgumentError(
            f"The plant has {plant.n} states and {plant.m} inputs, but x0 has shape {np.shape(x0)} and the "
            f"controller has {coords.m} inputs."
        )
    if (shown := (start if plant is None else dynamics.outputs(start[None])).shape[-1]) != coords.n:
        raise ArgumentError(
            f"The controller measures {coords.n} states, {list(coords.state_names)}, and the start has "
            f"{shown}. If the plant has further states, pass measure=lambda x: x[..., :{coords.n}]."
        )
    return dynamics, start


def _setpoint_warnings(run: Run) -> list[str]:
    """Those that the runtime would give, once each."""
    if run.setpoint is None or run.holding is None:
        return []
    loop, steps = run.controller.loop, run.sent.shape[-1]
    tracked = list(loop.estimator.tracked)
    wanted = run.setpoint.reshape(-1, steps, len(tracked))[0] - loop.coords.state[tracked]
    holding = run.holding.reshape(-1, steps, loop.coords.m) - loop.coords.input
    patience, warnings = min(patience_of(loop), steps), outside_the_data(loop, wanted)
    for suspect in holding[beyond_limits(loop, holding).sum(1) >= patience]:
        watch = Watch(wanted[0])
        for row in suspect:
            watch, unreachable = watch.after(loop, wanted[0], row, patience)
            if unreachable:
                return warnings + unreachable
    return warnings


def _jumps(
    pushes: Given,
    size: Given,
    plant: Given,
    controller: Controller,
    shape: tuple[int, int, int],
    rng: np.random.Generator,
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
    return drawn_pushes(
        mean_interval(pushes, controller.alpha), checks.vector("push_size", size, shape[2]), shape[:2], rng
    )


def _pattern(losses: Given, shape: tuple[int, int]) -> Flags:
    down = np.atleast_2d(checks.array("losses", losses))
    if down.ndim > 2 or len(down) not in (1, shape[0]) or not down.size or not np.isin(down, (0, 1)).all():
        raise ArgumentError(
            f"losses must hold True or False for each step, in one row or in {shape[0]}; got shape {down.shape}. For a "
            "share of the steps, use link=Link(loss=...)."
        )
    return np.broadcast_to(down[:, np.arange(shape[1]) % down.shape[1]] > 0, shape)


def _rows(name: str, given: Given, steps: int, size: int) -> Array | None:
    if given is None:
        return None
    rows = checks.array(name, given)
    if rows.shape not in ((steps, size), (steps,) if size == 1 else None) or np.isinf(rows).any():
        raise ArgumentError(
            f"{name} must have shape ({steps}, {size}), with NaN for the usual steps; got {rows.shape}."
        )
    return rows.reshape(steps, 1, 1, size)


def _missing(given: Given, shape: tuple[int, int], rng: np.random.Generator) -> Flags:
    if np.ndim(given) == 0:
        return rng.random(shape) < checks.number("missing", given, at_most=1)
    if np.shape(given) not in (shape, shape[1:]) or not np.isin(given, (0, 1)).all():
        raise ArgumentError(f"missing must be a share, or True or False for each of the {shape[1]} steps.")
    return np.broadcast_to(np.asarray(given, dtype=bool), shape)
