"""From the weights that training has found to the controller that is handed over."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from koetc_learn.control.controller import Controller
from koetc_learn.data.pairs import Pairs
from koetc_learn.designing.evidence import with_evidence
from koetc_learn.designing.held_out import check_held_out
from koetc_learn.errors import InfeasibleError, SolverError
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.surrogate import Surrogate
from koetc_learn.training.learner import Learner
from koetc_learn.training.operation_validation import OperationValidation
from koetc_learn.training.refinement import Candidate, Refinement
from koetc_learn.training.schedule import Schedule
from koetc_learn.training.validation import Validation

# A model fitted to all the data may score this much worse than the one the weights were tuned on, and still be better.
REFIT_ALLOWANCE = 0.1

Report = Callable[[dict[str, float]], None]


@dataclass(frozen=True, eq=False)
class Selection:
    learner: Learner
    validation: Validation | OperationValidation
    schedule: Schedule
    safeguards: bool
    surrogate: Surrogate | LinearSurrogate
    trained_on: str  # "data" or "plant"

    def controller(
        self, first: Tensor, best: Tensor, generations: int, record: dict[str, Any], report: Report
    ) -> Controller:
        """Take the `best` weights, refit, refine, and fall back on the `first` if those score better."""
        start = self._candidate(first, None)
        weights, chosen = self._refitted(best, start) or (first, start)
        if generations:
            refinement = Refinement(self.learner.problem, chosen.controller, self.validation, self.learner.gamma_cap)
            chosen = refinement.search(chosen.result, generations, self.schedule, report)
        if self.safeguards and chosen.result["score"] > start.result["score"]:
            weights, chosen = first, start

        record = record | {"start": start.result, "result": chosen.result, "seed": self.schedule.seed}
        doubts = self.validation.doubts(chosen.result, "surrogate" if self.trained_on == "data" else "plant")
        return with_evidence(
            chosen.controller, chosen.problem, self._held_out(weights, chosen), self.surrogate, doubts,
            method="train", trained_on=self.trained_on, training=record,
        )  # fmt: skip

    def _refitted(self, weights: Tensor, start: Candidate) -> tuple[Tensor, Candidate] | None:
        """With the model fitted to all the data, or else to the training batch. None if neither beats the start."""
        found, to_beat = None, start.result["score"] if self.safeguards else math.inf
        for pairs, allowance in ((self.learner.problem.pairs, REFIT_ALLOWANCE), (None, 0.0)):
            with suppress(InfeasibleError, SolverError):
                candidate = self._candidate(weights, pairs)
                if (score := candidate.result["score"] - allowance) < to_beat:
                    found, to_beat = (weights, candidate), score
        return found

    def _candidate(self, weights: Tensor, pairs: Pairs | None) -> Candidate:
        self.learner.move_to(weights)
        controller = self.learner.controller(pairs)
        result = self.validation.judge_controller(controller)
        return Candidate(self.learner.problem, controller, np.eye(len(controller.A)), result)

    def _held_out(self, weights: Tensor, chosen: Candidate) -> dict[str, Any] | None:
        """The test of a model that is fitted without the held-out data, in the coordinates of the chosen lift."""
        self.learner.move_to(weights)
        A, B = (matrix.numpy() for matrix in self.learner.frozen_model(self.learner.problem.pairs.split()[0])[1:])
        model = chosen.basis @ A @ np.linalg.inv(chosen.basis), chosen.basis @ B
        return check_held_out(chosen.controller, model, chosen.problem.pairs.split()[1], self.surrogate)
