"""The feedback law with its trigger and hold. Training, simulator, runtime and export all call this one piece.

It is written in the operators that NumPy arrays and torch tensors share, for any batch shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from koetc_learn._support.arrays import as_number, both, clipped, join, select, squared
from koetc_learn.errors import ArgumentError, KoetcError
from koetc_learn.loop.feedback import Feedback, holding_error
from koetc_learn.loop.holds import Held, Hold
from koetc_learn.loop.triggers import Instant, StaticTrigger, Trigger

BATCH = (2, 3)  # two leading axes, so that a missing sum or a plain index gives a wrong shape


class Memory(NamedTuple):
    """What the sensor side remembers. All zeros at the start."""

    held: Any  # the signal that the controller side believes in, then the hold's state, then with rates its last input
    state: Any  # the trigger's
    silence: Any  # steps since the last transmission; 0 before the first
    unheard: Any = None  # whether that was not acknowledged, and so must be made again. None on a link that never says
    detector: Any = None  # whether it arrived all the same; see delivery.py


class Decision(NamedTuple):
    sent: Any
    u: Any
    memory: Memory
    error: Any  # what the trigger measured
    threshold: Any  # and what it compared that with
    level: Any  # u, or with maps h(u)


@dataclass(frozen=True, eq=False)
class Policy(Feedback):
    hold: Hold
    trigger: Trigger
    margin: float = 0.0  # the share of the threshold that is given up, to cover the rounding of exported code

    def first_memory(self, zeros: Any) -> Memory:
        """For a batch shaped like `zeros`."""
        make = np.zeros if isinstance(zeros, (np.ndarray, np.floating)) else zeros.new_zeros
        sizes = self.width + self.hold.state_size(self.p) + self.rate_width, self.trigger.state_size
        return Memory(make((*zeros.shape, sizes[0])), make((*zeros.shape, sizes[1])), zeros)

    @property
    def longest_silence(self) -> int | None:
        """The most steps from one transmission to the next, if there is a bound."""
        return min(filter(None, (self.heartbeat, self.trigger.longest_silence)), default=None)

    @property
    def rate_width(self) -> int:
        return 0 if self.rates is None else self.K.shape[-2]

    def with_last_input(self, held: Any, u: Any) -> Any:
        """For an actuator that is at u, whatever it was asked."""
        return join([held[..., : -self.rate_width], u]) if self.rate_width else held

    def slewed(self, level: Any, last_input: Any) -> Any:
        u = clipped(self.command(level), last_input - self.rates, last_input + self.rates)
        return u if self.maps is None else self.maps.level(u)

    def with_gain(self, K: Any) -> "Policy":
        return replace(self, K=K, holding_error=None if self.holding_error is None else holding_error(K))

    def converted(self, convert: Callable[[Any], Any]) -> "Policy":
        """The same policy with its numbers passed through `convert`, to tensors for example."""
        numbers = {field.name: getattr(self, field.name) for field in fields(Feedback) if field.name != "heartbeat"}
        maps = numbers.pop("maps")
        numbers = {name: convert(value) for name, value in numbers.items() if value is not None}
        numbers["maps"] = maps and maps.converted(convert)
        return replace(self, **numbers, hold=self.hold.converted(convert), trigger=self.trigger.converted(convert))

    @staticmethod
    def stacked(policies: Sequence["Policy"]) -> "Policy":
        """For arrays (policies, runs, columns). They may differ in their gain, deadband and heartbeat."""
        first, deadbands = policies[0], np.array([[one.deadband] for one in policies])
        if len(policies) == 1:
            return first
        heartbeats = None if first.heartbeat is None else np.array([[one.heartbeat] for one in policies])
        return replace(first.with_gain(np.stack([one.K for one in policies])), deadband=deadbands, heartbeat=heartbeats)

    def periodic(self, period: int) -> "Policy":
        """Time-triggered: only the heartbeat transmits, and the error is still on record."""
        return replace(self, deadband=np.inf, trigger=StaticTrigger(), heartbeat=period)

    def step(
        self,
        signal: Any,
        memory: Memory,
        relax: Callable[..., Any] | None = None,
        jitter: Any = None,
        share: Any = None,
        heard: Any = None,
    ) -> Decision:
        """Training passes `relax(sent, error, threshold, due)`, which gives the decision a gradient.

        To explore, it passes `jitter`: a factor on the threshold, and what to add to the level.
        `heard` is whether a message of this step would be acknowledged. The decision to send does not depend on it.
        """
        held, state, silence, due, _ = memory
        now = Instant(self, signal, self._signal(held), state, silence, share)
        error, threshold = self.trigger.compare(now)
        if self.margin:
            threshold = (1 - self.margin) * threshold
        sent = (error > (threshold if jitter is None else jitter[0] * threshold)) | (silence == 0)
        if self.heartbeat is not None:
            due = silence >= self.heartbeat if due is None else due | (silence >= self.heartbeat)
        sent = sent if due is None else sent | due
        gate = sent if relax is None else relax(sent, error, threshold, due)
        switch = gate if self.hold.switch_gradient else sent
        switch, unheard = (switch, None) if heard is None else (both(switch, heard), sent & ~heard)
        if self.trigger.state_size:
            state = self.trigger.update(now, as_number(switch, silence), error, threshold)
        level, held = self.acted(switch, signal, held, None if jitter is None else jitter[1])
        memory = Memory(held, state, silence * ~sent + 1, unheard)
        return Decision(gate, self.command(level), memory, error, threshold, level)

    def act(self, sent: Any, signal: Any, held: Any) -> tuple[Any, Any]:
        """The input, and what is held for the next step: the part of a step that the actuator's side runs too."""
        level, held = self.acted(sent, signal, held)
        return self.command(level), held

    def carry(self, sent: Any, signal: Any, level: Any, held: Any) -> Any:
        """What is held for the next step, once `level` has been applied for `signal`."""
        if self.hold.keeps_the_message and held.shape[-1] == self.width:
            return signal
        now = Held(self, signal, self.lifted(level, signal), sent, held)
        carried = self.signal(self._short_of_overflow(now.z, self.hold.advance(now), level), self.target(signal))
        return carried if held.shape[-1] == self.width else join([carried, self.hold.update(now)])

    def acted(self, sent: Any, signal: Any, held: Any, dither: Any = None) -> tuple[Any, Any]:
        """As `act`, with the level in place of the input."""
        # A single decision stays a scalar, for which `select` is a plain branch.
        signal = select(sent[..., None] if sent.ndim else sent, signal, self._signal(held))
        level = self.level(signal)
        if self.rates is not None:
            held, level = held[..., : -self.rate_width], self.slewed(level, held[..., -self.rate_width :])
        level = level if dither is None else level + dither
        held = self.carry(sent, signal, level, held)
        return level, held if self.rates is None else join([held, self.command(level)])

    def _short_of_overflow(self, z: Any, following: Any, level: Any) -> Any:
        """An unstable model runs away under a saturated input, if no message ends that. Beyond `reach` it stops."""
        if self.reach is None:
            return following
        saturated = as_number((level <= self.limits[0]) | (level >= self.limits[1]), level).sum(-1) > 0
        runs_away = saturated & (squared(following) > self.reach**2) & (squared(following) > squared(z))
        return select(runs_away[..., None] if runs_away.ndim else runs_away, z, following)

    def _signal(self, held: Any) -> Any:
        return held if held.shape[-1] == self.width else held[..., : self.width]


