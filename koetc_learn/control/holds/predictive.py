"""The hold that runs the model."""

from typing import Any

from koetc_learn._support.checks import Array
from koetc_learn.control.feedback import Feedback
from koetc_learn.control.holds.base import Held, Hold


class PredictiveHold(Hold):
    """Both ends run `z+ = A z + B u`, so only model error and disturbances cause a message."""

    name = "predictive"
    # It needs an accurate model, where the zero-order hold only takes a bound from it.
    anchored, feature_ridge, loss_weights = True, 0.03, {"residual": 2.0}
    # A message resets an error that grows exponentially, and a gradient through that drowns the one on the model.
    switch_gradient, runs_model = False, True

    def advance(self, now: Held) -> Any:
        return now.predict()

    def linear_step(self, feedback: Feedback) -> Array:
        return feedback.A + feedback.B @ feedback.K
