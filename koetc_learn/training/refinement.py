"""A last, gradient-free search over the trigger's metric, the gain and the threshold.

Transmissions are whole numbers, and the sigmoid's gradient cannot tell when an interval is about to gain a
step. CMA-ES on the hard loop can. A change of metric is a similarity transform, so nothing is refitted.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from cmaes import CMA
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import InfeasibleError, SolverError
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.synthesis.certificate import certify
from koetc_learn.synthesis.layers import ThresholdLayer
from koetc_learn.training.validation import Trials, Validation, Verdict

POPULATION = 20
RUNS = 12  # per member and candidate, of which up to a third are starts that validation found hard
MOST_CONDITION = 200.0
INFEASIBLE = 1e3


class Refinement:
    """A point holds a symmetric change of log W, a change of the state gain, and three scalars: the
    features' size, the factor on their gain, and the share of γ* that is used."""

    def __init__(self, problem: Problem, controller: Controller, validation: Validation, gamma_cap: float) -> None:
        self.problem, self.controller, self.validation, self.gamma_cap = (
            problem,
            controller,
            validation,
            gamma_cap,
        )
        self.size = problem.frame.size
        self.upper = torch.triu_indices(self.size, self.size)
        self.dimension = self.upper.shape[1] + problem.frame.m * self.size + 3
        self.lift, self.policy = validation.arena.parts(controller)
        self.A, self.B, self.K = map(torch.from_numpy, (controller.A, controller.B, controller.gain))
        self.W = controller.lift_module.mixing[: self.size, : self.size]
        self.input_size = (
            (controller.lift_module(torch.from_numpy(problem.samples.now)) @ self.K.T).square().mean(0).sqrt()
        )
        self.lifted_noise = controller.lift_module(torch.diag(torch.from_numpy(problem.statistics.window_noise)))

    def search(
        self, generations: int, seed: int, report: Callable[[dict[str, float]], None]
    ) -> tuple[Controller, Array]:
        """The best controller on the whole validation set, and the matrix T of its `z = T z_before`."""
        rng, trials = np.random.default_rng([seed, 4]), self.validation.trials
        # Small steps in many dimensions add up.
        sigma = 0.2 * min(1.0, (8 / self.dimension) ** 0.25)
        strategy = CMA(np.zeros(self.dimension), sigma, seed=int(rng.integers(2**31)), population_size=POPULATION)
        best = self.controller, np.eye(len(self.A)), self.validation.judge_controller(self.controller)
        hard = np.zeros((MEMBERS, 0), dtype=int)
        for generation in range(generations):
            points = np.array([strategy.ask() for _ in range(POPULATION)])
            plain = 2 * rng.integers(trials.start.shape[1] // 2, size=(MEMBERS, RUNS - hard.shape[1]))
            runs = torch.as_tensor(np.hstack([hard, plain]), device=trials.start.device)
            scores, _ = self._score(points, trials.pick(runs))
            strategy.tell(list(zip(points, scores.tolist(), strict=True)))
            if generation % 2 or generation + 1 == generations:
                point = points[scores.argmin()] if generation % 4 == 1 else strategy.mean
                _, verdict = self._score(point[None], trials)
                if verdict is not None and verdict.risk.max() > -0.2:
                    hard = np.hstack([verdict.risk.argmax(2).cpu().numpy(), hard])[:, : RUNS // 3]
                if verdict is not None and verdict.summary()["score"] < best[2]["score"]:
                    best = self._certified(point, verdict.summary()) or best
            report({"gamma_star": best[0].gamma_star, **best[2]})
        return best[:2]

    def _decode(self, points: Array) -> tuple[Tensor, ...]:
        """Symmetric T, the model and gain for `z = T z_before`, and the share of γ*."""
        size, count = self.size, len(points)
        metric, gain, scalars = torch.from_numpy(points).split([self.upper.shape[1], len(self.K) * size, 3], 1)
        logarithm = torch.diag_embed(scalars[:, :1].expand(count, len(self.A))).clone()
        logarithm[:, :size, :size] = 0
        logarithm[:, self.upper[0], self.upper[1]] = metric
        logarithm = logarithm + logarithm.mT
        T, inverse = torch.linalg.matrix_exp(logarithm), torch.linalg.matrix_exp(-logarithm)
        change = 0.5 * self.input_size[:, None] * gain.view(count, -1, size) @ torch.linalg.inv(self.W).T
        K = torch.cat([self.K[:, :size] + change, self.K[:, size:] * (1 + scalars[:, 1, None, None])], 2)
        return T, T @ self.A @ inverse, T @ self.B, K @ inverse, torch.exp(-torch.relu(scalars[:, 2] - 0.15))

    def _gamma(self, A: Tensor, B: Tensor, K: Tensor, share: Tensor) -> Tensor:
        """The threshold that runs. Scoring and certifying must agree on it."""
        return share * ThresholdLayer(self.problem.alpha, "torch")(A, B, K).clamp_max(self.gamma_cap)

    def _score(self, points: Array, trials: Trials) -> tuple[Tensor, Verdict | None]:
        T, A, B, K, share = self._decode(points)
        slowest = torch.linalg.eigvals(A + B @ K).abs().amax(1) ** 2 / self.problem.alpha
        feasible = (slowest < 1 - 1e-6) & (torch.linalg.cond(self.W @ T[:, : self.size, : self.size]) < MOST_CONDITION)
        scores = INFEASIBLE + slowest
        if not feasible.any():
            return scores, None
        T, A, B, K, share = (part[feasible] for part in (T, A, B, K, share))
        try:
            gamma = self._gamma(A, B, K, share)
        except (InfeasibleError, SolverError):
            return scores, None
        deadband = torch.full_like(gamma, self.controller.deadband)
        if self.problem.deadband is None and self.controller.deadband:
            deadband *= torch.linalg.matrix_norm(self.lifted_noise @ T) / torch.linalg.matrix_norm(self.lifted_noise)
        here = self.validation.arena.tensor
        policy = replace(self.policy, A=here(A), B=here(B), K=here(K), gamma=here(gamma), deadband=here(deadband))
        verdict = self.validation.judge(self.lift, policy, bases=here(T), trials=trials)
        # A little weight on γ gives the search a slope where the transmissions are flat.
        scores[feasible] = verdict.score.cpu().double() - 0.05 * gamma.log()
        return scores, verdict

    def _certified(self, point: Array, result: dict[str, float]) -> tuple[Controller, Array, dict[str, float]] | None:
        T, A, B, K, share = (part[0] for part in self._decode(point[None]))
        lift = copy.deepcopy(self.controller.lift_module)
        lift.mixing = lift.mixing @ T
        try:
            gamma = self._gamma(A, B, K, share)
            certificate = certify(A.numpy(), B.numpy(), K.numpy(), self.problem.alpha, float(gamma))
        except (InfeasibleError, SolverError):
            return None
        return self.problem.controller(lift, certificate), T.numpy(), result
