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

    def __init__(self, loop: Loop) -> None:
        self._sensor, self._controller = SensorSide(replace(loop, link=Link())), ControllerSide(loop)

    def reset(self) -> None:
        self._sensor.reset()
        self._controller.reset()

    def step(self, x: Any, setpoint: Any = None) -> tuple[Array, bool]:
        """Measured values in, actuator values out, in the user's units. Returns `(u, sent)`.

        `setpoint` has a value for each tracked output. Left out, the last one holds, at first the operating point.
        """
        message = self._sensor.step(x, setpoint)
        return self._controller.step(message), message is not None
