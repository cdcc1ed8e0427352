"""The paper's hold."""

from typing import Any

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.control.feedback import Feedback
from koetc_learn.control.holds.base import Held, Hold


class ZeroOrderHold(Hold):
    """The last message stays as it is."""

    name, constant_input, keeps_the_message = "zoh", True, True

    def advance(self, now: Held) -> Any:
        return now.z

    def linear_step(self, feedback: Feedback) -> Array:
        return np.eye(feedback.p)
