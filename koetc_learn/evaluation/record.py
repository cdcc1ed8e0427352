"""What a simulation leaves behind."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.data.angles import within_half_a_turn

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The arrays of a `Run`."""

    states: Array  # (steps + 1, n), free of measurement noise
    inputs: Array  # (steps, m)
    sent: Flags  # (steps,)
    delivered: Flags  # (steps,): sent and not lost
    error: Array  # (steps,): |e| before the trigger decided
    threshold: Array  # (steps,): what it was compared with
    converged: Flags  # (): ended below 0.15 of the starting distance, or at the noise level
    diverged: Flags  # (): blew up, or ended over ten times further away than it started
    controller: Controller
    on_surrogate: bool
    # With tracking: the set-points, and the outputs and input at which the observer expects the loop to rest.
    setpoint: Array | None = None  # (steps, tracked)
    target: Array | None = None  # (steps, n)
    holding: Array | None = None  # (steps, m)
    own_trigger: bool = True  # False if a period, or a rival's rule, took the place of the controller's
    noise_level: float = 0.0  # the weighted distance within which noise and disturbances keep a loop moving
    pushed: Flags | None = None  # (steps,): whether a push followed the step

    def deviations(self) -> tuple[Array, Array]:
        """The states and inputs of each step less the operating point or, with tracking, less their targets."""
        coords = self.controller.coords
        errors = self.states[..., :-1, :] - (coords.state if self.target is None else self.target)
        return (
            errors if coords.turns is None else within_half_a_turn(errors, coords.turns),
            self.inputs - (coords.input if self.holding is None else self.holding),
        )
