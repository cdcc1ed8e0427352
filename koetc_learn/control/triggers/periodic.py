"""Sending by the clock."""

import math
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.control.feedback import Feedback, time_constant
from koetc_learn.control.holds.base import Held, Hold
from koetc_learn.control.holds.zero_order import ZeroOrderHold
from koetc_learn.control.triggers.base import Instant, Trigger

LONGEST_CHOSEN = 200  # steps, of a period that is chosen for the user


class PeriodicTrigger(Trigger):
    """Sends every `period` steps.

    By default that is the longest period, up to a time constant, which keeps the rate α under the zero-order hold. A
    hold that runs the model would keep it with any period, but only on the model.
    """

    name, sees_the_error = "periodic", False

    def __init__(self, period: int | None = None) -> None:
        self.period = None if period is None else checks.whole("period", period, 1)

    def compare(self, now: Instant) -> tuple[Any, Any]:
        return now.silence**2, ((self.period or 1) - 0.5) ** 2

    @property
    def longest_silence(self) -> int:
        return self.period or 1

    def guarantee(self, feedback: Feedback, hold: Hold) -> str | None:
        """The threshold says nothing about a period, so the map from one message to the next is checked itself."""
        period = min(self.period or 1, feedback.heartbeat or math.inf)  # a shorter one can fail where a longer holds
        if not _meets_rate(feedback, hold, int(period)):
            return None
        return (
            f"From one message to the next, {period} steps apart, the model decays at α = {feedback.alpha:.6g} a "
            "step, by its eigenvalues. V itself may grow"
        )

    def adapted(self, feedback: Feedback, hold: Hold, residual: float) -> Trigger:
        if self.period is not None or not self.built_in():
            return self
        periods = range(1, int(min(time_constant(feedback.alpha), LONGEST_CHOSEN)) + 1)
        return PeriodicTrigger(
            max(
                takewhile(lambda period: _meets_rate(replace(feedback, maps=None), ZeroOrderHold(), period), periods),
                default=1,
            )
        )


def _meets_rate(feedback: Feedback, hold: Hold, period: int) -> bool:
    """With a margin for rounding, which an unstable model magnifies for as long as nothing is sent."""
    step = hold.linear_step(feedback)
    if step is None or not _is_the_step(step, hold, feedback):
        return period == 1
    p, coupling = feedback.p, feedback.B @ feedback.K
    if feedback.coupled and not np.array_equal(step, feedback.A + coupling):  # the held input's effect then drifts
        return period == 1
    both = np.block([[feedback.A, coupling], [np.zeros((p, p)), step]]) / feedback.alpha**0.5
    with np.errstate(all="ignore"):
        power = np.linalg.matrix_power(both, period)
        across, rounding = power[:p, :p] + power[:p, p:], p * period * np.finfo(float).eps * np.abs(power).max()
    return bool(np.isfinite(power).all() and np.abs(np.linalg.eigvals(across)).max() + rounding < 1)


def _is_the_step(step: Array, hold: Hold, feedback: Feedback) -> bool:
    """Whether `advance` does what `linear_step` says, on signals of many sizes and whatever the hold remembers."""
    feedback, rng, sizes = (
        replace(feedback, limits=None, maps=None, easing=None),
        np.random.default_rng(0),
        np.geomspace(1e-6, 1e6, 200),
    )
    held = rng.normal(size=(len(sizes), feedback.width + hold.state_size(feedback.p))) * sizes[:, None]
    signal = held[:, : feedback.width]
    now = Held(feedback, signal, feedback.input(signal), rng.random(len(sizes)) < 0.5, held)
    if np.shape(step) != (feedback.p, feedback.p):
        return False
    size = np.abs(now.z) @ (np.abs(feedback.A) + np.abs(feedback.B) @ np.abs(feedback.K) + np.abs(step)).T
    return bool((np.abs(hold.advance(now) - now.z @ step.T) <= 1e-9 * size).all())
