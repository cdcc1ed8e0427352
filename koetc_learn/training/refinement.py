"""A last, gradient-free search over the trigger's metric, the gain and the threshold.

The gradient steps see a loop that explores, which blurs where an interval gains a step. CMA-ES sees the loop as it
will run. A change of metric is a similarity transform, so nothing is refitted.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from cmaes import CMA
from torch import Tensor

from koetc_learn._support.aliases import Array
from koetc_learn.data.regression import rms
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import InfeasibleError, SolverError
from koetc_learn.lmi.certificate import certify
from koetc_learn.lmi.layers import ThresholdLayer
from koetc_learn.loop.controller import Controller
from koetc_learn.training.learner import Trainable
from koetc_learn.training.settings import Schedule
from koetc_learn.training.task import Trials
from koetc_learn.training.validation import WORST_RATIO, Scores, Validation, has_stalled

RUNS = 12  # for each member and candidate
VALIDATE_EVERY = 3  # generations
FIRST_STEP = 0.18  # of the search
GAIN_PACE = 0.5  # a unit step changes the input by this share of its usual size, for each state
FACTOR_PACE = 1.5  # the factors need larger steps than a matrix does in each of its many entries
GAMMA_WEIGHT = 0.05  # where only the deadband counts, the search would otherwise let γ fall to nothing
MOST_CONDITION = 200.0  # of the metric, so that the state stays recoverable from z
USUAL_RUN = 600  # steps. Longer runs get fewer generations, in proportion, to keep training within a minute
Report = Callable[[dict[str, float]], None]


class Candidate(NamedTuple):
    problem: Problem  # with the controller's observer, if it has one
    controller: Controller
    basis: Array  # its `z = basis @ z` of the checkpoint that it came from
    result: dict[str, float]  # of validation


class Refinement:
    """A point holds a symmetric change of log W, a change of the state gain, and three scalars: the features' size,
    the factor on their gain, and the share of γ* that is used. Log factors follow: on the deadband, on each noise
    that a filter expects, and on a heartbeat that the link has asked for.
    """

    def __init__(self, problem: Problem, controller: Controller, validation: Validation, trainable: Trainable) -> None:
        self.problem, self.controller, self.validation, self.trainable = problem, controller, validation, trainable
        self.size = problem.coords.size
        self.upper = torch.triu_indices(self.size, self.size)
        self.factors_from = self.upper.shape[1] + problem.coords.m * self.size + 3
        self.noises_to = self.factors_from + trainable.deadband + problem.estimation.filter_settings
        self.dimension = self.noises_to + problem.free_heartbeat
        self.lift, self.W = (
            validation.task.loop_of(controller).lift_module,
            controller.lift_module.mixing[: self.size, : self.size],
        )
        self.A, self.B, self.K = map(torch.from_numpy, (controller.A, controller.B, controller.gain))
        self.input_size = torch.from_numpy(rms(controller.lift_module(problem.samples.now) @ controller.gain.T))

    def search(self, start: dict[str, float], generations: int, schedule: Schedule, report: Report) -> Candidate:
        """The best on the whole validation set. `start` is what validation says of the controller as it is."""
        rng, population = np.random.default_rng([schedule.seed, 4]), schedule.tuning.population
        best_point, history = np.zeros(self.dimension), []
        strategy = CMA(best_point, FIRST_STEP, seed=int(rng.integers(2**31)), population_size=population)
        best = Candidate(self.problem, self.controller, np.eye(len(self.A)), start)
        generations = math.ceil(generations * min(1, USUAL_RUN / self.validation.task.steps))
        for generation in range(1, generations + 1):
            points, some = np.array([strategy.ask() for _ in range(population)]), self.validation.some_trials(RUNS, rng)
            # The best so far runs along, which shows how far these few trials are from all.
            scores = self.score(np.vstack([points, best_point]), some, best.result)[0][:-1]
            strategy.tell(list(zip(points, scores.tolist(), strict=True)))
            if generation % VALIDATE_EVERY == 0 or generation == generations:
                tried = np.vstack([self._with_other_deadbands(strategy.mean), points[scores.argmin()]])
                if (figures := self.score(tried, self.validation.trials)[1]) is not None:
                    chosen = int(figures.score.argmin())  # among the feasible
                    point, result = tried[self._feasible(tried)[0].numpy()][chosen], figures.summary(chosen)
                    if result["score"] < best.result["score"] and (better := self._certified(point, result)):
                        best, best_point = better, point
                    history.append(result["score"])
            report({"gamma_star": best.controller.gamma_star, **best.result})
            if has_stalled(history):
                break
        return best

    def point(self, log_metric: Array, deadband: float, *noises: float, heartbeat: float = 1.0) -> Array:
        """The point that changes only the metric and the factors."""
        point = np.zeros(self.dimension)
        point[: self.upper.shape[1]] = (log_metric - np.diag(np.diag(log_metric)) / 2)[tuple(self.upper.numpy())]
        factors = [deadband] * self.trainable.deadband + list(noises) + [heartbeat] * self.problem.free_heartbeat
        point[self.factors_from :] = np.log(factors) / FACTOR_PACE
        return point

    def score(
        self, points: Array, trials: Trials, known: dict[str, float] | None = None
    ) -> tuple[Tensor, Scores | None]:
        """The score of every point, and what validation says of the feasible ones."""
        feasible, scores = self._feasible(points)
        if not feasible.any():
            return scores, None
        points, here = points[feasible.numpy()], self.validation.task.tensor
        T, A, B, K, share = self._decode(points)
        estimators = self.problem.estimation.estimators(self._noises(points))
        heartbeats = here(self.heartbeats(points))[:, None] if self.problem.free_heartbeat else None
        try:
            A, B, K, gamma, deadband = map(here, (A, B, K, self._gamma(A, B, K, share), self._deadband(K, points)))
            lift = self.lift.mixed(self.lift.mixing @ here(T))
            loop = self.problem.closed_loop(lift, A, B, K, gamma, deadband, None, estimators, heartbeats)
        except (InfeasibleError, SolverError):
            return scores, None
        figures = self.validation.judge(loop, trials, known if feasible[-1] else None)
        scores[feasible] = figures.score.cpu().double() - GAMMA_WEIGHT * gamma.cpu().log()
        return scores, figures

    def _with_other_deadbands(self, point: Array) -> Array:
        factors = self.validation.task.deadband_factors if self.trainable.deadband else [1.0]
        points = np.tile(point, (len(factors), 1))
        points[:, self.factors_from : self.factors_from + 1] += np.log(factors)[:, None] / FACTOR_PACE
        return points

    def _feasible(self, points: Array) -> tuple[Tensor, Tensor]:
        """Which points are, and a score for the others that leads back to them."""
        T, A, B, K, _ = self._decode(points)
        slowest = torch.linalg.eigvals(A + B @ K).abs().amax(1) ** 2 / self.problem.alpha
        condition = torch.linalg.cond(self.W @ T[:, : self.size, : self.size])
        return (slowest < 1 - 1e-6) & (condition < MOST_CONDITION), WORST_RATIO + slowest

    def _decode(self, points: Array) -> tuple[Tensor, ...]:
        """Symmetric T, the model and gain for `z = T z_before`, and the share of γ*."""
        size, count = self.size, len(points)
        metric, gain, scalars = torch.from_numpy(points).tensor_split(
            [self.upper.shape[1], self.upper.shape[1] + len(self.K) * size], 1
        )
        logarithm = torch.diag_embed(scalars[:, :1].expand(count, len(self.A))).clone()
        logarithm[:, :size, :size] = 0
        logarithm[:, self.upper[0], self.upper[1]] = metric
        logarithm = logarithm + logarithm.mT
        T, inverse = torch.linalg.matrix_exp(logarithm), torch.linalg.matrix_exp(-logarithm)
        change = GAIN_PACE * self.input_size[:, None] * gain.view(count, -1, size) @ torch.linalg.inv(self.W).T
        K = torch.cat([self.K[:, :size] + change, self.K[:, size:] * (1 + scalars[:, 1, None, None])], 2)
        return T, T @ self.A @ inverse, T @ self.B, K @ inverse, torch.exp(-torch.relu(scalars[:, 2]))

    def _gamma(self, A: Tensor, B: Tensor, K: Tensor, share: Tensor) -> Tensor:
        """The threshold that runs. Scoring and certifying must agree on it."""
        usable = self.problem.usable_share * ThresholdLayer(self.problem.alpha, "torch")(A, B, K)
        return share * usable.clamp_max(self.trainable.gamma_cap)

    def _deadband(self, K: Tensor, points: Array) -> Tensor:
        """Without a factor, a free one lets the same error into the input as before."""
        if not self.trainable.deadband:
            return K.new_full((len(K),), self.controller.deadband)
        unit, size = torch.from_numpy(self.problem.statistics.input_scale)[:, None], torch.linalg.matrix_norm
        factor = torch.from_numpy(np.exp(FACTOR_PACE * points[:, self.factors_from]))
        return self.controller.deadband * factor * size(self.K / unit) / size(K / unit)

    def _noises(self, points: Array) -> Array:
        return np.exp(FACTOR_PACE * points[:, self.factors_from + self.trainable.deadband : self.noises_to])

    def heartbeats(self, points: Array) -> Array:
        return np.maximum(self.problem.heartbeat * np.exp(FACTOR_PACE * points[:, -1]), 1).round()

    def problem_at(self, point: Array) -> Problem:
        """With that point's filter and heartbeat."""
        problem = replace(self.problem, estimation=self.problem.estimation.retuned(*self._noises(point[None])[0]))
        return replace(problem, heartbeat=int(self.heartbeats(point[None])[0])) if problem.free_heartbeat else problem

    def _certified(self, point: Array, result: dict[str, float]) -> Candidate | None:
        T, A, B, K, share = (part[0] for part in self._decode(point[None]))
        lift = self.controller.lift_module.mixed(self.controller.lift_module.mixing @ T)
        try:
            gamma = self._gamma(A, B, K, share)
            certificate = certify(A.numpy(), B.numpy(), K.numpy(), self.problem.alpha, float(gamma))
        except (InfeasibleError, SolverError):
            return None
        deadband, problem = (
            float(self._deadband(K[None], point[None])),
            self.problem_at(point),
        )
        return Candidate(problem, problem.controller(lift, certificate, deadband), T.numpy(), result)
