"""A controller at work: the end of the link that measures, the end that acts, and both in one program."""

import math
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given
from koetc_learn._support.arrays import clipped
from koetc_learn.data.labels import in_order
from koetc_learn.deploy.frames import SESSION_BYTES, Frame, Order, Stamp
from koetc_learn.errors import ArgumentError, warn
from koetc_learn.loop.closed_loop import SensorStep
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.link import Link
from koetc_learn.loop.rig import RigLoop
from koetc_learn.loop.setpoints import Watch, checked_exogenous, checked_setpoint

UNANSWERED = 100  # messages in a row, after which the user is asked whether the program acknowledges at all
LONG_GAP, SHORTEST_LONG_GAP = 1.0, 10  # time constants, and steps, without a reading

FALSE_ALARMS = 1e-3  # the chance, after any one message, that the link's own outages reach the timeout
LONGEST_TIMEOUT = 2**31 - 1  # that exported code counts to


class Watchdog(NamedTuple):
    timeout: int
    fallback: Array

    @classmethod
    def of(cls, loop: RigLoop, timeout: Given, fallback: Given) -> "Watchdog | None":
        if timeout is None:
            if fallback is not None:
                raise ArgumentError("fallback needs timeout, the steps of silence after which it is applied.")
            return None
        coords, timeout = loop.coords, min(checks.whole("timeout", timeout, 1), LONGEST_TIMEOUT)
        given = coords.input if fallback is None else in_order("fallback", fallback, coords.input_names)
        if ((safe := checks.vector("fallback", given, coords.m)) != loop.limited(safe)).any():
            raise ArgumentError(f"fallback={safe.tolist()} lies outside the input limits. Give an input within them.")
        _check_silence(loop, timeout)
        return cls(timeout, safe)


def _check_silence(loop: RigLoop, timeout: int) -> None:
    link, silence = loop.link, loop.policy.longest_silence
    if silence is None:
        raise ArgumentError(
            f"A healthy loop at rest is silent for any time, so timeout={timeout} would cut it off. Make the "
            f"controller with a heartbeat, such as heartbeat={max(timeout // 3, 1)}."
        )
    # A lost message costs a step if it is acknowledged, and else a whole heartbeat.
    wait = 1 if link.acknowledged else silence
    if timeout <= (healthy := silence + link.delay + wait * bool(link.loss)):
        raise ArgumentError(
            f"A healthy loop can be silent for {healthy} steps, so timeout={timeout} would cut it off. Give a longer "
            "timeout, or make the controller with a shorter heartbeat."
        )
    if link.loss > FALSE_ALARMS:
        losses = math.log(FALSE_ALARMS / link.loss) / math.log(max(link.down_again(wait), FALSE_ALARMS))
        if timeout < (enough := silence + wait * math.ceil(losses) + 1):
            warn([f"The link's own outages will reach timeout={timeout} now and then. From {enough}, that is rare."])


class Runtime:
    """The whole loop in one program, from `Controller.runtime`.

    Nothing is lost or delayed here. If the controller was made for a link with a delay, its input must act that much
    later.
    """

    def __init__(self, loop: RigLoop, skip_spikes: bool = False) -> None:
        self._sensor = SensorSide(loop.replaced(link=Link(delay=loop.link.delay)), skip_spikes=skip_spikes)
        self._controller = ControllerSide(loop)

    @property
    def missing(self) -> int:
        """The number of steps that have had no reading."""
        return self._sensor.missing

    @property
    def spikes(self) -> int:
        """The number of readings that were rejected as outliers."""
        return self._sensor.spikes

    def reset(self) -> None:
        """Forget the past and the set-point. The next step transmits."""
        self._sensor.reset()
        self._controller.reset()

    def step(
        self, x: Given, setpoint: Given = None, applied: Given = None, *, exogenous: Given = None
    ) -> tuple[Array, bool]:
        """Take one step. Call it once in every sample period. All values are in the log's units.

        Args:
            x: the measurement (n,), or None for a step without a reading.
            setpoint: a value for each tracked output. If it is left out, the last one holds, which at first is the
                operating point.
            applied: the input (m,) that really acted since the last step, in manual mode or under an override.
            exogenous: the measured disturbances (r,). A controller that was made with some needs them in every step.

        Returns:
            The input (m,) to apply, and whether the trigger fired.

        Raises:
            KoetcError: if a shape is wrong or a value is not finite. The loop is then unchanged.
        """
        message = self._sensor.step(x, setpoint, applied, exogenous=exogenous)
        return self._controller.step(
            message, None if applied is None else self._sensor.moves_on_from
        ), message is not None


