"""A last, gradient-free search over the trigger's metric, the gain and the threshold.

The gradient steps see a loop that explores, which blurs where an interval gains a step. CMA-ES sees the loop as it
will run. A change of metric is a similarity transform, so nothing is refitted.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from cmaes import CMA
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.designing.estimation import Estimation
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import InfeasibleError, SolverError
from koetc_learn.identification.observer import Observer
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.synthesis.certificate import certify, lyapunov_matrices
from koetc_learn.synthesis.layers import ThresholdLayer
from koetc_learn.training.operation_validation import DEADBAND_FACTORS, OperationValidation
from koetc_learn.training.schedule import Schedule
from koetc_learn.training.validation import Scores, Validation

RUNS = 12  # per member and candidate
HARD_RUNS = 4  # of them, at most, are starts that validation found hard
HARD = -0.2  # the risk from which a start counts as hard; at 0 it is lost
# The first step of the search. Small steps in many dimensions add up, so beyond this many it shrinks.
FIRST_STEP, USUAL_DIMENSION = 0.2, 8
GAIN_PACE = 0.5  # a unit step changes the input by this share of its usual size, for each state
FULL_GAMMA = 0.15  # up to here the third scalar leaves γ at γ*, so that most of the first generation uses all of it
GAMMA_WEIGHT = 0.05  # a little weight on γ gives the search a slope where the transmissions are flat
MOST_CONDITION = 200.0  # of the metric, so that the state stays recoverable from z
INFEASIBLE = 1e3  # above any real score
FACTOR_PACE = 1.5  # the factors need larger steps than a matrix does in each of its many entries


class Candidate(NamedTuple):
    problem: Problem  # with the controller's observer, if it has one
    controller: Controller
    basis: Array  # its `z = basis @ z` of the checkpoint that it came from
    result: dict[str, float]  # of validation


class Refinement:
    """A point holds a symmetric change of log W, a change of the state gain, and three scalars: the
    features' size, the factor on their gain, and the share of γ* that is used.

    A log factor on a deadband that training chooses follows. With an observer it always does, and then those on the
    two noises that its filter expects.
    """

    def __init__(
        self, problem: Problem, controller: Controller, validation: Validation | OperationValidation, gamma_cap: float
    ) -> None:
        self.problem, self.controller, self.validation, self.gamma_cap = (
            problem,
            controller,
            validation,
            gamma_cap,
        )
        self.size = problem.coords.size
        self.upper = torch.triu_indices(self.size, self.size)
        self.dimension = self.upper.shape[1] + problem.coords.m * self.size + 3
        self.deadband_index = self.dimension
        self.dimension += problem.widens_deadband if problem.estimation is None else 3
        self.lift, self.policy = validation.environment.parts(controller)
        self.A, self.B, self.K = map(torch.from_numpy, (controller.A, controller.B, controller.gain))
        self.W = controller.lift_module.mixing[: self.size, : self.size]
        self.input_size = (
            (controller.lift_module(torch.from_numpy(problem.samples.now)) @ self.K.T).square().mean(0).sqrt()
        )
        self.lifted_noise = controller.lift_module(torch.diag(torch.from_numpy(problem.statistics.window_noise)))

    def search(
        self, start: dict[str, float], generations: int, schedule: Schedule, report: Callable[[dict[str, float]], None]
    ) -> Candidate:
        """The best on the whole validation set. `start` is what validation says of the controller as it is."""
        rng, trials = np.random.default_rng([schedule.seed, 4]), self.validation.trials
        sigma, population = (
            FIRST_STEP * min(1.0, (USUAL_DIMENSION / self.dimension) ** 0.25),
            schedule.tuning.population,
        )
        strategy = CMA(np.zeros(self.dimension), sigma, seed=int(rng.integers(2**31)), population_size=population)
        best = Candidate(self.problem, self.controller, np.eye(len(self.A)), start)
        hard, every = np.zeros((MEMBERS, 0), dtype=int), self.validation.generations
        for generation in range(generations):
            points = np.array([strategy.ask() for _ in range(population)])
            scores, _ = self.score(points, self.validation.some_trials(hard, RUNS, rng))
            strategy.tell(list(zip(points, scores.tolist(), strict=True)))
            # The best of the generation and the mean take turns on the whole validation set.
            if (generation + 1) % every == 0 or generation + 1 == generations:
                point = points[scores.argmin()] if generation % (2 * every) == every - 1 else strategy.mean
                nearby = self._with_other_deadbands(point)
                nearby_scores, figures = self.score(nearby, trials)
                chosen = int(nearby_scores.argmin())  # they share one model, so all of them are feasible or none
                if figures is not None:
                    risk, result = figures.risk[:, chosen], figures.summary(chosen)
                    if risk.max() > HARD:
                        hard = np.hstack([risk.argmax(1, keepdim=True).cpu().numpy(), hard])[:, :HARD_RUNS]
                    if result["score"] < best.result["score"]:
                        best = self._certified(nearby[chosen], result) or best
            report({"gamma_star": best.controller.gamma_star, **best.result})
        return best

    def point(self, log_metric: Array, *factors: float) -> Array:
        """The point that changes only the metric, and the three factors that come with an observer."""
        point = np.zeros(self.dimension)
        point[: self.upper.shape[1]] = (log_metric - np.diag(np.diag(log_metric)) / 2)[tuple(self.upper.numpy())]
        point[-3:] = np.log(factors) / FACTOR_PACE
        return point

    def _with_other_deadbands(self, point: Array) -> Array:
        if not self.problem.tunes_deadband:
            return point[None]
        points = np.tile(point, (len(DEADBAND_FACTORS), 1))
        points[:, self.deadband_index] += np.log(DEADBAND_FACTORS) / FACTOR_PACE
        return points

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
        return T, T @ self.A @ inverse, T @ self.B, K @ inverse, torch.exp(-torch.relu(scalars[:, 2] - FULL_GAMMA))

    def _gamma(self, A: Tensor, B: Tensor, K: Tensor, share: Tensor) -> Tensor:
        """The threshold that runs. Scoring and certifying must agree on it."""
        usable = self.problem.usable_share * ThresholdLayer(self.problem.alpha, "torch")(A, B, K)
        return share * usable.clamp_max(self.gamma_cap)

    def _deadband(self, T: Tensor, K: Tensor, points: Array) -> Tensor:
        deadband, size = torch.full((len(T),), self.controller.deadband, dtype=T.dtype), torch.linalg.matrix_norm
        if self.problem.tunes_deadband:  # at zero, the deadband lets the same error into the input as before
            unit = torch.from_numpy(self.problem.statistics.input_scale)[:, None]
            deadband = deadband * size(self.K / unit) / size(K / unit)
        elif self.problem.widens_deadband:  # or the same noise
            deadband = deadband * (size(self.lifted_noise @ T) / size(self.lifted_noise))
        else:
            return deadband
        return deadband * torch.from_numpy(np.exp(FACTOR_PACE * points[:, self.deadband_index]))

    def _estimation(self, point: Array) -> Estimation:
        assert self.problem.estimation is not None
        return self.problem.estimation.retuned(*np.exp(FACTOR_PACE * point[-2:]))

    def score(self, points: Array, trials: Any) -> tuple[Tensor, Scores | None]:
        T, A, B, K, share = self._decode(points)
        slowest = torch.linalg.eigvals(A + B @ K).abs().amax(1) ** 2 / self.problem.alpha
        feasible = (slowest < 1 - 1e-6) & (torch.linalg.cond(self.W @ T[:, : self.size, : self.size]) < MOST_CONDITION)
        scores = INFEASIBLE + slowest
        if not feasible.any():
            return scores, None
        T, A, B, K, share = (part[feasible] for part in (T, A, B, K, share))
        try:
            gamma = self._gamma(A, B, K, share)
            S = lyapunov_matrices(A, B, K, self.problem.alpha, gamma) if self.problem.trigger.uses_lyapunov else None
        except (InfeasibleError, SolverError):
            return scores, None
        here, deadband = self.validation.environment.tensor, self._deadband(T, K, points[feasible.numpy()])
        policy = replace(
            self.policy.with_gain(here(K)),
            A=here(A),
            B=here(B),
            gamma=here(gamma),
            deadband=here(deadband),
            S=None if S is None else here(S),
        )
        more = {}
        if self.problem.estimation is not None:
            observers = [self._estimation(point).observer for point in points[feasible.numpy()]]
            more["observer"] = Observer.stacked(observers).converted(here)
        figures = self.validation.judge(self.lift, policy, bases=here(T), trials=trials, **more)
        scores[feasible] = figures.score.cpu().double() - GAMMA_WEIGHT * gamma.log()
        return scores, figures

    def _certified(self, point: Array, result: dict[str, float]) -> Candidate | None:
        T, A, B, K, share = (part[0] for part in self._decode(point[None]))
        lift = copy.deepcopy(self.controller.lift_module)
        lift.mixing = lift.mixing @ T
        try:
            gamma = self._gamma(A, B, K, share)
            certificate = certify(A.numpy(), B.numpy(), K.numpy(), self.problem.alpha, float(gamma))
        except (InfeasibleError, SolverError):
            return None
        deadband = float(self._deadband(T[None], K[None], point[None]))
        problem = self.problem.with_estimation(self._estimation(point)) if self.problem.estimation else self.problem
        return Candidate(problem, problem.controller(lift, certificate, deadband), T.numpy(), result)
