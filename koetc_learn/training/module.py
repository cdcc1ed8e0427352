"""The Lightning module: one optimiser step, validation, and the way back from a bad step."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.utils import clip_grad_norm_

from koetc_learn._support.devices import own_modes
from koetc_learn.control.controller import Controller
from koetc_learn.errors import ArgumentError, KoetcError, SolverError
from koetc_learn.training.first_features import fit_first_features
from koetc_learn.training.learner import Design
from koetc_learn.training.loss import Loss
from koetc_learn.training.operation_loss import OperationLoss
from koetc_learn.training.operation_validation import OperationValidation
from koetc_learn.training.optimiser import make_adam, set_learning_rates
from koetc_learn.training.selection import Report, Selection
from koetc_learn.training.validation import Validation
from koetc_learn.training.weights import CEILING_MEMORY, weighted_sum

COLLAPSE = 0.6  # a step that takes γ* below this share of its last value has run into the feasible set's edge
BACK_OFF = (0.3, 0.1, 0.0)  # the shares of such a step that are tried in turn
# After so many validations in a row that lose runs or cost too much, training returns to the best checkpoint.
BAD_VALIDATIONS = 2
COST_TOLERANCE = 1.03  # "too much" is this factor above the ceiling, or above the start if that is more
MOST_SAFETY_WEIGHT = 64.0  # it doubles with each return


class TrainingModule(LightningModule):
    """A batch is the number of a step, and an epoch runs to the next validation.

    All randomness derives from the step, so a resumed run is identical.
    """

    first: Tensor
    last_feasible: Tensor
    best: Tensor
    carried: Tensor
    recent_cost: Tensor

    def __init__(self, loss: Loss | OperationLoss, selection: Selection) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.learner, self.validation, self.schedule = selection.learner, selection.validation, selection.schedule
        self.loss, self.selection = loss, selection
        for name in ("first", "last_feasible", "best"):
            self.register_buffer(name, self.learner.position())
        self.register_buffer("carried", loss.first_carried.clone())
        self.register_buffer("recent_cost", self.carried.new_zeros(()))
        self.home = self.first.device  # a Trainer hands its module back on the CPU
        # Everything else that a checkpoint must hold, as JSON values.
        self.progress: dict[str, Any] = {
            "step": 0, "best_step": 0, "best_score": None, "gamma_star": 0.0, "safety_weight": 1.0,
            "bad_validations": 0, "steps_taken_back": 0, "history": [], "begun": False, "feature_error": None,
            "closed_loop": False,
        }  # fmt: skip
        self.after_validation: list[Callable[[], None]] = []
        self.adam = make_adam(self.learner)

    @property
    def generations(self) -> int:
        """Of the refinement."""
        return self.validation.generations_for(self.schedule.refine) if self.selection.safeguards else 0

    def begin(self) -> None:
        """Fit the first features, once. A checkpoint holds them, so a resumed run does not."""
        if not self.progress["begun"] and isinstance(self.validation, Validation):
            with own_modes():
                error = fit_first_features(self.learner, self.validation, self.schedule.tuning.feature_steps)
            self.first, self.last_feasible, self.best = (self.learner.position() for _ in range(3))
            self.progress.update(feature_error=error, closed_loop=self.learner.closed_loop)
        self.progress["begun"], self.learner.closed_loop = True, self.progress["closed_loop"]

    @torch.no_grad()
    def score_best_anew(self) -> None:
        """For a checkpoint that was scored by another measure."""
        now, score = self.learner.position(), None
        self.learner.move_to(self.best)
        with suppress(KoetcError):
            design = self.learner()
            score = self.validation.judge(design.lift, design.policy).summary()["score"]
        self.learner.move_to(now)
        self.progress.update(best_score=score, gamma_star=0.0)

    def controller(self, refine: bool = True, report: Report = lambda result: None) -> Controller:
        """The certified controller of the best validation so far. The weights stay as they are."""
        self.to(self.home)
        self.begin()
        now = self.learner.position()
        record = {
            name: self.progress[name] for name in ("step", "best_step", "steps_taken_back", "history", "closed_loop")
        }
        try:
            with own_modes():
                return self.selection.controller(self.first, self.best, self.generations * refine, record, report)
        finally:
            self.learner.move_to(now)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def on_train_start(self) -> None:
        if self.device.type != self.home.type or self.trainer.world_size > 1:
            raise ArgumentError(
                f"This module runs in one process on {self.home.type}. Give the Trainer "
                f"accelerator={self.home.type!r} and devices=1, or give training_module another device."
            )
        self.begin()
        if not self.progress["history"]:
            self._validate()
        self.trainer.should_stop = self.progress["step"] >= self.schedule.steps

    def training_step(self, step: int) -> None:
        design, rng = self._feasible_design(), np.random.default_rng([self.schedule.seed, 3, step])
        terms, self.carried = self.loss.terms(design, self.carried, rng, step / self.schedule.steps)
        terms["reconstruction"] = self.learner.penalty()
        self.recent_cost = torch.lerp(terms["cost"].detach().nan_to_num(0, 0, 0), self.recent_cost, CEILING_MEMORY)
        excess = self.recent_cost - math.log(self.validation.cost_ceiling)
        total = weighted_sum(terms, self.loss.objective, design.policy, excess, self.progress["safety_weight"])
        self._log(step, {"loss": total} | {f"loss/{name}": term for name, term in terms.items()})

        self._descend(total, step)
        self.progress["step"] = step + 1
        finished = step + 1 == self.schedule.steps
        if (step + 1) % self.validation.every == 0 or finished:
            self._validate()
        self.trainer.should_stop |= finished

    def on_train_epoch_end(self) -> None:
        for name, value in self._latest().items():
            self.log(name, value, logger=False)

    def on_train_end(self) -> None:
        if self.progress["history"][-1]["step"] < self.progress["step"]:  # stopped between two validations
            self._validate()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = self.progress

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.progress.update(checkpoint["progress"])

    def _log(self, step: int, values: dict[str, Tensor]) -> None:
        """Loggers get our own count of steps, which goes on after a resumption."""
        # `log_dict` would do the same for callbacks, but adds a tenth to a training step's time.
        self.trainer.callback_metrics.update({name: value.detach().float() for name, value in values.items()})
        for logger in self.loggers:
            logger.log_metrics({name: value.item() for name, value in values.items()}, step)

    def _latest(self) -> dict[str, float]:
        return {f"validation/{name}": value for name, value in self.progress["history"][-1].items() if name != "step"}

    def _descend(self, total: Tensor, step: int) -> None:
        self.adam.zero_grad()
        try:
            self.manual_backward(total)
            usable = bool(clip_grad_norm_(self.learner.parameters(), self.schedule.tuning.gradient_clip).isfinite())
        except (SolverError, torch.linalg.LinAlgError):
            usable = False
        if not usable:
            self.adam.zero_grad()  # Adam passes over parameters without a gradient
            self.progress["steps_taken_back"] += 1
        set_learning_rates(self.adam, self.schedule, step, self.progress["feature_error"])
        self.optimizers().step()  # type: ignore[union-attr]

    def _feasible_design(self) -> Design:
        """The design at the current weights, backing off towards the last feasible ones as far as needed."""
        attempted = self.learner.position()
        for share in BACK_OFF:
            try:
                design = self.learner()
                if COLLAPSE * min(self.progress["gamma_star"], 1) <= design.gamma_star.item() < math.inf:
                    break
            except (KoetcError, torch.linalg.LinAlgError):
                pass
            self.learner.move_to(self.last_feasible + share * (attempted - self.last_feasible).nan_to_num(0, 0, 0))
            self.progress["steps_taken_back"] += share == BACK_OFF[0]
        else:
            self._forget_momentum()
            design = self.learner()
        if isinstance(self.loss, Loss) and self.learner.absorb_correction(design):
            design = self.learner()
        self.last_feasible, self.progress["gamma_star"] = self.learner.position(), design.gamma_star.item()
        return design

    def _validate(self) -> None:
        progress = self.progress
        with torch.no_grad():
            design = self._feasible_design()
        if isinstance(self.validation, OperationValidation) and self.learner.problem.tunes_deadband:
            factor, result = self.validation.best_deadband(design.lift, design.policy)
            self.learner.tolerance.mul_(factor)
        else:
            result = self.validation.judge(design.lift, design.policy).summary()
        progress["history"].append({"step": progress["step"], "gamma_star": progress["gamma_star"], **result})
        for logger in self.loggers:
            logger.log_metrics(self._latest(), progress["step"])

        if not self.selection.safeguards or progress["best_score"] is None or result["score"] < progress["best_score"]:
            self.best = self.learner.position()
            progress.update(best_score=result["score"], best_step=progress["step"], bad_validations=0)
        else:
            progress["bad_validations"] = progress["bad_validations"] + 1 if self._is_bad(result) else 0
        if progress["bad_validations"] == BAD_VALIDATIONS:
            self._roll_back()
        for callback in self.after_validation:
            callback()

    def _is_bad(self, result: dict[str, float]) -> bool:
        cost, first_cost = (self.validation.bounded_cost(one) for one in (result, self.progress["history"][0]))
        return bool(result["lost"]) or cost > COST_TOLERANCE * max(self.validation.cost_ceiling, first_cost)

    def _roll_back(self) -> None:
        """The short rollouts do not see what is going wrong: go back, and weigh safety more."""
        self.learner.move_to(self.best)
        self.last_feasible = self.learner.position()
        self._forget_momentum()
        safety_weight = min(2 * self.progress["safety_weight"], MOST_SAFETY_WEIGHT)
        self.progress.update(bad_validations=0, safety_weight=safety_weight, gamma_star=0.0)

    def _forget_momentum(self) -> None:
        for state in self.adam.state.values():
            state["exp_avg"].zero_()


class _Epoch:
    """The steps from where the module stands to its next validation."""

    def __init__(self, module: TrainingModule) -> None:
        self._progress, self._every, self._steps = module.progress, module.validation.every, module.schedule.steps

    def __iter__(self) -> Iterator[int]:
        step = self._progress["step"]
        return iter(range(step, min(step - step % self._every + self._every, self._steps)))