class SensorSide:
    """The half of the loop that measures and decides, from `Controller.sensor_side`. It runs its own copy of the
    controller side.

    On an acknowledged link, a message counts as lost until `acknowledge` says otherwise. On any other link it counts as
    delivered.

    Attributes:
        missing: the number of steps that have had no reading.
        spikes: the number of readings that were rejected as outliers.
    """

    def __init__(
        self,
        loop: RigLoop,
        compact: bool = False,
        sequence: bool = False,
        checksum: bool = False,
        skip_spikes: bool = False,
    ) -> None:
        self._loop, self._compact, self._skip_spikes = loop.replaced(), compact, skip_spikes
        self._frame = Frame(loop.message_size(compact), bool(sequence), bool(checksum))
        self._session, self._sequence = secrets.randbits(8 * SESSION_BYTES), -1  # of the last message
        self._long_gap = max(math.ceil(LONG_GAP * time_constant(loop.policy.alpha)), SHORTEST_LONG_GAP)
        self.reset()

    def reset(self) -> None:
        """Forget the past and the set-point. The next step transmits, and the sequence numbers count on."""
        loop = self._loop
        self._sensor = loop.first_sensor(np.zeros(loop.estimator.size), loop.link.acknowledged, self._skip_spikes)
        self._watch = Watch(np.zeros(len(loop.estimator.tracked)))
        self._pending: tuple[bytes, Callable[..., SensorStep]] | None = None  # this step's message, and the step
        self._unanswered = self._gap = self.missing = self.spikes = 0

    def step(self, x: Given, setpoint: Given = None, applied: Given = None, *, exogenous: Given = None) -> bytes | None:
        """Take one step. Call it once in every sample period. All values are in the log's units.

        Args:
            x: the measurement (n,), or None for a step without a reading.
            setpoint: a value for each tracked output. If it is left out, the last one holds.
            applied: the input (m,) that really acted since the last step, if that may not be the controller's own.
            exogenous: the measured disturbances (r,), if the controller was made with some.

        Returns:
            The message to transmit, or None. docs/reference/messages.md gives its bytes.

        Raises:
            KoetcError: if a shape is wrong or a value is not finite. The loop is then unchanged.
        """
        loop, sensor = self._loop, self._sensor
        wanted = self._watch.setpoint if setpoint is None else checked_setpoint(loop, setpoint)
        if applied is not None:
            sensor = loop.overruled(sensor, checked_input(loop, applied) - loop.coords.input)
            self.moves_on_from = loop.resting_input(sensor.memory.held) + loop.coords.input  # if the input has a rate
        y, present = (np.zeros(loop.coords.n), np.False_) if x is None else (self._deviation(x), None)
        exogenous = checked_exogenous(loop, exogenous)
        take = partial(
            loop.sense, sensor, y, wanted, present, exogenous=None if exogenous is None else exogenous.copy()
        )
        with np.errstate(all="ignore"):  # an overflow gets an error of its own
            _, signal, decision, after, _ = step = take(np.False_ if loop.link.acknowledged else None)
            size = signal.dot(signal)
        if not math.isfinite(size):
            raise ArgumentError(
                f"x = {_shown(x)} is NaN, infinite or too large to lift. The loop is unchanged: pass None for a step "
                "without a valid measurement."
            )
        if math.isnan(decision.error - decision.threshold):  # which compares as "do not send"
            raise ArgumentError(
                f"At x = {_shown(x)}, the trigger's compare gave NaN. The loop is unchanged; mend the trigger."
            )
        warnings: list[str] = []
        watch = self._watch if setpoint is None else self._watch._replace(setpoint=wanted)
        if len(wanted) and after.memory.silence:  # else nothing is known of the plant yet
            watch, warnings = self._watch.after(loop, wanted, loop.policy.holding_command(signal))
        self._count(x is None, x is not None and after.screening is not None and bool(after.screening[-1]), warnings)
        self._sensor, self._watch, self._pending = after, watch, None
        return self._message(step, take) if decision.sent else None

    def acknowledge(self, arrived: bool = True, message: bytes | None = None) -> None:
        """Report whether this step's message has arrived. If it has not, the next step transmits again.

        Call it before the next step. An answer in a step that did not transmit is ignored.

        Args:
            arrived: whether the receiver has the message.
            message: the message that the answer is for. Give it where answers can come late: one for an earlier message
                is then ignored.

        Raises:
            KoetcError: if `arrived` is neither true nor false.
        """
        arrived = checks.flag("arrived", arrived)
        if self._pending is not None and (message is None or message == self._pending[0]):
            self._unanswered = 0
            if arrived == bool(self._sensor.memory.unheard):
                self._sensor = self._pending[1](
                    None if arrived and not self._loop.link.acknowledged else np.bool_(arrived)
                ).sensor
            self._pending = None if arrived else self._pending

    def _deviation(self, x: Given) -> Array:
        coords = self._loop.coords
        if type(x) is not np.ndarray or x.dtype != np.float64:
            x = checks.array("x", in_order("x", x, coords.state_names))
        if len(x := x.reshape(-1)) != coords.n:
            raise ArgumentError(f"x must hold {coords.n} values, for {list(coords.state_names)}; got {len(x)}.")
        return coords.deviation(x)

    def _count(self, missing: bool, wild: bool, warnings: list[str]) -> None:
        """It warns before anything changes, in case warnings are errors."""
        gap = self._gap + 1 if missing or wild else 0
        if gap == self._long_gap:
            self._gap = gap  # so that it is said once
            warnings.append(
                f"There has been no reading for {gap} steps, and the loop runs on the model's prediction alone. Check "
                "the sensor. If it is dead, stop calling step, so that the actuator's timeout can act."
            )
        if warnings:
            warn(warnings)
        self._gap, self.missing, self.spikes = gap, self.missing + missing, self.spikes + wild

    def _message(self, step: SensorStep, take: Callable[..., SensorStep]) -> bytes:
        loop, self._sequence = self._loop, self._sequence + 1
        numbers = loop.compacted(step) if self._compact else step.signal
        message = self._frame.encoded(numbers, Stamp(self._session, self._sequence))
        self._pending, self._unanswered = (message, take), self._unanswered + loop.link.acknowledged
        if self._unanswered == UNANSWERED:
            warn([
                f"{UNANSWERED} messages in a row have had no answer in time, so each counts as lost and every step "
                "sends. This controller is for an acknowledged link: call acknowledge(True or False) after each "
                "message, before the next step. Over a late link, answer when the radio has it, not when it acts."
            ])  # fmt: skip
        return message


