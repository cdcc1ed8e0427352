"""A whole design, from a measurement to an input. Rollouts, the runtime and the exports all take its one step."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Foreign, Given, Map, Named, Values
from koetc_learn._support.arrays import clipped, converted, is_tensor, join, like, to_array, unchanged, zeros
from koetc_learn._support.devices import holds
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.operating_point import parts_of
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift, Lifts, lifts_of, snapshot
from koetc_learn.errors import ArgumentError
from koetc_learn.lmi.certificate import lyapunov_for
from koetc_learn.loop.estimator import DelayWindow, Estimator, carried, weighed
from koetc_learn.loop.feedback import holding_error, rate_shaping
from koetc_learn.loop.holds import Hold
from koetc_learn.loop.link import Link
from koetc_learn.loop.policy import Decision, Memory, Policy, check_rules
from koetc_learn.loop.triggers import Trigger

if TYPE_CHECKING:
    from koetc_learn.loop.controller import Controller


class Sensor(NamedTuple):
    """All that the sensor's side remembers."""

    past: Values  # the estimator's memory
    memory: Memory  # the policy's
    acted: Values = None  # on a rig: the last levels, in case another input turns out to have acted
    screening: Values = None  # on a rig that skips spikes: the last surprise, and whether that reading was skipped
    reference: Values = None  # with measured disturbances: the state of the feedforward


class SensorStep(NamedTuple):
    window: Values  # what the dictionary saw
    signal: Values  # what a message would hold; see `Feedback`
    decision: Decision
    sensor: Sensor  # for the next step
    read: tuple[Values, Values]  # the estimator's memory and the measurement, as the step took them


class Surroundings(NamedTuple):
    """What `design` and `train` put around a law, beyond the public arguments of `ClosedLoop`."""

    coords: Coordinates
    estimator: Estimator
    link: Link = Link()
    input_rates: Array | None = None  # in a second
    lyapunov: Tensor | None = None  # S, where it is known


