"""One training run, from a prepared problem to the controller that is handed over."""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.devices import CPU, widest_float
from koetc_learn._support.warning import warn
from koetc_learn.control.controller import Controller
from koetc_learn.data.pairs import Pairs
from koetc_learn.designing.evidence import check_held_out, with_evidence
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError, DataError, InfeasibleError, SolverError
from koetc_learn.evaluation.baselines import linear_baseline
from koetc_learn.identification.missing_state import state_warnings
from koetc_learn.identification.surrogate import MEMBERS, Dynamics, Surrogate
from koetc_learn.identification.surrogate_fit import SURROGATE_SAMPLES, SURROGATE_STEPS
from koetc_learn.plants.collection import as_plant
from koetc_learn.training import driver
from koetc_learn.training.arena import Arena
from koetc_learn.training.checkpoints import load_checkpoint, save_checkpoint
from koetc_learn.training.first_trigger import first_trigger
from koetc_learn.training.learner import Learner
from koetc_learn.training.loss import Loss
from koetc_learn.training.module import LiftTraining
from koetc_learn.training.objective import Objective
from koetc_learn.training.operation import Operation
from koetc_learn.training.operation_loss import OperationLoss
from koetc_learn.training.operation_validation import OperationValidation
from koetc_learn.training.refinement import Candidate, Refinement
from koetc_learn.training.starts import draw_starts
from koetc_learn.training.validation import Validation

# With γ >= 1, a state that grows away from the held one is never sent. This also removes the reward for K = 0.
# Without an observer, a linear design that starts above the cap keeps its own γ as the limit.
GAMMA_CAP = 0.9
BATCH_SAMPLES = 1024  # a step sees this many pairs, or 20 per column if that is more, however long the log
REFIT_ALLOWANCE = 0.1  # in the score
VALIDATION_RUNS = 192 * MEMBERS


@dataclass(frozen=True)
class Schedule:
    """The arguments of `train` that say how to train, checked."""

    steps: int = 120
    refine: int = 30
    learning_rate: float = 0.03
    precision: str = "float64"
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("steps", "refine", "seed"):
            object.__setattr__(self, name, checks.whole(name, getattr(self, name)))
        checks.number("learning_rate", self.learning_rate, positive=True)
        checks.choice("precision", self.precision, ("float64", "float32"))


