"""The paper's trigger."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn.control.feedback import Feedback
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.operators import squared
from koetc_learn.control.triggers.base import Ellipsoid, Instant, Trigger, decay_in_words
from koetc_learn.synthesis.layers import gram_root


class StaticTrigger(Trigger):
    """Sends when `|e|^2 > gamma^2 |z|^2 + deadband^2`."""

    name, uses_gamma, bounds_the_input = "static", True, True

    def compare(self, now: Instant) -> tuple[Any, Any]:
        return squared(now.error), now.feedback.gamma**2 * squared(now.z) + now.deadband**2

    def guarantee(self, feedback: Feedback, hold: Hold) -> str:
        return decay_in_words("V", feedback)

    def silent_form(self, feedback: Feedback) -> Any:
        return np.diag(np.repeat([-(feedback.gamma**2), 1], feedback.p))

    def held_inputs(self, feedback: Feedback, z: Tensor) -> Ellipsoid:
        radius = (feedback.gamma**2 * squared(z) + feedback.deadband**2 + torch.finfo(z.dtype).tiny).sqrt()
        return Ellipsoid(z @ feedback.K.mT, gram_root(feedback.K @ feedback.K.mT), radius)