class ClosedLoop:
    """The law `u = K dictionary(x_held)` with its trigger and hold, as tensors that carry gradients.

    `rollout` runs it on a plant, and `controller` certifies it. It keeps the dictionary's parameters as they are now,
    so that a later step of an optimiser does not separate them from A, B and K.

    Args:
        dictionary: the observables, or a list with one dictionary for each design of a batch.
        A: the state matrix (p, p). This and the next three may each have a leading axis of designs.
        B: the input matrix (p, m).
        K: the gain (m, p).
        gamma: the trigger's threshold, a scalar.
        alpha: the factor by which V must shrink in each step, as given to the layers.
        trigger: as in `design`. The Lyapunov trigger uses the S of the certificate for 0.9 γ*, or for `gamma` if that
            is less.
        hold: as in `design`.
        deadband: the error in z that never causes a transmission. It may be a tensor, like `gamma`.
        heartbeat: the largest inter-event time, in steps.
        input_limits: `(low, high)`, in the inputs' units.
        operating_point: `(state, input)`, from which the dictionary sees deviations. The default is zero.
        straight_through: whether the straight-through gradient of a decision to transmit goes on into the states.
            Without it, the gradient of the states is the exact one, for which every transmission stays at its step.
        surroundings: internal, for `design` and `train` alone.

    Raises:
        KoetcError: if the shapes do not fit each other.
    """

    def __init__(
        self,
        dictionary: Dictionary | Sequence[Dictionary] | Lift,
        A: Given,
        B: Given,
        K: Given,
        gamma: Given,
        alpha: float,
        *,
        trigger: str | Trigger = "static",
        hold: str | Hold = "zoh",
        deadband: Given = 0.0,
        heartbeat: int | None = None,
        input_limits: Given = None,
        operating_point: Given = None,
        straight_through: bool = False,
        surroundings: Surroundings | None = None,
    ) -> None:
        lifts = [dictionary] if isinstance(dictionary, Lift) else lifts_of(dictionary)
        listed, lift = not isinstance(dictionary, (Lift, Dictionary)), lifts[0]
        convert = like(next((part for part in (A, K) if is_tensor(part) and part.is_floating_point()), lift.mixing))
        A, B, K, gamma, deadband = _checked(
            convert, lift, len(lifts) * listed, A=A, B=B, K=K, gamma=gamma, deadband=deadband
        )
        alpha, trigger, hold = checks.decay_rate(alpha), Trigger.of(trigger), Hold.of(hold)
        own = surroundings is None
        coords, estimator, self.link, rates, S = surroundings or _at(operating_point, len(lift.scaling), B.shape[-1])
        self.coords, self.estimator, self.lift_module = (
            coords,
            converted(estimator, convert),
            Lifts(lifts) if listed else lift,
        )
        self.input_limits = checked_limits(input_limits, coords)
        limits = None if self.input_limits is None else self.input_limits - coords.input
        rates, reading = None if rates is None else convert(rates * (coords.sample_time or 1)), self.estimator.reading
        if trigger.uses_lyapunov and S is None:
            gamma, S = map(convert, lyapunov_for(A, B, K, alpha, gamma))
        self.policy = Policy(
            A, B, K, alpha, gamma[:, None] if gamma.ndim else gamma, deadband[:, None] if deadband.ndim else deadband,
            converted(estimator.maps.level_limits(limits) if estimator.maps else limits, convert),
            holding_error(K) if estimator.tracked or reading is not None else None, S,
            heartbeat if heartbeat is None or is_tensor(heartbeat) else checks.whole("heartbeat", heartbeat, 1),
            hold.converted(convert), trigger.converted(convert),
            straight_through=straight_through and hold.switch_gradient, maps=self.estimator.maps,
            reading=None if reading is None else lift.readout(len(reading), convert) @ reading,
            rates=rates, rate_shaping=rate_shaping(A, B, K, alpha, rates),
        )  # fmt: skip
        self._rules = trigger, hold
        if own:
            if trigger.longest_silence and trigger.built_in() and not trigger.config().get("period"):
                raise ArgumentError("ClosedLoop does not choose a period. Give trigger=PeriodicTrigger(period).")
            check_rules(self.policy)

    def controller(
        self, data: Trajectories | None = None, *, index: int | None = None, Q: Given = 1.0, R: Given = 1.0
    ) -> "Controller":
        """Certify the loop. `simulate` on the result repeats the states and transmissions of `rollout`.

        Args:
            data: the log. With it, the controller also gets what `design` takes from one: the column names, the sample
                time, the logged range, a surrogate model, a test of the certificate on the data, and warnings.
            index: the design to take from a batch.
            Q: the weight on the state in the cost by which its runs are measured.
            R: the weight on the input in that cost.

        Returns:
            An ordinary `Controller`, in float64 on the CPU.

        Raises:
            KoetcError: if the gain does not meet the decay rate, or `gamma` exceeds γ*.
        """
        from koetc_learn.designing.design import certified_loop

        policy, designs = self.policy, self.policy.shape[:-1]
        if not designs if index is not None else designs:
            raise ArgumentError(
                f"index chooses one design of a batch. It is {index}, and the batch has shape {designs}."
            )
        if designs and checks.whole("index", index) >= designs[0]:
            raise ArgumentError(f"index must be below {designs[0]}, the number of designs; got {index}.")
        matrices = (
            to_array(part[(index or 0) % len(part)] if part.ndim > 2 else part).copy()
            for part in (policy.A, policy.B, policy.K)
        )
        numbers = (part.flatten()[(index or 0) % part.numel()].item() for part in (policy.gamma, policy.deadband))
        lift = self.lift_module.each[index] if isinstance(self.lift_module, Lifts) else self.lift_module
        return certified_loop(self, lift, (*matrices, *numbers), self._rules, data, Q, R)

    def __repr__(self) -> str:
        policy = self.policy
        return (
            f"ClosedLoop(p={policy.p}, alpha={float(policy.alpha):g}, trigger={policy.trigger.label!r}, "
            f"hold={policy.hold.label!r}" + f", designs={policy.shape[0]}" * (len(policy.shape) > 1) + ")"
        )

    def __getstate__(self) -> Named:
        """Without the lift as a function, which cannot be pickled, and belongs to one mode of autograd."""
        return {name: part for name, part in vars(self).items() if name != "lift"}

    @cached_property
    def lift(self) -> Map:
        return self.lift_module.evaluator(unchanged if is_tensor(self.policy.K) else to_array)

    def replaced(self, **parts: object) -> Self:
        twin = copy.copy(self)
        vars(twin).update(parts)
        return twin

    def with_policy(self, **numbers: Values) -> Self:
        return self.replaced(policy=replace(self.policy, **numbers))

    def converted(self, convert: Map) -> Self:
        """For arrays, or for tensors of another precision or device."""
        twin = self.replaced(**{name: converted(part, convert) for name, part in self.__getstate__().items()})
        mixing, K = self.lift_module.mixing, twin.policy.K
        if is_tensor(K) and (mixing.dtype, mixing.device) != (K.dtype, K.device):
            twin.lift_module = snapshot(self.lift_module, convert)
        return twin

    def centred(self) -> Self:
        """For a plant that is in deviations from the operating point itself."""
        zero = replace(self.coords, state=0 * self.coords.state, input=0 * self.coords.input, turns=None)
        return self.replaced(coords=zero, input_limits=None, _is_centred=True)

    _is_centred = False
    feedforward: Foreign = None  # of a controller. Without a reference state, a step is that of the feedback alone

    def deviation(self, x: Values) -> Values:
        return x if self._is_centred else self.coords.deviation(x)

    def applied(self, u: Values) -> Values:
        """The policy's input in the user's units. Adding the offset back must not round it past a limit."""
        return u if self._is_centred else self.limited(u + self.coords.input)

    def limited(self, u: Values) -> Values:
        """In the user's units."""
        return u if self.input_limits is None else clipped(u, *self.input_limits)

    def first_sensor(self, past: Values, acknowledged: bool = False, skip_spikes: bool = False) -> Sensor:
        """Before the first step. The options are those of a rig."""
        return Sensor(past, self.policy.first_memory(zeros(past.shape[:-1], past)[()]))

    def sense(
        self,
        sensor: Sensor,
        y: Values,
        setpoint: Values,
        present: Values = None,
        heard: Values = None,
        jitter: Callable[[Values], Values] | None = None,
        exogenous: Values = None,
    ) -> SensorStep:
        """The one step: estimate, lift, decide. y and the set-point are deviations from the operating point.

        `present` and `exogenous` are for a rig.
        `heard` and `jitter`, a function of the window, are those of `Policy.step`.
        """
        estimator, policy, (past, memory, *on_a_rig) = self.estimator, self.policy, sensor
        (w, wanted, share), believed = estimator.lifted(y, setpoint), heard
        if memory.detector is not None:
            arrived, past, detector = weighed(estimator, memory.detector, past, w, policy.noise)
            believed = heard | arrived
        window, target = estimator.read(past, w, wanted)
        z = self.lift(window)
        for u in estimator.on_their_way(past):
            z = policy.advanced(z, u)
        if (fed := None if sensor.reference is None else sensor.reference @ self.feedforward.sent) is not None:
            target = fed if target is None else target + fed
            target = (
                target
                if policy.target_step is None
                else join([target, sensor.reference[..., : self.feedforward.order]])
            )
        signal = policy.signal(z, target)
        decision = policy.step(signal, memory, jitter and jitter(window), share, believed)
        acting, after = policy.lifted(decision.level, signal), decision.memory
        if memory.detector is not None:
            unheard = decision.sent & ~heard
            detector = carried(estimator, detector, unheard, w, policy.input(signal) - acting)
            after = after._replace(unheard=unheard, detector=detector)
        following = Sensor(
            estimator.advance(past, w, acting if fed is None else acting - fed, window), after, *on_a_rig
        )
        return SensorStep(window, signal, decision, following, (sensor.past, y))


