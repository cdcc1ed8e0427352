"""When the actuator gives the sensor up, and what it applies then."""

import math
from typing import Any, NamedTuple

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.warning import warn
from koetc_learn.control.loop import Loop
from koetc_learn.data.labels import in_order
from koetc_learn.errors import ArgumentError

FALSE_ALARMS = 1e-3  # the chance, after any one message, that the link's own outages reach the timeout
LONGEST_TIMEOUT = 2**31 - 1  # that exported code counts to


class Watchdog(NamedTuple):
    timeout: int
    fallback: Array

    @classmethod
    def of(cls, loop: Loop, timeout: Any, fallback: Any) -> "Watchdog | None":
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


def _check_silence(loop: Loop, timeout: int) -> None:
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
