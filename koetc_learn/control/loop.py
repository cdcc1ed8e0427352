"""Everything between a measurement and an input, for the runtime, the simulator and the exported graph."""

from dataclasses import dataclass

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.control.policy import Policy
from koetc_learn.data.frame import Frame
from koetc_learn.dictionaries.lift import Lift


@dataclass(frozen=True, eq=False)
class Loop:
    frame: Frame
    lift: Lift
    policy: Policy
    input_limits: Array | None

    def applied(self, u: Array) -> Array:
        """The policy's input in the user's units. Adding the offset back must not round it past a limit."""
        u = u + self.frame.input
        return u if self.input_limits is None else np.minimum(np.maximum(u, self.input_limits[0]), self.input_limits[1])
