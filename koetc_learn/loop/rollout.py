"""The one rollout, which `design`, `train` and `simulate` call too, and the figures that are taken from its runs."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Values
from koetc_learn._support.arrays import as_number, both, is_tensor, join, library, like, quadratic
from koetc_learn._support.devices import holds
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.errors import ArgumentError
from koetc_learn.lmi.layers import cost_weight
from koetc_learn.loop.closed_loop import ClosedLoop, Sensor
from koetc_learn.loop.rig import RigLoop
from koetc_learn.loop.scenario import Scenario
from koetc_learn.models.dynamics import Dynamics, MeasuredDynamics, checked_step

SETTLED = 0.01  # of the starting norm


def rollout(
    plant: Given,
    loop: ClosedLoop,
    x0: Given,
    steps: int = 100,
    *,
    noise: Given = None,
    jitter: Callable[..., Values] | None = None,
    until: Callable[[Values], bool] | None = None,
) -> "Rollout":
    """Simulate a `ClosedLoop` on a plant, with gradients. The first step always transmits.

    The gradient of the states and inputs is exact, with every transmission kept at its step. That of `sent` is a
    straight-through estimate: each decision is 0 or 1, and is differentiated as `error / (error + threshold)`.

    Args:
        plant: a function `f(x, u)` of tensors (N, n) and (N, m), the result of `surrogate`, or a `Plant` that is
            written in torch.
        loop: the closed loop, which may be a batch of b designs.
        x0: one start (n,), a batch (N, n), or a batch for each design (b, N, n). If it is a tensor, the runs take its
            device and precision, and otherwise the loop's. (`design`, `train` and `simulate` pass a whole scenario.)
        steps: the number of steps.
        noise: what is added to the measurements. It has the shape of the result's inputs, but with n columns.
        jitter: internal, for the exploration of `train` alone.
        until: a test of the states (..., N, n) that ends all runs early.

    Returns:
        The runs, with the axes of those of `simulate`. A batch of designs adds a leading one.

    Raises:
        KoetcError: if a shape is wrong, or the plant is not written in torch.

    Examples:
        >>> import torch
        >>> import koetc_learn as kl
        >>> K = torch.tensor([[-1.0]], dtype=torch.float64, requires_grad=True)
        >>> loop = kl.ClosedLoop(kl.Polynomial(1, degree=1), [[1.5]], [[1.0]], K, gamma=0.1, alpha=0.9)
        >>> run = kl.rollout(lambda x, u: 1.5 * x + u, loop, x0=[1.0], steps=2)
        >>> run.states.flatten().tolist()
        [1.0, 0.5, 0.25]
        >>> run.cost(Q=1.0, R=0.0).backward()  # of 1 + (1.5 + K)^2
        >>> K.grad.item()
        1.0
    """
    if isinstance(x0, Scenario):
        scenario, loop = x0, loop.replaced()
    else:
        plant, loop, scenario = _given(plant, loop, x0, steps, noise)
    rig = cast(RigLoop, loop)  # which it is wherever a scenario asks for one
    policy, estimator, xp = loop.policy, loop.estimator, library(scenario.plant)
    shape, record = np.broadcast_shapes(scenario.plant.shape[:-1], policy.shape), defaultdict(list)

    def flat(part: Values) -> Values:
        """As `Dynamics` take a batch."""
        return None if part is None else part.reshape(plant.members, -1, part.shape[-1])

    start = next(scenario.step_by_step(shape))
    x = plant.outputs(state := flat(start.plant)).reshape(*shape, -1)
    sensor = _first_sensor(loop, start, loop.deviation(x))
    received, under_way = sensor.memory.held, deque[tuple[Values, Values]]()
    for k, now in zip(range(scenario.steps), scenario.step_by_step(shape), strict=False):
        # The sensor's side measures and decides.
        y = loop.deviation(x) if now.noise is None else loop.deviation(x) + now.noise
        y = y if now.misread is None else xp.where(xp.isnan(now.misread), y, loop.deviation(now.misread))
        explore = jitter and partial(jitter, k)
        step = loop.sense(sensor, y, now.setpoint, now.present, now.heard, explore, now.exogenous)
        window, signal, decision, sensor, _ = step
        sent, u, _, error, threshold, level = decision

        # Over a link that can fail, the actuator's side runs on what has reached it.
        delivered = sent
        if now.arrives is not None:
            under_way.append((both(sent if policy.straight_through else sent > 0.5, now.arrives), signal))
            delivered, message = under_way.popleft() if k >= now.delay else (xp.zeros_like(now.arrives), signal)
            level, received = policy.act(delivered, message, received, explore and explore(window)[1])
            u = policy.command(level)
        u = loop.applied(u)
        if now.by_hand is not None and not xp.isnan(now.by_hand).all():
            u = xp.where(xp.isnan(now.by_hand), u, now.by_hand)
            sensor = rig.overruled(sensor, u - loop.coords.input)
            received = policy.with_last_input(received, u - loop.coords.input)

        found = {"x": x, "u": u, "sent": sent, "delivered": delivered, "error": error, "threshold": threshold}
        if now.past is not None:  # training replays its runs
            found |= {"window": window, "level": level, "believed": decision.level, "holding": signal[..., policy.p :]}
        elif estimator.tracked or sensor.reference is not None:
            found |= {"target": rig.target(step, now.setpoint), "holding": policy.holding_command(signal)}
        for name, values in found.items():
            record[name].append(values)

        # The plant moves.
        driving = u if now.exogenous is None else join([u, now.exogenous])
        state = plant.advance(state, flat(driving if now.load is None else driving + now.load), flat(now.noise))
        state = state if now.pushes is None else plant.pushed(state, flat(now.pushes))
        x = plant.outputs(state).reshape(*shape, -1)
        if now.bound is not None and not (inside := abs(loop.deviation(x)) <= now.bound).all():
            inside = inside.all(-1)[..., None]
            x, state = xp.where(inside, x, math.nan), xp.where(flat(inside), state, math.nan)
        if until is not None and until(x):
            break

    record["x"].append(x)
    if scenario.past is not None:  # and prices where they end
        record["window"].append(
            estimator.read(sensor.past, *estimator.lifted(x + scenario.noise[k + 1], now.setpoint)[:2])[0]
        )
    end = scenario._replace(plant=state.reshape(*shape, -1), past=sensor.past)
    return Rollout(loop.coords, record, end, single=scenario is not x0 and len(np.shape(x0)) == 1)


class Rollout:
    """The result of `rollout`, as tensors in the user's units. Leading axes are those of the designs and of the starts.

    Attributes:
        states: the states (..., steps + 1, n).
        inputs: the inputs (..., steps, m).
        sent: 1 for each step (..., steps) that transmitted and otherwise 0, with a straight-through gradient.
    """

    def __init__(self, coords: Coordinates, record: dict[str, list[Values]], end: Scenario, single: bool) -> None:
        """`end` is the scenario, with the plant and the estimator as the runs left them."""
        self.coords, self.record, self.end, self._single = coords, record, end, single
        self._stacks: dict[str, Values] = {}

    def __getitem__(self, name: str) -> Values:
        """What was recorded, as numbers, with the steps first."""
        if name not in self._stacks:
            self._stacks[name] = as_number(library(self.end.plant).stack(self.record[name]), self.end.plant)
        return self._stacks[name]

    @property
    def states(self) -> Tensor:
        return self._by_run(self["x"])

    @property
    def inputs(self) -> Tensor:
        return self._by_run(self["u"])

    @property
    def sent(self) -> Tensor:
        return self._by_run(self["sent"][..., None])[..., 0]

    @cached_property
    def errors(self) -> Values:
        """The outputs less their target, with the steps first."""
        return self["x"] - (self.coords.state if self.end.target is None else self.end.target)

    @cached_property
    def efforts(self) -> Values:
        """The inputs less those that hold the target, likewise."""
        return self["u"] - (self.coords.input if self.end.holding is None else self.end.holding)

    def cost(self, Q: Given = 1.0, R: Given = 1.0) -> Tensor:
        """Sum `x'Qx + u'Ru` over each run's steps, about the operating point.

        Args:
            Q: the weight on the state: a scalar, a diagonal or a matrix, which may be a tensor.
            R: the weight on the input, likewise.

        Returns:
            The cost (...) of each run.
        """
        Q, R = (
            like(self.errors)(cost_weight(*one, self.errors, False))
            for one in (("Q", Q, self.coords.n), ("R", R, self.coords.m))
        )
        return self._by_run(stage_costs(self.errors[:-1], self.efforts, Q, R)[..., None]).sum((-2, -1))

    def __repr__(self) -> str:
        return f"Rollout(states of shape {tuple(self.states.shape)}, sent on {self.sent.mean().item():.1%} of steps)"

    def _by_run(self, values: Tensor) -> Tensor:
        return (values[..., 0, :] if self._single else values).movedim(0, -2)


def stage_costs(errors: Values, efforts: Values, Q: Values, R: Values) -> Values:
    return quadratic(errors, Q) + quadratic(efforts, R)


def norm_weights(Q: Array) -> Array:
    """The squared norm weighs columns by Q's diagonal, so that their units do not matter, unless it ignores one."""
    return np.diag(Q).copy() if np.diag(Q).all() else np.ones(len(Q))


