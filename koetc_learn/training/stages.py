"""Training from top to bottom. docs/method/training.md explains each stage.

1. Set up: the linear design to start from, the ensemble that stands in for the plant, and the task.
2. Fit the first features.
3. Take gradient steps through the LMI layers, and keep the weights that validate best.
4. Fit their model again, to all the data.
5. Refine metric, gain and threshold without gradients, or for a region fit V to counterexamples.
6. Test the result on held-out data, and hand it over.
"""

import math
from contextlib import suppress

import numpy as np
from torch import Tensor

from koetc_learn._support.aliases import Given
from koetc_learn._support.arrays import to_array
from koetc_learn._support.devices import own_modes
from koetc_learn.data.pairs import Pairs
from koetc_learn.designing.design import with_outages
from koetc_learn.designing.evidence import OFFSET, with_evidence
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import InfeasibleError, SolverError
from koetc_learn.identify.expansion import expanded
from koetc_learn.loop.controller import Controller
from koetc_learn.training.descent import Descent
from koetc_learn.training.lyapunov_fit import padded, with_larger_region
from koetc_learn.training.refinement import Candidate, Refinement, Report
from koetc_learn.training.settings import Objective, Schedule
from koetc_learn.training.setup import first_features, set_up
from koetc_learn.verify.held_out import check_held_out


class TrainingModule(Descent):
    """Constructing it is stage 1, a `Trainer` runs stages 2 and 3, and `controller` runs the rest."""

    def __init__(
        self,
        problem: Problem,
        dictionary: Dictionary,
        objective: Objective,
        schedule: Schedule,
        plant: Given = None,
        task: str | None = None,
    ) -> None:
        """Stage 1."""
        parts = set_up(problem, dictionary, objective, schedule, plant, task)
        super().__init__(parts, schedule := schedule.within(problem.estimation.estimator.maps))
        self.parts, self.trained_on = parts, "data" if plant is None else "plant"
        self.generations = schedule.refine if objective.safeguards else 0

    def begin(self) -> None:
        """Stage 2, once. A checkpoint holds the features, so a resumed run only takes up their samples again."""
        learner, samples_of, progress = self.learner, self.parts.samples_of, self.progress
        if samples_of is not None and len(learner.mixing):
            with own_modes():
                if not progress["begun"]:
                    found = first_features(learner, samples_of, self.validation, self.schedule.tuning.feature_steps)
                    self.first, self.last_feasible, self.best = (learner.position() for _ in range(3))
                    progress["closed_loop"], progress["feature_error"] = found
                learner.batch = samples_of.batch(learner.logged_batch, progress["closed_loop"])
        progress["begun"] = True

    def on_train_start(self) -> None:
        """Stage 3 is `Descent`."""
        self.begin()
        super().on_train_start()

    def controller(self, refine: bool = True, report: Report = lambda result: None) -> Controller:
        """The certified controller of the best validation so far. The weights stay as they are."""
        self.to(self.home)
        self.begin()
        now, learner = self.learner.position(), self.learner
        try:
            with own_modes():
                start = self._candidate(self.first, None)
                weights, chosen = self._refitted(start) or (self.first, start)  # stage 4
                generations, region = self.generations * refine, self.validation.region is not None
                if generations and not region:  # stage 5. A search for fewer messages would trade a region away
                    refinement = Refinement(learner.problem, chosen.controller, self.validation, learner.trainable)
                    chosen = refinement.search(chosen.result, generations, self.schedule, report)
                if self.safeguards and chosen.result["score"] > start.result["score"]:
                    weights, chosen = self.first, start
                if generations and region:
                    chosen = with_larger_region(chosen, self.validation, generations, self.schedule.seed, report)
                return expanded(self._with_evidence(weights, chosen, start), learner.problem.reduction)  # stage 6
        finally:
            learner.move_to(now)

    def _refitted(self, start: Candidate) -> tuple[Tensor, Candidate] | None:
        """The best weights, with their model fitted to all the data or to the batch. None if the start is better."""
        found, to_beat = None, start.result["score"] if self.safeguards else math.inf
        # Samples of the closed loop are made by the surrogate, and there are no more of them.
        for pairs in [None] if self.progress["closed_loop"] else [self.learner.problem.pairs, None]:
            with suppress(InfeasibleError, SolverError):
                if (candidate := self._candidate(self.best, pairs)).result["score"] < to_beat:
                    found, to_beat = (self.best, candidate), candidate.result["score"]
        return found

    def _candidate(self, weights: Tensor, pairs: Pairs | None) -> Candidate:
        self.learner.move_to(weights)
        controller = self.learner.controller(pairs)
        result = self.validation.judge(self.validation.task.loop_of(controller)).summary()
        return Candidate(self.learner.problem, controller, np.eye(len(controller.A)), result)

    def _with_evidence(self, weights: Tensor, chosen: Candidate, start: Candidate) -> Controller:
        """The model that is tested is fitted without the held-out data, in the coordinates of the chosen lift."""
        self.learner.move_to(weights)
        training = None if self.progress["closed_loop"] else self.learner.problem.pairs.split()[0]
        A, B = map(to_array, self.learner.frozen_model(training)[1:])
        model = padded(
            chosen.basis @ A @ np.linalg.inv(chosen.basis), chosen.basis @ B, len(chosen.controller.A) - len(A)
        )
        surrogate = self.parts.surrogate
        held_out = check_held_out(chosen.controller, model, chosen.problem.pairs.split()[1], surrogate)
        names = "step", "best_step", "steps_taken_back", "history", "closed_loop"
        record = {name: self.progress[name] for name in names}
        record |= {"start": start.result, "result": chosen.result, "seed": self.schedule.seed}
        warnings = self.validation.warnings(
            chosen.controller, chosen.result, "surrogate" if self.trained_on == "data" else "plant"
        )
        return with_evidence(
            with_outages(chosen.controller), chosen.problem, held_out, surrogate, warnings,
            offset=OFFSET * max(1, (self.loss.objective.error_ceiling - 1) / (Objective.error_ceiling - 1)),
            method="train", trained_on=self.trained_on, training=record,
        )  # fmt: skip
