"""The yardstick with an observer: whole runs in operation, against the linear design sending on every step."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import Policy
from koetc_learn.dictionaries.base import Map
from koetc_learn.identification.observer import Observer
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.training.operation import Operation, Situation, Trace
from koetc_learn.training.validation import ANY_LOST, HARDLY_SAVED, LARGEST_RATIO, LARGEST_RISK, WELL_SAVED, Scores

RUNS = 36  # for each member
# Every fourth run has no noise. Noise stirs a loop out of its deadband, so only these show the offset that it leaves.
QUIET_EVERY = 4
REST_WEIGHT = 2.0  # the last third of a run counts double, which makes it as long as the time between two events
# The offset that is accepted, in set-point steps: this share of the error ceiling less 1, and at least so much.
# Without noise there is little for a deadband to save, and nothing for an offset to hide in.
OFFSET_SHARE, CLEAN_OFFSET_SHARE, LEAST_OFFSET = 0.175, 0.025, 0.002
# Using up all of the accepted error, or all of the offset, must save this share of the messages. Messages count from
# a floor, a share of the steps, so that a link that is nearly silent already is not made more so at any price.
PRICE, MESSAGE_FLOOR = 0.06, 0.01
LEAST_ROOM = 0.01  # of a ceiling at or below 1, which is then simply a steep price
CEILING_WEIGHT, OFFSET_WEIGHT = 10.0, 3.0  # on the logs of error and offset above what is accepted
USUAL_RUN = 375  # steps. Longer runs get fewer generations of the refinement, to keep training within a minute
DEADBAND_FACTORS = (0.7, 0.85, 1.0, 1.15, 1.35)  # tried at each validation
SMALL_RUN = 1.0  # runs count about equally if their error is above this share of the mean
# Holding an input costs effort before it costs error, so the cost may grow half as much again, on a log scale.
COST_EXPONENT = 2 / 3
# A run is lost if it strays this many times as far as the baseline's, or ends so much further away, and far too.
STRAY, FAR = 3.0, 0.3


class Figures(NamedTuple):
    """One number for each run: (members, candidates, runs)."""

    sent: Tensor  # the share of steps
    error: Tensor  # the mean of y'Qy
    cost: Tensor
    offset: Tensor  # the squared mean error of the tracked outputs at rest, in set-point steps
    peak: Tensor  # of the error, in spreads
    end: Tensor  # its rms at rest


class Trials(NamedTuple):
    situation: Situation
    quiet: Tensor
    baseline: Figures

    def pick(self, runs: Tensor) -> "Trials":
        members = torch.arange(MEMBERS, device=runs.device)[:, None]
        baseline = Figures._make(part[members, 0, runs][:, None] for part in self.baseline)
        return Trials(self.situation.pick(runs), self.quiet[members, 0, runs][:, None], baseline)


class OperationValidation:
    every, generations = 30, 5  # as in `Validation`; the runs are longer here

    def __init__(self, operation: Operation, error_ceiling: float, rng: np.random.Generator) -> None:
        self.environment, self.cost_ceiling = operation, error_ceiling**2
        self._offset = max(
            (CLEAN_OFFSET_SHARE if operation.clean else OFFSET_SHARE) * (error_ceiling - 1), LEAST_OFFSET
        )
        situation = operation.draw(RUNS, rng)
        quiet = (torch.arange(RUNS, device=situation.noise.device) % QUIET_EVERY == 0).expand(MEMBERS, 1, -1)
        situation = situation._replace(noise=situation.noise * ~quiet[:, 0, :, None, None])
        with torch.no_grad():
            baseline = self._figures(operation.baseline(situation))
        self.trials = Trials(situation, quiet, baseline)

    @staticmethod
    def bounded_cost(result: dict[str, float]) -> float:
        """What `cost_ceiling` bounds."""
        return max(result["error"] ** 2, result["cost"] ** COST_EXPONENT)

    def generations_for(self, asked: int) -> int:
        return math.ceil(asked * min(1, USUAL_RUN / self.environment.steps))

    def some_trials(self, hard: Array, count: int, rng: np.random.Generator) -> Trials:
        """`count` for each member: a stretch that has every kind of run, and in place of its end, those in `hard`."""
        runs = (rng.integers(RUNS, size=(MEMBERS, 1)) + np.arange(count - hard.shape[1])) % RUNS
        return self.trials.pick(torch.as_tensor(np.hstack([hard, runs]), device=self.trials.quiet.device))

    def doubts(self, result: dict[str, float], where: str) -> list[str]:
        doubts, saved = [], float(_saved(self.trials.baseline).float().mean())
        if saved < WELL_SAVED:
            doubts.append(
                f"On the {where}, even sending on every step loses {1 - saved:.0%} of the runs, and training says "
                "nothing about those. Check the fit, alpha and input_limits."
            )
        if result["lost"]:
            doubts.append(
                f"On the {where}, the controller loses {result['lost']:.0f} of {MEMBERS * RUNS} validation runs that "
                "sending on every step saves. Try a lower objective.error_ceiling, or a heartbeat."
            )
        return doubts

    def best_deadband(
        self, lift: Map, policy: Policy, observer: Observer | None = None
    ) -> tuple[float, dict[str, float]]:
        """The factor on the deadband that scores best, and its figures. Any other change moves that optimum."""
        factors, p = self.environment.tensor(DEADBAND_FACTORS), policy.K.shape[-1]
        same = self.environment.tensor(np.eye(p)).expand(len(factors), p, p)
        figures = self.judge(lift, replace(policy, deadband=policy.deadband * factors), bases=same, observer=observer)
        best = int(figures.score.argmin())
        return DEADBAND_FACTORS[best], figures.summary(best)

    def judge_controller(self, controller: Controller) -> dict[str, float]:
        assert controller.observer is not None
        return self.judge(
            *self.environment.parts(controller), observer=controller.observer.converted(self.environment.tensor)
        ).summary()

    @torch.inference_mode()
    def judge(
        self,
        lift: Map,
        policy: Policy,
        *,
        bases: Tensor | None = None,
        trials: Trials | None = None,
        observer: Observer | None = None,
    ) -> Scores:
        """Judge one design, or a batch of candidates whose lifts are `lift(x) @ bases[i]`."""
        situation, quiet, baseline = trials or self.trials
        policy = replace(policy, gamma=policy.gamma.reshape(-1, 1), deadband=policy.deadband.reshape(-1, 1))
        ours = self._figures(self.environment.run(lift, policy, situation, bases, observer))
        saved = _saved(baseline)
        saved = saved | (saved.float().mean() < HARDLY_SAVED)

        def mean(values: Tensor, runs: Tensor) -> Tensor:
            return (torch.where(saved & runs, values, 0).sum((0, 2)) / (saved & runs).sum().clamp_min(1)).nan_to_num(
                LARGEST_RATIO, LARGEST_RATIO
            ) + 1e-30

        sent = mean(ours.sent, ~quiet)

        def ratio(values: Tensor, base: Tensor) -> Tensor:
            """A few runs with large errors, as in a direction that is hard to reach, must not drown the others."""
            weight = 1 / (base + SMALL_RUN * mean(base, ~quiet))
            return mean(weight * values, ~quiet) / mean(weight * base, ~quiet)

        error, cost = ratio(ours.error, baseline.error), ratio(ours.cost, baseline.cost)
        offset = mean(ours.offset, quiet)
        risk = torch.maximum(ours.peak / (STRAY * baseline.peak + FAR), ours.end / (STRAY * baseline.end + FAR))
        risk = torch.where(saved, risk.log().nan_to_num(LARGEST_RISK, LARGEST_RISK, -LARGEST_RISK), -LARGEST_RISK)
        lost = (risk > 0).sum((0, 2)).to(sent.dtype)

        worse, added = (
            torch.maximum(error, cost**COST_EXPONENT),
            (offset - mean(baseline.offset, quiet)).relu() / self._offset**2,
        )
        used = (error - 1) / max(self.cost_ceiling - 1, LEAST_ROOM) + added.clamp_max(1)
        score = (sent + MESSAGE_FLOOR).log() + PRICE * used
        score = (
            score + (CEILING_WEIGHT * (worse / self.cost_ceiling).log().relu() + OFFSET_WEIGHT * added.log().relu()) / 2
        )
        score = score + ANY_LOST * ((lost > 0) + lost / risk[:, 0].numel())
        return Scores(score, sent, cost, lost, risk, {"error": error.sqrt(), "offset": offset.sqrt()})

    def _figures(self, trace: Trace) -> Figures:
        operation, rest = self.environment, len(trace.sent) // 3
        weights = trace.sent.new_ones(len(trace.sent))
        weights[-rest:] = REST_WEIGHT
        sent, error, effort = (
            torch.tensordot(weights / weights.sum(), values, 1)
            for values in (trace.sent, *operation.stage_costs(trace))
        )
        tracked = list(operation.observer.tracked)
        offset = (trace.error[-rest:].mean(0)[..., tracked] / operation.tensor(operation.sizes.step)).square()
        distance = (trace.error / operation.spread).square().sum(-1)
        return Figures(
            sent,
            error,
            error + effort,
            offset.sum(-1) / max(len(tracked), 1),
            distance.amax(0).sqrt(),
            distance[-rest:].mean(0).sqrt(),
        )


def _saved(baseline: Figures) -> Tensor:
    """A run that the baseline loses says nothing about the price of a saving."""
    return baseline.end < 1
