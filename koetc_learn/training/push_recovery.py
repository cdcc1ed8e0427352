"""The task of a loop at rest that is pushed at a time which it cannot know."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn.designing.rollout import Scenario, Trace
from koetc_learn.evaluation.settling import SETTLED
from koetc_learn.training.recovery import Recovery
from koetc_learn.training.task import RESTING_PART, Figures

LONGEST_WAIT = 0.5  # of a recovery, before the push


class PushRecovery(Recovery):
    """A run has one push, as large as a start. Every message counts, of the `interval` steps until the next push."""

    def __init__(self, *parts: Any, interval: int) -> None:
        self._interval, self._wait = interval, 0
        super().__init__(*parts)
        self._wait = int(LONGEST_WAIT * min(self.steps, interval))
        self.steps += self._wait

    def figures(self, trace: Trace, smooth: bool = False) -> Figures:
        """What a run is longer or shorter than the interval counts as time at rest."""
        figures, after = super().figures(trace, smooth), self._since_the_push(trace)
        rest = trace.sent[-len(trace.sent) // RESTING_PART :].mean(0)
        counted = after & (after.cumsum(0) <= self._interval)
        messages = (trace.sent * counted).sum(0) + rest * (self._interval - counted.sum(0))
        return figures | {"messages": messages, "settling": figures["settling"] - (~after).sum(0)}

    def moving(self, trace: Trace) -> Tensor:
        return super().moving(trace) & self._since_the_push(trace)

    def counts(self, trace: Trace) -> Tensor:
        return torch.ones_like(trace.sent, dtype=torch.bool)

    def ending(self, scenario: Scenario) -> Callable[[Tensor], bool] | None:
        return None

    def _from(self, windows: Tensor, steps: int, rng: np.random.Generator) -> Scenario:
        """Runs begin with what is left of an earlier push."""
        if not self._wait:  # the trial that tells how long a recovery takes
            return super()._from(windows, steps, rng)
        scenario = super()._from(SETTLED * windows.roll(1, 1), steps, rng)
        moment = self.tensor(np.arange(steps) == rng.integers(self._wait, size=(*windows.shape[:2], 1)))
        return scenario._replace(pushes=moment[..., None] * windows[:, :, None, : len(self._Q)])

    @staticmethod
    def _since_the_push(trace: Trace) -> Tensor:
        """For each step, whether the push came before it."""
        if not len(trace.pushes):
            return torch.ones_like(trace.sent, dtype=torch.bool)
        pushed = trace.pushes.any(-1)
        return pushed.cumsum(0) > pushed.long()
