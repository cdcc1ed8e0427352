"""Everything between a measurement and an input, for the runtime, the simulator and the exported graph."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from koetc_learn._support.aliases import Array
from koetc_learn._support.arrays import clipped, join
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.loop.delivery import carried, detector_size, weighed
from koetc_learn.loop.estimator import DelayWindow, Estimator
from koetc_learn.loop.link import Link
from koetc_learn.loop.policy import Decision, Memory, Policy


class SensorStep(NamedTuple):
    window: Any  # what the dictionary saw
    signal: Any  # what a message would hold; see `Feedback`
    decision: Decision
    past: Any  # the estimator's next memory


def sensor_step(
    estimator: Estimator,
    lift: Any,
    policy: Policy,
    past: Any,
    memory: Memory,
    y: Any,
    setpoint: Any,
    relax: Any = None,
    jitter: Any = None,
    heard: Any = None,
) -> SensorStep:
    """Estimate, lift, decide, on arrays or tensors. y and the set-point are deviations from the operating point.

    Training passes `relax` or `jitter`, a function of the window; see `Policy.step`.
    """
    w, wanted, share = estimator.lifted(y, setpoint)
    believed = heard
    if memory.detector is not None:
        arrived, past, detector = weighed(estimator, memory.detector, past, w, policy.noise)
        believed = heard | arrived
    window, target = estimator.read(past, w, wanted)
    z = lift(window)
    for u in estimator.on_their_way(past):
        z = policy.predict(z, u)
    signal = policy.signal(z, target)
    decision = policy.step(signal, memory, relax, jitter and jitter(window), share, believed)
    acting = policy.lifted(decision.level, signal)
    if memory.detector is not None:
        unheard = decision.sent & ~heard
        detector = carried(estimator, detector, unheard, w, policy.input(signal) - acting)
        decision = decision._replace(memory=decision.memory._replace(unheard=unheard, detector=detector))
    return SensorStep(window, signal, decision, estimator.advance(past, w, acting, window))


@dataclass(frozen=True, eq=False)
class Loop:
    coords: Coordinates
    estimator: Estimator
    lift: Lift
    policy: Policy
    input_limits: Array | None
    logged_range: Array | None  # the rows (least, most) of the logged states
    link: Link
    state_range: Array  # the rows (low, high) between which most logged states lie

    @cached_property
    def tracked_names(self) -> list[str]:
        return [self.coords.state_names[index] for index in self.estimator.tracked]

    @property
    def parts(self) -> str:
        """The classes of the dictionary, the trigger and the hold, for an exporter's error."""
        return ", ".join(type(part).__name__ for part in (self.lift.dictionary, self.policy.trigger, self.policy.hold))

    @property
    def sends_the_window(self) -> bool:
        """Whether a compact message holds the state before its lift. A prediction across a delay has none."""
        predicted = isinstance(self.estimator, DelayWindow) and self.estimator.late
        return not (self.policy.hold.constant_input or predicted)

    def first_memory(self, zeros: Array, acknowledged: bool) -> Memory:
        memory, size = self.policy.first_memory(zeros), detector_size(self.estimator) * acknowledged
        return memory._replace(detector=np.zeros((*zeros.shape, size))) if size else memory

    def array_lift(self) -> "ArrayLift":
        return ArrayLift(self.lift)

    def applied(self, u: Array) -> Array:
        """The policy's input in the user's units. Adding the offset back must not round it past a limit."""
        return self.limited(u + self.coords.input)

    def limited(self, u: Array) -> Array:
        """In the user's units."""
        return u if self.input_limits is None else clipped(u, *self.input_limits)


class ArrayLift:
    """A lift for NumPy arrays, of one window or a batch."""

    def __init__(self, lift: Lift) -> None:
        with torch.no_grad():
            self._module, self._lift = lift, lift.evaluator()

    def __reduce__(self) -> tuple[type, tuple[Lift]]:
        return ArrayLift, (self._module,)  # the evaluator is a closure, which cannot be pickled

    def __call__(self, windows: Array) -> Array:
        with torch.inference_mode():
            z = self._lift(torch.from_numpy(windows.reshape(-1, windows.shape[-1]))).numpy()
        return z.reshape(*windows.shape[:-1], -1)


def compacted(loop: Loop, step: SensorStep, applied: Any) -> Any:
    """`applied` is the input in the user's units."""
    if loop.sends_the_window:
        return join([step.window, loop.policy.target(step.signal)])
    return applied if loop.policy.hold.constant_input else step.signal


def expanded(policy: Policy, lift: Any, window_size: int, numbers: Any) -> Any:
    """The signal of a compact message that holds a window."""
    return policy.signal(lift(numbers[..., :window_size]), numbers[..., window_size:])


def numbers_in_a_message(loop: Loop, compact: bool) -> int:
    """The signal; or, if compact, the input where the hold keeps it constant, and else the signal before its lift."""
    if compact and loop.sends_the_window:
        return len(loop.lift.scaling) + loop.policy.target_width
    return loop.coords.m if compact and loop.policy.hold.constant_input else loop.policy.width