def check_rules(policy: Policy, with_gradients: bool = False) -> None:
    """Broadcasting would hide most of these faults, and give wrong decisions without an error."""
    if policy.trigger.built_in() and policy.hold.built_in():
        return
    convert = torch.tensor if with_gradients else np.asarray
    policy, ones = policy.converted(lambda value: convert(np.float64(value))), convert(np.ones(BATCH))
    signal, memory = convert(np.ones((*BATCH, policy.width))), policy.first_memory(ones)
    signal = signal.requires_grad_() if isinstance(signal, torch.Tensor) else signal
    now = Instant(policy, signal, 2 * signal, memory.state, ones)
    held = Held(policy, signal, now.input, ones, memory.held[..., : memory.held.shape[-1] - policy.rate_width])
    calls = [
        (policy.trigger, "compare", lambda: policy.trigger.compare(now)[0], ()),
        (policy.trigger, "compare", lambda: ones * policy.trigger.compare(now)[1], ()),
        (policy.trigger, "update", lambda: policy.trigger.update(now, ones, ones, ones), memory.state.shape[2:]),
        (policy.hold, "advance", lambda: policy.hold.advance(held), (policy.p,)),
        (policy.hold, "update", lambda: policy.hold.update(held), held.state.shape[2:]),
    ]
    for rule, method, call, columns in calls:
        try:
            shape = tuple(call().shape)
        except KoetcError:
            raise
        except Exception as error:
            raise ArgumentError(
                f"{rule.label}.{method} failed on a batch of {'tensors' if with_gradients else 'arrays'}: {error!r}. "
                "Keep to operators that NumPy and torch share, and reduce with .sum(-1); see docs/extending.md."
            ) from error
        if shape != (*BATCH, *columns):
            raise ArgumentError(
                f"{rule.label}.{method} gave shape {shape} for a batch {BATCH}, and must give {(*BATCH, *columns)}. "
                "Reduce over the last axis only, as with .sum(-1)."
            )