def checked_limits(input_limits: Given, coords: Coordinates) -> Array | None:
    if input_limits is None:
        return None
    try:
        low, high = input_limits
    except (TypeError, ValueError):
        raise ArgumentError(f"input_limits must be (low, high), got {input_limits!r}.") from None
    limits = np.array([checks.vector("Each of input_limits", side, coords.m, infinite=True) for side in (low, high)])
    if not ((limits[0] <= coords.input) & (coords.input <= limits[1]) & (limits[0] < limits[1])).all():
        raise ArgumentError(
            f"input_limits must be (low, high) around the operating input {coords.input.tolist()}, "
            f"got low {limits[0].tolist()} and high {limits[1].tolist()}."
        )
    return limits


def _at(operating_point: Given, n: int, m: int) -> Surroundings:
    state, held_by = parts_of(operating_point, n)
    if held_by is None:
        raise ArgumentError("ClosedLoop has no data to estimate the input from. Give operating_point=(state, input).")
    coords = Coordinates.unnamed(
        checks.vector("The state of operating_point", state, n),
        checks.vector("The input of operating_point", held_by, m),
    )
    return Surroundings(coords, DelayWindow(coords))


def _checked(convert: Map, lift: Lift, dictionaries: int, **given: Given) -> list[Tensor]:
    """A, B, K, gamma and the deadband as tensors. With a list of `dictionaries`, gamma has their axis."""
    parts = {name: convert(value if is_tensor(value) else checks.array(name, value)) for name, value in given.items()}
    p, m, designs = lift.mixing.shape[-1], parts["B"].shape[-1:], {dictionaries}
    for (name, part), shape in zip(parts.items(), [(p, p), (p, *m), (*m, p), (), ()], strict=True):
        if part.shape not in (shape, (*part.shape[:1], *shape)) or not m:
            raise ArgumentError(
                f"For a dictionary of {p} observables, {name} must have shape {shape}, or a leading axis of designs "
                f"before that; got {tuple(part.shape)}."
            )
        if not holds(part.isfinite() if shape else part >= 0):
            raise ArgumentError(f"{name} must be {'finite' if shape else 'at least zero'}.")
        designs.add(len(part) if part.ndim > len(shape) else 0)
    if len(designs - {0, 1}) > 1 or (dictionaries and max(designs) > dictionaries):
        shapes = ", ".join(f"{name} {tuple(part.shape)}" for name, part in parts.items())
        raise ArgumentError(
            f"The numbers of designs differ: {f'{dictionaries} dictionaries, ' * bool(dictionaries)}{shapes}."
        )
    return [*(parts | {"gamma": parts["gamma"].expand(dictionaries)} if dictionaries else parts).values()]
