"""One training run, from a prepared problem to the controller that is handed over."""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.devices import CPU, widest_float
from koetc_learn.control.controller import Controller
from koetc_learn.data.anchors import Anchors
from koetc_learn.designing.evidence import check_held_out, with_evidence
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError, DataError, InfeasibleError, SolverError
from koetc_learn.evaluation.baselines import linear_baseline
from koetc_learn.identification.surrogate import MEMBERS, Dynamics
from koetc_learn.identification.surrogate_fit import SURROGATE_SAMPLES, SURROGATE_STEPS, fit_surrogate
from koetc_learn.plants.collection import as_plant
from koetc_learn.training import driver
from koetc_learn.training.arena import Arena
from koetc_learn.training.checkpoints import load_checkpoint, save_checkpoint
from koetc_learn.training.learner import Learner
from koetc_learn.training.loss import Loss
from koetc_learn.training.module import LiftTraining
from koetc_learn.training.objective import Objective
from koetc_learn.training.refinement import Refinement
from koetc_learn.training.starts import draw_starts
from koetc_learn.training.validation import Validation

# With γ >= 1, a state that grows away from the held one is never sent. This also removes the reward for K = 0.
# A linear design that starts above the cap keeps its own γ as the limit.
GAMMA_CAP = 0.9
BATCH_SAMPLES = 1024  # a step sees this many pairs, or 20 per column if that is more, however long the log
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
        dtype = torch.float32 if schedule.precision == "float32" else widest_float(problem.device)
        like = torch.zeros((), dtype=dtype, device=problem.device)

        linear, samples = linear_baseline(problem, scale=True), self.training.sample(SURROGATE_SAMPLES)
        self.gamma_cap = max(GAMMA_CAP, linear.gamma) if objective.safeguards else math.inf
        anchors = Anchors.of(samples, statistics)
        width = Lift.as_given(dictionary, frame, samples.now, statistics.whitening(samples)).mixing.shape[0]
        batch = self.training.sample(max(BATCH_SAMPLES, 20 * (width + frame.m)))
        learner = Learner(problem, dictionary, batch, linear, anchors, self.gamma_cap).to(dtype).to(like.device)
        surrogate = fit_surrogate(
            samples,
            self.held_out,
            statistics,
            steps=SURROGATE_STEPS,
            anchors=anchors,
            seed=seed,
            device=like.device,
        )
        self.surrogate = copy.deepcopy(surrogate).to(CPU).double()
        dynamics = surrogate.to(dtype).evaluator() if plant is None else _through(plant, problem, like)

        arena, rng = Arena(problem, linear, dynamics, like), np.random.default_rng([seed, 1])
        # Half of the validation starts come from held-out data; the rest cover the corners that those miss.
        halves = [
            draw_starts(part, statistics.window_scale, VALIDATION_RUNS // 2, rng)
            for part in (self.held_out, problem.pairs)
        ]
        self.validation = Validation(arena, linear, rng.permutation(np.vstack(halves)), objective.cost_ceiling, seed)
        loss = Loss(arena, linear, draw_starts(self.training, statistics.window_scale, 256 * MEMBERS, rng), objective)
        self.module = LiftTraining(learner, loss, self.validation, schedule.steps, schedule.learning_rate, seed)

    def resume(self, out: Path) -> None:
        load_checkpoint(self.module, out / "checkpoint.safetensors")

    def run(self, out: Path | None = None, progress: bool = True, tensorboard: bool = False) -> Controller:
        module, loggers = self.module, driver.make_loggers(out, tensorboard)
        if out is not None:
            save_checkpoint(module, out / "checkpoint.safetensors")  # a bad folder should fail now, not later
            module.after_validation.append(lambda: save_checkpoint(module, out / "checkpoint.safetensors"))
        generations = self.schedule.refine if self.objective.safeguards else 0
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
        module, judge = self.module, self.validation.judge_controller
        module.move_to(module.first)
        start = module.learner.controller(None)
        start_result = judge(start)

        # Each entry: a score, the weights, the controller. A refit may lose a little to the batch it was tuned on.
        options = [(start_result["score"] if self.objective.safeguards else math.inf, module.first, start)]
        module.move_to(module.best)
        for pairs, allowance in ((self.problem.pairs, 0.1), (None, 0.0)):
            with suppress(InfeasibleError, SolverError):
                candidate = module.learner.controller(pairs)
                options.append((judge(candidate)["score"] - allowance, module.best, candidate))
        _, position, controller = min(options, key=lambda option: option[0])
        basis = np.eye(len(controller.A))
        if generations:
            refinement = Refinement(self.problem, controller, self.validation, self.gamma_cap)
            controller, basis = refinement.search(generations, self.schedule.seed, bar.show)
        result = judge(controller)
        if self.objective.safeguards and result["score"] > start_result["score"]:
            position, controller, basis, result = module.first, start, np.eye(len(start.A)), start_result

        module.move_to(position)
        A, B = (matrix.numpy() for matrix in module.learner.frozen_model(self.training)[1:])
        held_out = check_held_out(controller, (basis @ A @ np.linalg.inv(basis), basis @ B), self.held_out)
        training = {name: module.progress[name] for name in ("step", "best_step", "steps_taken_back", "history")}
        training |= {"start": start_result, "result": result, "seed": self.schedule.seed}
        return with_evidence(
            controller, self.problem, held_out, self.surrogate, self._doubts(result),
            method="train", trained_on=self.trained_on, training=training,
        )  # fmt: skip

    def _doubts(self, result: dict[str, float]) -> list[str]:
        where, doubts = "surrogate" if self.trained_on == "data" else "plant", []
        if self.validation.baseline_saves < 0.9:
            doubts.append(
                f"On the {where}, the linear baseline loses {1 - self.validation.baseline_saves:.0%} of the runs, "
                "and training says nothing about those starts. Check the fit, alpha and input_limits."
            )
        if result["lost"]:
            doubts.append(
                f"On the {where}, the controller loses {result['lost']:.0f} of {VALIDATION_RUNS} validation runs that "
                "the linear baseline saves. Try the static trigger, a heartbeat or a smaller alpha."
            )
        return doubts


def _through(plant: Any, problem: Problem, like: Tensor) -> Dynamics:
    """The user's differentiable plant, in deviations from the operating point."""
    frame, step = problem.frame, as_plant(plant, problem.frame.sample_time)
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
