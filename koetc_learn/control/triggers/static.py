"""The paper's trigger."""

from typing import Any

from koetc_learn.control.feedback import Feedback
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.operators import squared
from koetc_learn.control.triggers.base import Instant, Trigger, decay_in_words


class StaticTrigger(Trigger):
    """Sends when `|e|^2 > gamma^2 |z|^2 + deadband^2`."""

    name, uses_gamma = "static", True

    def compare(self, now: Instant) -> tuple[Any, Any]:
        return squared(now.error), now.feedback.gamma**2 * squared(now.z) + now.feedback.deadband**2

    def guarantee(self, feedback: Feedback, hold: Hold) -> str:
        return decay_in_words("V", feedback)