def weighted_norm(errors: Values, weights: Values) -> Values:
    return ((errors * errors) @ weights) ** 0.5


def still_to_come(norms: Values) -> Values:
    """The largest from each step on, with the steps first. A run has settled once that is within its band."""
    if is_tensor(norms):
        return norms.flip(0).cummax(0).values.flip(0)
    return np.maximum.accumulate(norms[::-1])[::-1]


def _first_sensor(loop: ClosedLoop, scenario: Scenario, y: Values) -> Sensor:
    """A loop that has been running holds, at both ends, what keeps the plant where it is.

    That counts if the first message is lost, or if the input can only move at a rate.
    """
    policy, estimator, tracked, past = loop.policy, loop.estimator, list(loop.estimator.tracked), scenario.past
    sensor = loop.first_sensor(
        estimator.first(y) if past is None else past, scenario.heard is not None, scenario.skip_spikes
    )
    if past is None or (scenario.arrives is None and scenario.heard is None and policy.rates is None):
        return sensor
    w, held = estimator.lifted(y, y[..., tracked])[0], sensor.memory.held
    signal = policy.signal(held[..., : policy.p], estimator.read(past, w, w[..., tracked])[1])
    held = policy.with_last_input(join([signal, held[..., policy.width :]]), policy.command(policy.level(signal)))
    return sensor._replace(memory=sensor.memory._replace(held=held))


