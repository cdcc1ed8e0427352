"""The gradient steps as a Lightning module: Adam, one step, validation, and the way back from a bad step."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.utils import clip_grad_norm_

from koetc_learn._support.aliases import Named
from koetc_learn.errors import ArgumentError, KoetcError, SolverError
from koetc_learn.training.checkpoints import VERSION, migrated
from koetc_learn.training.learner import Design, Learner
from koetc_learn.training.settings import Schedule
from koetc_learn.training.setup import Parts
from koetc_learn.training.validation import LEAST_GAIN

VALIDATE_EVERY = 10  # steps
# After so many in a row without a gain, as many steps again are skipped, on the way to the small ones at the end.
IDLE_VALIDATIONS = 2
BACK_OFF = (0.3, 0.1, 0.0)  # the shares of a step out of the feasible set that are tried in turn

# Adam moves every entry by the same amount, and so a large matrix by more than a small one. Beyond these sizes the
# pace falls in proportion.
FULL_PACE_STATES, FULL_PACE_FEATURES = 4, 8
FEATURE_PACE = 0.18  # the model, the gain and γ all depend on the features, and must be able to follow
# A hold that runs the model needs the fit's digits: there the dictionary moves by at most so many times its error.
PACE_PER_ERROR = 30
WARM_UP = 10  # steps, in which Adam's first estimates of the variance are poor


class Descent(LightningModule):
    """A batch is the number of a step, and an epoch runs to the next validation.

    All randomness derives from the step, so a resumed run is identical.
    """

    first: Tensor
    last_feasible: Tensor
    best: Tensor
    carried: Tensor

    def __init__(self, parts: Parts, schedule: Schedule) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.learner, self.loss, self.validation, self.schedule = parts.learner, parts.loss, parts.validation, schedule
        self.safeguards = parts.loss.objective.safeguards
        for name in ("first", "last_feasible", "best"):
            self.register_buffer(name, self.learner.position())
        self.register_buffer("carried", self.loss.first_carried.clone())
        self.home = self.first.device  # a Trainer hands its module back on the CPU
        # Everything else that a checkpoint must hold, as JSON values.
        self.progress: Named = {
            "step": 0, "best_step": 0, "best_score": None, "steps_taken_back": 0, "history": [],
            "begun": False, "feature_error": None, "closed_loop": False, "idle_validations": 0, "skipped": 0,
        }  # fmt: skip
        self.after_validation: list[Callable[[], None]] = []
        self.adam = make_adam(self.learner)

    @property
    def elapsed(self) -> float:
        """The share of the schedule that has been taken or skipped."""
        return (self.progress["step"] + self.progress["skipped"]) / max(self.schedule.steps, 1)

    @property
    def finished(self) -> bool:
        return self.elapsed >= 1 or not self.schedule.steps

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
        if not self.progress["history"]:
            self._validate()
        elif self.progress["best_score"] is None:
            self._score_best_anew()
        self.trainer.should_stop = self.finished

    def training_step(self, step: int) -> None:
        design, rng = self._feasible_design(), np.random.default_rng([self.schedule.seed, 3, step])
        total, terms, self.carried = self.loss(design, self.carried, rng, min(self.elapsed, 1))
        self._log(step, {"loss": total} | {f"loss/{name}": term for name, term in terms.items()})
        self._descend(total, step)
        self.progress["step"] = step + 1
        if (step + 1) % VALIDATE_EVERY == 0 or step + 1 == self.schedule.steps:
            self._validate()
            self.trainer.should_stop |= self.finished

    def on_train_epoch_end(self) -> None:
        for name, value in self._latest().items():
            self.log(name, value, logger=False)

    def on_train_end(self) -> None:
        if self.progress["history"][-1]["step"] < self.progress["step"]:  # stopped between two validations
            self._validate()

    def on_save_checkpoint(self, checkpoint: Named) -> None:
        checkpoint.update(progress=self.progress, koetc_version=VERSION)

    def on_load_checkpoint(self, checkpoint: Named) -> None:
        if "koetc_version" not in checkpoint:
            old = checkpoint["state_dict"], checkpoint["progress"]
            checkpoint["state_dict"], checkpoint["progress"] = migrated(*old, self.state_dict(), self.progress)
            checkpoint["optimizer_states"] = [self.adam.state_dict()]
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
        set_learning_rates(
            self.adam, self.schedule.learning_rate, step, min(self.elapsed, 1), self.progress["feature_error"]
        )
        self.optimizers().step()  # type: ignore[union-attr]

    def _feasible_design(self) -> Design:
        """The design at the current weights, backing off towards the last feasible ones as far as needed."""
        attempted = self.learner.position()
        for share in BACK_OFF:
            try:
                design = self.learner()
                if design.gamma_star.isfinite():
                    break
            except (KoetcError, torch.linalg.LinAlgError):
                pass
            self.learner.move_to(self.last_feasible + share * (attempted - self.last_feasible).nan_to_num(0, 0, 0))
            self.progress["steps_taken_back"] += share == BACK_OFF[0]
        else:
            for state in self.adam.state.values():
                state["exp_avg"].zero_()
            design = self.learner()
        if self.learner.absorb_correction(design):
            design = self.learner()
        self.last_feasible = self.learner.position()
        return design

    def _validate(self) -> None:
        progress = self.progress
        with torch.no_grad():
            design = self._feasible_design()
            if len(self.learner.log_tolerance):
                factor, result = self.validation.with_best_deadband(design.loop)
                self.learner.log_tolerance[0].add_(math.log(factor))
            else:
                result = self.validation.judge(design.loop).summary()
        progress["history"].append({"step": progress["step"], "gamma_star": design.gamma_star.item(), **result})
        for logger in self.loggers:
            logger.log_metrics(self._latest(), progress["step"])

        to_beat = progress["best_score"] if self.safeguards else None
        gain = math.inf if to_beat is None else to_beat - result["score"]
        if gain > 0:
            self.best = self.learner.position()
            progress.update(best_score=result["score"], best_step=progress["step"])
        progress["idle_validations"] = 0 if gain > LEAST_GAIN else progress["idle_validations"] + 1
        if progress["idle_validations"] == IDLE_VALIDATIONS:
            # While runs are lost, the score has not levelled off: it jumps.
            lost = any(entry["lost"] for entry in progress["history"][-IDLE_VALIDATIONS:])
            progress.update(
                idle_validations=0, skipped=progress["skipped"] + (not lost) * IDLE_VALIDATIONS * VALIDATE_EVERY
            )
        for callback in self.after_validation:
            callback()

    @torch.no_grad()
    def _score_best_anew(self) -> None:
        """For a checkpoint that was scored by another measure."""
        now = self.learner.position()
        self.learner.move_to(self.best)
        with suppress(KoetcError):
            self.progress["best_score"] = self.validation.judge(self.learner().loop).summary()["score"]
        self.learner.move_to(now)


class _Epoch:
    """The steps from where the module stands to its next validation."""

    def __init__(self, module: Descent) -> None:
        self._progress, self._steps = module.progress, module.schedule.steps

    def __iter__(self) -> Iterator[int]:
        step = self._progress["step"]
        return iter(range(step, min(step - step % VALIDATE_EVERY + VALIDATE_EVERY, self._steps)))


def make_adam(learner: Learner) -> torch.optim.Adam:
    by_states = min(1, FULL_PACE_STATES / len(learner.metric))
    by_features = min(1, FULL_PACE_FEATURES / max(len(learner.mixing), 1))
    groups: list[Named] = [
        {"params": [learner.metric, learner.state_gain], "pace": by_states},
        {"params": [learner.feature_gain, *learner.shape], "pace": by_features},
        {"params": [learner.mixing], "pace": FEATURE_PACE * by_features},
        {"params": list(learner.lift.parameters()), "pace": FEATURE_PACE, "fitted": learner.problem.hold.runs_model},
        {"params": list(learner.log_tolerance), "pace": 1.0},
    ]
    return torch.optim.Adam(groups, foreach=True)


def set_learning_rates(adam: torch.optim.Adam, peak: float, step: int, elapsed: float, fit_error: float | None) -> None:
    """The rate falls to zero over the second half of the schedule."""
    rate = peak * min(1, (step + 1) / WARM_UP) * min(1, 2 * (1 - elapsed))
    for group in adam.param_groups:
        most = PACE_PER_ERROR * fit_error if group.get("fitted") and fit_error is not None else 1.0
        group["lr"] = rate * min(group["pace"], most)
