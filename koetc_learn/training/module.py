"""The Lightning module: one optimiser step, validation, and the way back from a bad step."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.utils import clip_grad_norm_, parameters_to_vector

from koetc_learn.errors import KoetcError, SolverError
from koetc_learn.training.learner import Design, Learner
from koetc_learn.training.loss import Loss, weighted_sum
from koetc_learn.training.operation_loss import OperationLoss
from koetc_learn.training.operation_validation import OperationValidation
from koetc_learn.training.validation import Validation

COLLAPSE = 0.6  # a step that takes γ* below this share of its last value has run into the feasible set's edge


class LiftTraining(LightningModule):
    """Each batch is the number of a step. All randomness derives from it, so a resumed run is identical."""

    last_feasible: Tensor
    best: Tensor
    late: Tensor
    recent_cost: Tensor

    def __init__(
        self,
        learner: Learner,
        loss: Loss | OperationLoss,
        validation: Validation | OperationValidation,
        steps: int,
        learning_rate: float,
        seed: int,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.learner, self.loss, self.validation = learner, loss, validation
        self.steps, self.learning_rate, self.seed = steps, learning_rate, seed
        self.first = self.position()
        self.register_buffer("last_feasible", self.position())
        self.register_buffer("best", self.position())
        self.register_buffer("late", loss.first_late.clone())
        self.register_buffer("recent_cost", self.late.new_zeros(()))
        # Everything else that a checkpoint must hold, as JSON values.
        self.progress: dict[str, Any] = {
            "step": 0, "best_step": 0, "best_score": None, "gamma_star": 0.0, "caution": 1.0, "strikes": 0,
            "steps_taken_back": 0, "history": [],
        }  # fmt: skip
        self.after_validation: list[Callable[[], None]] = []
        # Adam moves every entry by the same amount, and so a large matrix by more than a small one.
        size, count = len(learner.metric), max(len(learner.mixing), 1)
        groups = [
            {"params": [learner.metric, learner.state_gain], "pace": min(1, 4 / size)},
            {"params": [learner.feature_gain], "pace": min(1, 8 / count)},
            {"params": [learner.mixing], "pace": 0.3 * min(1, 8 / count)},
            {"params": list(learner.lift.parameters()), "pace": 0.3},
        ]
        self.adam = torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam

    def position(self) -> Tensor:
        """All parameters as one vector."""
        return parameters_to_vector(self.learner.parameters()).detach()

    @torch.no_grad()
    def move_to(self, position: Tensor) -> None:
        parameters = list(self.learner.parameters())
        for parameter, values in zip(parameters, position.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(values.view_as(parameter))

    def on_train_start(self) -> None:
        if not self.progress["history"]:
            self._validate()

    def training_step(self, step: int) -> None:
        design = self._feasible_design()
        terms, self.late = self.loss.terms(design, self.late, np.random.default_rng([self.seed, 3, step]))
        terms["reconstruction"] = self.learner.penalty()
        self.recent_cost = 0.8 * self.recent_cost + 0.2 * terms["cost"].detach().nan_to_num(0, 0, 0)
        excess = self.recent_cost - math.log(self.validation.cost_ceiling)
        total = weighted_sum(terms, self.loss.objective, design.policy, excess, self.progress["caution"])
        self.log_dict({"loss": total, **{f"loss/{name}": term for name, term in terms.items()}}, batch_size=1)

        self.adam.zero_grad()
        try:
            self.manual_backward(total)
            usable = bool(clip_grad_norm_(self.learner.parameters(), 5.0).isfinite())
        except (SolverError, torch.linalg.LinAlgError):
            usable = False
        if not usable:
            self.adam.zero_grad()  # Adam passes over parameters without a gradient
            self.progress["steps_taken_back"] += 1
        rate = self.learning_rate * min(1, (step + 1) / 10) * (0.03 + 0.97 * min(1, 2 * (1 - step / self.steps)))
        for group in self.adam.param_groups:
            group["lr"] = rate * group["pace"]
        self.optimizers().step()  # type: ignore[union-attr]
        self.progress["step"] = step + 1
        if (step + 1) % self.validation.every == 0 or step + 1 == self.steps:
            self._validate()

    def _feasible_design(self) -> Design:
        """The design at the current weights, backing off towards the last feasible ones as far as needed."""
        attempted = self.position()
        for share in (0.3, 0.1, 0.0):
            try:
                design = self.learner()
                if COLLAPSE * min(self.progress["gamma_star"], 1) <= design.gamma_star.item() < math.inf:
                    break
            except (KoetcError, torch.linalg.LinAlgError):
                pass
            self.move_to(self.last_feasible + share * (attempted - self.last_feasible).nan_to_num(0, 0, 0))
            self.progress["steps_taken_back"] += share == 0.3
        else:
            self._forget_momentum()
            design = self.learner()
        self.last_feasible, self.progress["gamma_star"] = self.position(), design.gamma_star.item()
        return design

    def _validate(self) -> None:
        progress, safeguards = self.progress, self.loss.objective.safeguards
        with torch.no_grad():
            design = self._feasible_design()
        if isinstance(self.validation, OperationValidation) and self.learner.problem.tunes_deadband:
            factor, result = self.validation.best_deadband(design.lift, design.policy)
            self.learner.tolerance.mul_(factor)
        else:
            result = self.validation.judge(design.lift, design.policy).summary()
        record = {"step": progress["step"], "gamma_star": progress["gamma_star"], **result}
        progress["history"].append(record)
        for logger in self.loggers:
            logger.log_metrics({f"validation/{name}": record[name] for name in list(record)[1:]}, progress["step"])

        if not safeguards or progress["best_score"] is None or result["score"] < progress["best_score"]:
            self.best = self.position()
            progress.update(best_score=result["score"], best_step=progress["step"], strikes=0)
        else:
            held = self.validation.held_down
            too_dear = 1.03 * max(self.validation.cost_ceiling, held(progress["history"][0]))
            progress["strikes"] = progress["strikes"] + 1 if result["lost"] or held(result) > too_dear else 0
        if progress["strikes"] == 2:
            # The short rollouts do not see what is going wrong: go back, and weigh safety more.
            self.move_to(self.best)
            self.last_feasible = self.position()
            self._forget_momentum()
            progress.update(strikes=0, caution=min(2 * progress["caution"], 64), gamma_star=0.0)
        for callback in self.after_validation:
            callback()

    def _forget_momentum(self) -> None:
        for state in self.adam.state.values():
            state["exp_avg"].zero_()
