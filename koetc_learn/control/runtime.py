"""Both ends of the link in one program."""

from dataclasses import replace
from typing import Any

from koetc_learn._support.checks import Array
from koetc_learn.control.controller_side import ControllerSide
from koetc_learn.control.link import Link
from koetc_learn.control.loop import Loop
from koetc_learn.control.sensor_side import SensorSide


class Runtime:
    """Nothing is lost or delayed here. If the controller is for a late link, its input must act that much later."""

    def __init__(self, loop: Loop, skip_spikes: bool = False) -> None:
        self._sensor = SensorSide(replace(loop, link=Link(delay=loop.link.delay)), skip_spikes=skip_spikes)
        self._controller, self._has_rates = ControllerSide(loop), bool(loop.policy.rate_width)

    @property
    def missing(self) -> int:
        """How many steps have had no reading."""
        return self._sensor.missing

    @property
    def spikes(self) -> int:
        """How many readings were skipped as wild."""
        return self._sensor.spikes

    def reset(self) -> None:
        self._sensor.reset()
        self._controller.reset()

    def step(self, x: Any, setpoint: Any = None, applied: Any = None) -> tuple[Array, bool]:
        """Measured values in, actuator values out, in the user's units. Returns `(u, sent)`.

        Args:
            x: or None, for a step without a reading.
            setpoint: a value for each tracked output. Left out, the last one holds, at first the operating point.
            applied: the input that really acted since the last step, in manual mode or under an override.
        """
        last = self._sensor.last_input(applied) if self._has_rates and applied is not None else None
        message = self._sensor.step(x, setpoint, applied)
        return self._controller.step(message, last), message is not None
