"""The static trigger with a memory of how far the error has stayed below its threshold."""

from typing import Any

from koetc_learn.control.feedback import Feedback
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.triggers.base import Instant, decay_in_words
from koetc_learn.control.triggers.static import StaticTrigger


class DynamicTrigger(StaticTrigger):
    """Keeps `eta+ = alpha eta + gamma^2 |z|^2 + deadband^2 - |e|^2`, and sends when that would be negative."""

    name, state_size = "dynamic", 1

    def compare(self, now: Instant) -> tuple[Any, Any]:
        error, threshold = super().compare(now)
        return error, threshold + now.feedback.alpha * now.state[..., 0]

    def update(self, now: Instant, sent: Any, error: Any, threshold: Any) -> Any:
        left = threshold - (1 - sent) * error  # a message clears the error
        return ((left + abs(left)) / 2)[..., None]  # negative only where training explores

    def guarantee(self, feedback: Feedback, hold: Hold) -> str:
        return decay_in_words("V + η", feedback) + "; V alone may grow for a while"

    def storage(self, state: Any) -> Any:
        return state[..., 0]