def _shown(x: Given) -> Any:
    return x.tolist() if hasattr(x, "tolist") else x


class ControllerSide:
    """The half of the loop that turns messages into inputs, from `Controller.controller_side`. Until the first message,
    it applies the operating input.

    Attributes:
        ignored: the number of messages that came late or twice, by their sequence numbers, or damaged, by their
            checksums.
        accepted: whether the last step took a message. On a link without a delay, that is what to acknowledge.
        timed_out: whether the last step applied the fallback.
    """

    def __init__(
        self,
        loop: RigLoop,
        compact: bool = False,
        sequence: bool = False,
        checksum: bool = False,
        watchdog: Watchdog | None = None,
    ) -> None:
        self._loop, self._compact, self._watchdog = loop.replaced(), compact, watchdog
        self._frame = Frame(loop.message_size(compact), bool(sequence), bool(checksum))
        self._inputs_arrive = compact and loop.policy.hold.constant_input
        self.reset()

    def reset(self) -> None:
        """Forget the last message and its sequence number."""
        self._held, self._input = self._loop.policy.first_memory(np.float64(0)).held, self._loop.coords.input
        self._order, self._silence, self._last = Order(self._frame), 0, self._input
        self.ignored, self.accepted, self.timed_out = 0, False, False

    def step(self, message: bytes | None, applied: Given = None) -> Array:
        """Take one step. Call it once in every sample period, whether or not a message has come.

        Args:
            message: the bytes that have arrived, or None.
            applied: the input (m,) that really acted, if it was another one. With `input_rates`, the next input moves
                on from there.

        Returns:
            The input (m,) to apply, in the log's units.

        Raises:
            KoetcError: if a message without a checksum has the wrong length, or holds NaN or infinity.
        """
        loop, last = self._loop, self._last if applied is None else checked_input(self._loop, applied)
        values = None if message is None else self._received(message)
        self.accepted = values is not None
        self.ignored += message is not None and not self.accepted
        u, self._silence = self._acted(values, last), 0 if self.accepted else self._silence + 1
        if self._watchdog is not None:
            self.timed_out = self._silence >= self._watchdog.timeout
            u = self._watchdog.fallback.copy() if self.timed_out else u
        if (rates := loop.policy.rates) is not None:
            self._last = clipped(u, last - rates, last + rates)
            return self._last.copy()
        return u

    def _acted(self, values: Array | None, last: Array) -> Array:
        loop = self._loop
        if self._inputs_arrive:
            self._input = self._input if values is None else values
            return loop.limited(self._input.copy())
        signal = self._held[: loop.policy.width] if values is None else values
        held = (
            loop.policy.with_last_input(self._held, last - loop.coords.input) if loop.policy.rate_width else self._held
        )
        level, self._held = loop.policy.act(np.bool_(values is not None), signal, held)
        return loop.applied(loop.policy.command(level))

    def _received(self, message: object) -> Array | None:
        if (found := self._frame.decoded(message)) is None:
            return None
        values = _finite(found[0])
        values = _finite(self._loop.expanded(values)) if self._compact else values
        return values if self._order.takes(found[1]) else None


def checked_input(loop: RigLoop, applied: Given) -> Array:
    return checks.vector("applied", in_order("applied", applied, loop.coords.input_names), loop.coords.m)


def _finite(values: Array) -> Array:
    if not math.isfinite(values @ values):
        raise ArgumentError("The message holds NaN or infinity. Treat it as lost: call step(None).")
    return values