def _given(plant: Given, loop: Given, x0: Given, steps: Given, noise: Given) -> tuple[Dynamics, ClosedLoop, Scenario]:
    """A user's arguments, checked and on one device."""
    checks.instance(
        "loop", loop, ClosedLoop, "ClosedLoop(dictionary, A, B, K, gamma, alpha); a Controller goes to simulate"
    )
    if not callable(plant):
        raise ArgumentError(
            f"plant must be a function f(x, u), such as make_plant(name) or surrogate(data); got {plant!r}."
        )
    start = x0 if is_tensor(x0) and x0.is_floating_point() else like(loop.policy.K)(checks.array("x0", x0))
    (n, m), designs, steps = (loop.coords.n, loop.coords.m), loop.policy.shape[:-1], checks.whole("steps", steps, 1)
    fits = (
        start.shape[-1:] == (n,)
        and start.numel()
        and start.ndim < 4
        and (not designs or start.shape[:-2] in ((), (1,), designs))
    )
    if not fits or not holds(start.isfinite()):
        each = f", or ({designs[0]}, N, {n}) for each design its own" if designs else ""
        raise ArgumentError(
            f"x0 must be finite, and one start ({n},) or a batch (N, {n}){each}; got {tuple(start.shape)}."
        )
    shape = np.broadcast_shapes(start.shape[:-1], loop.policy.shape)
    if noise is not None:
        noise, wanted = (
            like(start)(noise if is_tensor(noise) else checks.array("noise", noise)),
            (*shape[: -1 if start.ndim == 1 else None], steps, n),
        )
        if noise.ndim < 2 or noise.shape != wanted[-noise.ndim :]:
            raise ArgumentError(f"noise must have shape {wanted}, or its last axes; got {tuple(noise.shape)}.")
        noise = noise.expand(wanted).reshape(*shape, steps, n).movedim(-2, 0)
    dynamics = MeasuredDynamics(checked_step(plant, n, m, start), loop.coords)
    return dynamics, loop.converted(like(start)), Scenario(start.expand(*shape, n), steps, noise=noise)
