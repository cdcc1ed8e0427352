"""The trigger that waits as long as V allows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn.control.feedback import Feedback
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.holds.predictive import PredictiveHold
from koetc_learn.control.operators import quadratic
from koetc_learn.control.triggers.base import Ellipsoid, Instant, Trigger, decay_in_words
from koetc_learn.synthesis.layers import gram_root

LARGEST_MARGIN = 0.5  # with more, every step sends anyway
REGION_CAUTION = 1.0  # more hardly enlarges a region, and costs messages


class LyapunovTrigger(Trigger):
    """Sends when holding the input would give `V(A z + B u_held) > alpha (1 - margin)^2 V(z) + deadband^2`.

    It trusts the model. `margin` leaves room for the model's relative error; by default, for the part of the fit's
    residual that the rate α does not absorb already.

    Where the input has little effect on V, that rule holds inputs far from any that the model was fitted to. `caution`
    adds so many times `V(B (u_held - u_fresh))` to the left side, which sends those and hardly any others.
    """

    name, uses_lyapunov, bounds_the_input = "lyapunov", True, True
    anchored, feature_ridge, loss_weights = True, PredictiveHold.feature_ridge, {"residual": 2.0, "decay": 3.0}

    def __init__(self, margin: float | None = None, caution: float = 0.0) -> None:
        self.margin = None if margin is None else checks.number("margin", margin, at_most=1)
        self.caution = checks.number("caution", caution)
        self._cautious = bool(caution)  # which stays a flag when the numbers become tensors

    def compare(self, now: Instant) -> tuple[Any, Any]:
        after = self._after(now.feedback, now.signal, now.held_input)
        return after, self.allowed(now.feedback, now.lyapunov(now.z), now.deadband)

    def _after(self, feedback: Feedback, signal: Any, u: Any) -> Any:
        """V after a step under u, and what caution adds."""
        following = feedback.predict(signal, u)
        value = quadratic(following, feedback.S)
        if not self._cautious:
            return value
        fresh = feedback.predict(signal, feedback.input(signal))
        return value + self.caution * quadratic(following - fresh, feedback.S)

    def allowed(self, feedback: Feedback, value: Any, deadband: Any = None) -> Any:
        """The most that V may be after a step from `value`."""
        rate = feedback.alpha * (1 - self.margin) ** 2 if self.margin is not None else feedback.alpha
        return rate * value + (feedback.deadband if deadband is None else deadband) ** 2

    def guarantee(self, feedback: Feedback, hold: Hold) -> str:
        return decay_in_words("V", feedback)

    def silent_form(self, feedback: Feedback) -> Any:
        coupling, S = feedback.B @ feedback.K, feedback.S
        step = np.hstack([feedback.A + coupling, coupling])
        return step.T @ S @ step - np.block([[feedback.alpha * S, 0 * S], [0 * S, 0 * S]])

    def held_inputs(self, feedback: Feedback, z: Tensor) -> Ellipsoid:
        A, B, S = feedback.A, feedback.B, feedback.S
        axes = torch.linalg.inv_ex(gram_root(B.mT @ S @ B)).inverse.mT
        centre = -z @ (A.mT @ S @ B @ axes) @ axes.mT
        centre = (centre + self.caution * feedback.input(z)) / (1 + self.caution)
        room = (self.allowed(feedback, quadratic(z, S)) - self._after(feedback, z, centre)) / (1 + self.caution)
        return Ellipsoid(centre, axes, room.clamp_min(torch.finfo(z.dtype).tiny).sqrt())

    def acting(self, feedback: Feedback, z: Tensor, held: Tensor) -> Tensor:
        fresh, rounding = feedback.input(z)[None], 1 + torch.finfo(z.dtype).eps ** 0.4
        after, allowed = self._after(feedback, z, held), self.allowed(feedback, quadratic(z, feedback.S))
        return torch.cat([fresh, torch.where((after <= rounding * allowed)[..., None], held, fresh)])

    def adapted(self, feedback: Feedback, hold: Hold, residual: float) -> Trigger:
        if self.margin is not None or not self.built_in():
            return self
        margin = min(max(residual - (1 - feedback.alpha**0.5), 0.0), LARGEST_MARGIN)
        return LyapunovTrigger(**self.config() | {"margin": margin})

    def for_a_region(self) -> Trigger:
        return LyapunovTrigger(**{"caution": REGION_CAUTION} | self.config()) if self.built_in() else self
