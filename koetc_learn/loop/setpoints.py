"""Checking set-points and measured disturbances, and warning of set-points that the loop may not reach."""

import math
from typing import NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Flags, Given
from koetc_learn.data.labels import in_order
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.rig import RigLoop

# The estimate of a load overshoots after a change, so the holding input may stay beyond a limit for a while.
PATIENCE = 2  # time constants


class Watch(NamedTuple):
    """Follows a running loop, so that each trouble is reported once when it begins."""

    setpoint: Array
    outside: bool = False
    steps_beyond: int = 0

    def after(self, loop: RigLoop, setpoint: Array, holding: Array, steps: int = 0) -> tuple["Watch", list[str]]:
        """`steps` replaces the usual patience, for a simulation that is shorter."""
        outside, warnings = self.outside, []
        if setpoint.tolist() != self.setpoint.tolist():
            found = outside_the_data(loop, setpoint)
            outside, warnings = bool(found), [] if outside else found
        steps_beyond = self.steps_beyond + 1 if beyond_limits(loop, holding) else 0
        if steps_beyond and steps_beyond == (steps or patience_of(loop)):
            warnings.append(unreachable(loop, holding))
        return Watch(setpoint, outside, steps_beyond), warnings


def checked_setpoint(loop: RigLoop, setpoint: Given, steps: int | None = None) -> Array:
    """As a deviation from the operating point: (tracked,), or (steps, tracked) when `steps` is given."""
    tracked = list(loop.estimator.tracked)
    if not tracked:
        raise ArgumentError("This controller takes no setpoint. Design or train it with track=[...].")
    try:
        wanted = checks.schedule("setpoint", in_order("setpoint", setpoint, loop.tracked_names), len(tracked), steps)
    except ArgumentError as error:
        raise ArgumentError(f"{error} The tracked outputs are {loop.tracked_names}.") from None
    return loop.coords.short(wanted - loop.coords.state[tracked], tracked)


def outside_the_data(loop: RigLoop, setpoints: Array) -> list[str]:
    """`setpoints` are deviations (..., tracked)."""
    assert loop.logged_range is not None
    messages = []
    for index, deviations in zip(loop.estimator.tracked, np.atleast_2d(setpoints).T, strict=True):
        (low, high), values = loop.logged_range[:, index], deviations + loop.coords.state[index]
        if values.min() < low or values.max() > high:
            messages.append(
                f"The set-point {values.max() if values.max() > high else values.min():.5g} for "
                f"{loop.coords.state_names[index]!r} lies outside the data, which span {low:.5g} to {high:.5g}. "
                "The model has not been tested there."
            )
    return messages


def beyond_limits(loop: RigLoop, holding: Array) -> Flags:
    """Whether holding inputs (..., m), as deviations, are more than the limits allow."""
    if loop.input_limits is None:
        return np.zeros(holding.shape[:-1], dtype=bool)
    limits = loop.input_limits - loop.coords.input
    return ((holding < limits[0]) | (holding > limits[1])).any(-1)


def patience_of(loop: RigLoop) -> int:
    """In steps."""
    return math.ceil(PATIENCE * time_constant(loop.policy.alpha))


def unreachable(loop: RigLoop, holding: Array) -> str:
    needed = holding + loop.coords.input
    inputs = ", ".join(f"{name!r} = {u:.4g}" for name, u in zip(loop.coords.input_names, needed, strict=True))
    return (
        f"The set-point cannot be reached within the input limits: under the present load it needs {inputs}. "
        "The input stays at its limit and anti-windup is active. Move the set-point towards the operating point."
    )


def checked_exogenous(loop: RigLoop, given: Given, steps: int | None = None) -> Array | None:
    """In the user's units: (r,), or (steps, r) when `steps` is given. None for a controller without any."""
    if loop.feedforward is None:
        if given is not None:
            raise ArgumentError("This controller takes no exogenous. Design or train it on a log that has them.")
        return None
    names = loop.feedforward.names
    if given is None:
        raise ArgumentError(
            f"This controller needs the measured disturbances {list(names)} in every step: give exogenous=.... If a "
            "reading of one is missing, give the last."
        )
    return checks.schedule("exogenous", in_order("exogenous", given, names), len(names), steps)