class Course:
    def __init__(
        self,
        problem: Problem,
        dictionary: Dictionary,
        objective: Objective,
        schedule: Schedule,
        plant: Any = None,
    ) -> None:
        self.problem, self.objective, self.schedule = problem, objective, schedule
        self.trained_on = "data" if plant is None else "plant"
        self.training, self.held_out = problem.pairs.split()
        statistics, seed, frame = problem.statistics, schedule.seed, problem.frame
        if len(self.training) < 4 * (frame.size + frame.m) or len(self.held_out) < 2:
            raise DataError(
                f"Too few samples to train and validate: the data have {len(problem.pairs)} transitions. Log at "
                f"least {10 * (frame.size + frame.m)}, better thousands, or use design."
            )
        if problem.estimation is None or problem.estimation.models.order is None:
            warn(doubts := state_warnings(problem.logged))
            self.problem = problem = replace(problem, warnings=problem.warnings + doubts)
        dtype = torch.float32 if schedule.precision == "float32" else widest_float(problem.device)
        like = torch.zeros((), dtype=dtype, device=problem.device)

        linear, samples = linear_baseline(problem, scale=True), self.training.sample(SURROGATE_SAMPLES)
        cap = GAMMA_CAP if problem.estimation else max(GAMMA_CAP, linear.gamma)
        self.gamma_cap = cap if objective.safeguards else math.inf
        trigger = problem.trigger.adapted(linear.policy, problem.hold, linear.info["residual"])
        self.problem = problem = replace(problem, trigger=trigger)
        surrogate = problem.surrogate(SURROGATE_STEPS, anchored=True, seed=seed, device=like.device)
        self.surrogate = copy.deepcopy(surrogate).to(CPU).double()
        plants: Any = surrogate.to(dtype).to(like.device) if plant is None else _through(plant, problem, like)
        plants = plants.evaluator() if isinstance(plants, Surrogate) else plants

        rng = np.random.default_rng([seed, 1])
        self.validation: Validation | OperationValidation
        loss: Loss | OperationLoss
        if problem.estimation is None:
            self.validation, loss = self._for_recovery(Arena(problem, linear, plants, like), linear, rng)
        else:
            operation = Operation(problem, linear, plants, like)
            self.validation = OperationValidation(operation, objective.error_ceiling, rng)
            first = first_trigger(problem, linear, self.validation, self.gamma_cap, rng)
            self.problem = problem = problem.with_estimation(first.estimation)
            self.training, self.held_out = problem.pairs.split()
            operation.observer = first.estimation.observer.converted(operation.tensor)
            loss = OperationLoss(operation, linear, problem.Q, objective, rng)

        scaling, logged = statistics.whitening(samples), problem.logged.frame
        width = Lift.as_given(dictionary, logged, samples.now, scaling).mixing.shape[0]
        batch = self.training.sample(max(BATCH_SAMPLES, 20 * (width + frame.m)))
        learner = Learner(problem, dictionary, batch, linear, self.gamma_cap)
        if problem.estimation is not None:
            learner.start_from(first.log_metric, first.tolerance)
        learner = learner.to(dtype).to(like.device)
        self.module = LiftTraining(learner, loss, self.validation, schedule.steps, schedule.learning_rate, seed)

    def _for_recovery(self, arena: Arena, linear: Controller, rng: np.random.Generator) -> tuple[Validation, Loss]:
        """Without an observer, runs begin where the log's did and return to the operating point."""
        scale, objective = self.problem.statistics.window_scale, self.objective
        # Half of the validation starts come from held-out data; the rest cover the corners that those miss.
        halves = [draw_starts(part, scale, VALIDATION_RUNS // 2, rng) for part in (self.held_out, self.problem.pairs)]
        starts = rng.permutation(np.vstack(halves))
        validation = Validation(arena, linear, starts, objective.cost_ceiling, self.schedule.seed)
        return validation, Loss(arena, linear, draw_starts(self.training, scale, 256 * MEMBERS, rng), objective)

    def resume(self, out: Path) -> None:
        load_checkpoint(self.module, out / "checkpoint.safetensors")

    def run(self, out: Path | None = None, progress: bool = True, tensorboard: bool = False) -> Controller:
        module, loggers = self.module, driver.make_loggers(out, tensorboard)
        if out is not None:
            save_checkpoint(module, out / "checkpoint.safetensors")  # a bad folder should fail now, not later
            module.after_validation.append(lambda: save_checkpoint(module, out / "checkpoint.safetensors"))
        generations = self.validation.generations_for(self.schedule.refine) if self.objective.safeguards else 0
        bar = driver.ProgressBar(max(self.schedule.steps, module.progress["step"]) + generations, progress)
        module.after_validation.append(lambda: bar.show(module.progress["history"][-1], module.progress["step"]))
        try:
            if module.progress["step"] < module.steps:
                driver.fit(module, self.problem.device, loggers)
            controller = self._finish(generations, bar)
        except KeyboardInterrupt as interrupt:
            best = interrupt.controller = self._finish(0, bar)  # type: ignore[attr-defined]
            if out is not None:
                best.save(out / "controller.safetensors")
            raise
        finally:
            bar.close()
        if out is not None:
            controller.save(out / "controller.safetensors")
        return controller

    def _finish(self, generations: int, bar: driver.ProgressBar) -> Controller:
        """Refit the best checkpoint on all the data, refine it, and keep it only if it beats the start."""
        module, safeguards = self.module, self.objective.safeguards
        module.move_to(module.first)
        start = best = self._candidate(None)

        # A refit may lose a little to the batch that the weights were tuned on, and still be the better model.
        module.move_to(module.best)
        to_beat, position = start.result["score"] if safeguards else math.inf, module.first
        for pairs, allowance in ((self.problem.pairs, REFIT_ALLOWANCE), (None, 0.0)):
            with suppress(InfeasibleError, SolverError):
                candidate = self._candidate(pairs)
                if (score := candidate.result["score"] - allowance) < to_beat:
                    to_beat, position, best = score, module.best, candidate
        if generations:
            refinement = Refinement(self.problem, best.controller, self.validation, self.gamma_cap)
            best = refinement.search(best.result, generations, self.schedule.seed, bar.show)
        if safeguards and best.result["score"] > start.result["score"]:
            position, best = module.first, start

        module.move_to(position)
        problem, controller, basis, result = best
        A, B = (matrix.numpy() for matrix in module.learner.frozen_model(self.training)[1:])
        held_out = check_held_out(controller, (basis @ A @ np.linalg.inv(basis), basis @ B), problem.pairs.split()[1])
        training = {name: module.progress[name] for name in ("step", "best_step", "steps_taken_back", "history")}
        training |= {"start": start.result, "result": result, "seed": self.schedule.seed}
        doubts = self.validation.doubts(result, "surrogate" if self.trained_on == "data" else "plant")
        return with_evidence(
            controller, problem, held_out, self.surrogate, doubts,
            method="train", trained_on=self.trained_on, training=training,
        )  # fmt: skip

    def _candidate(self, pairs: Pairs | None) -> Candidate:
        """The controller at the present weights, fitted to `pairs` or else to the training batch."""
        controller = self.module.learner.controller(pairs)
        return Candidate(
            self.problem, controller, np.eye(len(controller.A)), self.validation.judge_controller(controller)
        )


def _through(plant: Any, problem: Problem, like: Tensor) -> Dynamics:
    """The user's differentiable plant, in deviations from the operating point."""
    frame, step = problem.logged.frame, as_plant(plant, problem.frame.sample_time)
    if frame.delays:
        raise ArgumentError("Training through a plant needs its whole state in the data. Use delays=0, or no plant.")
    state, held_by = like.new_tensor(frame.state), like.new_tensor(frame.input)

    def dynamics(x: Tensor, u: Tensor) -> Tensor:
        return step(x + state, u + held_by) - state

    x, u = like.new_zeros(7, frame.n), like.new_zeros(7, frame.m, requires_grad=True)
    wanted = f"plant must map tensors (N, {frame.n}) and (N, {frame.m}) to (N, {frame.n}) with torch operations"
    try:
        probe = dynamics(x, u)
    except Exception as error:
        raise ArgumentError(f"{wanted}; it raised {error!r}.") from error
    if probe.shape != x.shape or not probe.requires_grad:
        raise ArgumentError(f"{wanted}; it returned shape {tuple(probe.shape)}, or no gradient.")
    return dynamics
