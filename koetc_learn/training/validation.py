"""The yardstick of training: whole runs with the hard trigger, against the linear baseline."""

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
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.training.environment import Environment, Outcome
from koetc_learn.training.objective import Objective
from koetc_learn.training.region_term import LEAST_SHARE, RegionTerm
from koetc_learn.training.schedule import Schedule
from koetc_learn.training.weights import COST_SHARE

MOST_STRESSED = 0.95  # the stress must not push γ to 1, where the trigger changes in kind

# A run is lost if it ends beyond all of these: a share of its start, a factor on the baseline's end, and a factor on
# the noise. Or if it strays so many times further than the baseline does, or than the data.
HOME, BASELINE_MARGIN, NOISE_MARGIN, REACH_MARGIN = 0.05, 1.5, 6, 1.3
LONGER = 1.5  # than the runs of the loss, so that one that is slow can be told from one that has stalled
USUAL_REST = 0.9  # under noise, the quantile of the baseline's ends that any run may rest at
REACH_STEEPNESS = 3  # straying by a factor weighs like ending away by its cube
# If the baseline saves fewer runs than the first share, the user is told. Below the second, all runs count after all.
WELL_SAVED, HARDLY_SAVED = 0.9, 0.1

# The score is log(messages) + COST_SHARE log(cost), plus these penalties.
CEILING_WEIGHT = 10.0  # on the logs of cost and of settling time above their ceilings
BASELINE_WEIGHT = 20.0  # on the logs of cost and of messages above the baseline's: neither may buy the other
ANY_LOST, SHARE_LOST = 3.0, 10.0  # one lost run outweighs any saving, and more are worse still
CLOSE_CALL = 0.4  # a run that comes this near to being lost, on a log scale, begins to count
RESTING_WEIGHT = 5.0  # under noise, on the log of how much further away than the baseline it rests
LARGEST_RISK, LARGEST_RATIO = 10.0, 1e9  # stand in for NaN and infinity


class Trials(NamedTuple):
    """Starts and the baseline's results from them. The first two axes are (members, runs)."""

    start: Tensor
    stress: Tensor
    counted: Tensor  # 1 where the run counts towards cost and transmissions
    cost: Tensor
    sent: Tensor
    messages: Tensor
    settling: Tensor
    resting: Tensor
    allowed_distance: Tensor
    allowed_reach: Tensor
    noise: Tensor | None  # (members, runs, steps + 1, n)

    def pick(self, runs: Tensor) -> "Trials":
        """The trials with indices `runs` (members, count)."""
        members = torch.arange(MEMBERS, device=runs.device)[:, None]
        return Trials._make(None if part is None else part[members, runs] for part in self)


class Scores(NamedTuple):
    """One entry per candidate. The figures are ratios to the baseline; a lower score is better."""

    score: Tensor
    sent: Tensor
    cost: Tensor
    lost: Tensor  # runs that end near the operating point, or stay near the data, only under the baseline
    risk: Tensor  # (members, candidates, runs): above 0 where a run is lost
    more: dict[str, Tensor] | None = None  # further figures for the record

    def summary(self, candidate: int = 0) -> dict[str, float]:
        figures = dict(zip(self._fields, self[:4], strict=False)) | (self.more or {})
        return dict(zip(figures, torch.stack(list(figures.values()))[:, candidate].tolist(), strict=True))


def batched(lift: Map, bases: Tensor | None = None) -> Map:
    """For windows (members, candidates, runs, d), where candidate i has the lift `lift(x) @ bases[i]`."""

    def lifted(windows: Tensor) -> Tensor:
        z = lift(windows.flatten(0, -2)).view(*windows.shape[:-1], -1)
        return z if bases is None else z @ bases

    return lifted


class Validation:
    # Gradient steps, and generations of the refinement, from one validation to the next. One costs several steps.
    every, generations = 10, 2

    def __init__(
        self,
        environment: Environment,
        linear: Controller,
        starts: Array,
        objective: Objective,
        schedule: Schedule,
        region: RegionTerm | None = None,
    ) -> None:
        self.region, self.region_weight = region, objective.region
        self.environment, self.steps = environment, int(LONGER * environment.horizon)
        self.cost_ceiling, self.settling_ceiling = objective.cost_ceiling, objective.settling_ceiling
        start = environment.tensor(starts)
        noise = environment.draw_noise(self.steps, len(starts), np.random.default_rng([schedule.seed, 2]))
        with torch.no_grad():
            baseline = environment.outcome(environment.run(*environment.parts(linear), start, self.steps, noise))
        rest = NOISE_MARGIN * environment.distance(environment.coords.at_rest(environment.noise))
        # A loop with a deadband rests some way off, however close it started.
        near = torch.maximum(rest, HOME * environment.noisy * environment.distance(start).mean())
        # A start that the baseline loses says nothing about the price of a saving.
        saved = baseline.distance <= torch.maximum(environment.distance(start), near)
        self.baseline_saves = float(saved.float().mean())
        saved = saved | (self.baseline_saves < HARDLY_SAVED)
        if environment.noisy:
            rest = torch.maximum(rest, BASELINE_MARGIN * baseline.distance[saved].quantile(USUAL_REST))
        stress = environment.tensor(np.resize([1.0, schedule.tuning.stress], len(starts)))
        counted = saved & (torch.arange(len(starts), device=start.device) % 2 == 0)
        allowed = torch.maximum(HOME * environment.distance(start), BASELINE_MARGIN * baseline.distance).maximum(
            rest + 1e-12
        )
        trials = Trials(
            start, stress, counted.to(start.dtype), baseline.cost, baseline.sent,
            baseline.messages, baseline.settling, environment.allowed_rest(baseline),
            torch.where(saved, allowed, math.inf),
            torch.where(saved, REACH_MARGIN * baseline.reach.clamp_min(1), math.inf),
            None if noise is None else noise.transpose(0, 1),
        )  # fmt: skip
        self.trials = Trials._make(None if part is None else part.unflatten(0, (MEMBERS, -1)) for part in trials)

    @staticmethod
    def bounded_cost(result: dict[str, float]) -> float:
        """What `cost_ceiling` bounds."""
        return result["cost"]

    def generations_for(self, asked: int) -> int:
        return asked if self.region is None else 0  # a search for fewer messages would trade the region away

    def some_trials(self, hard: Array, count: int, rng: np.random.Generator) -> Trials:
        """`count` for each member: those with the indices `hard`, and others without stress."""
        plain = 2 * rng.integers(self.trials.start.shape[1] // 2, size=(MEMBERS, count - hard.shape[1]))
        return self.trials.pick(torch.as_tensor(np.hstack([hard, plain]), device=self.trials.start.device))

    def doubts(self, result: dict[str, float], where: str) -> list[str]:
        doubts = []
        if self.baseline_saves < WELL_SAVED:
            doubts.append(
                f"On the {where}, the linear baseline loses {1 - self.baseline_saves:.0%} of the runs, "
                "and training says nothing about those starts. Check the fit, alpha and input_limits."
            )
        if result["lost"]:
            doubts.append(
                f"On the {where}, the controller loses {result['lost']:.0f} of {self.trials.cost.numel()} validation "
                "runs that the linear baseline saves. Try the static trigger, a heartbeat or a smaller alpha."
            )
        return doubts

    def judge_controller(self, controller: Controller) -> dict[str, float]:
        lift, policy = self.environment.parts(controller)
        return self.judge(lift, replace(policy, S=self.environment.tensor(controller.lyapunov))).summary()

    @torch.inference_mode()
    def judge(self, lift: Map, policy: Policy, *, bases: Tensor | None = None, trials: Trials | None = None) -> Scores:
        """Judge one design, or a batch of candidates whose lifts are `lift(x) @ bases[i]`."""
        trials, count = trials or self.trials, 1 if bases is None else len(bases)
        gamma = policy.gamma.reshape(-1, 1)
        gamma = torch.maximum(gamma, (gamma * trials.stress[:, None]).clamp_max(MOST_STRESSED))
        stressed = replace(policy, gamma=gamma, deadband=policy.deadband.reshape(-1, 1))
        noise = None if trials.noise is None else trials.noise.permute(2, 0, 1, 3)[:, :, None]
        start = trials.start[:, None].expand(-1, count, -1, -1)
        rollout = self.environment.run(batched(lift, bases), stressed, start, self.steps, noise)
        scores = self._scores(self.environment.outcome(rollout), trials)
        if self.region is None:
            return scores
        shares = torch.stack(self.region.shares(lift, policy))
        return scores._replace(
            score=scores.score - self.region_weight * (shares + LEAST_SHARE).log().sum(),
            more=(scores.more or {}) | {"region": shares[:1], "region_beyond_the_data": shares[1:]},
        )

    def _scores(self, outcome: Outcome, trials: Trials) -> Scores:
        sent, cost, messages, settling, resting = (
            _ratio(getattr(outcome, name), getattr(trials, name), trials)
            for name in ("sent", "cost", "messages", "settling", "resting")
        )
        risk = _risk(outcome, trials)
        lost = (risk > 0).sum((0, 2)).to(cost.dtype)
        for_cost = COST_SHARE * cost.log() + CEILING_WEIGHT * _above(cost, self.cost_ceiling)
        for_worse = BASELINE_WEIGHT * (_above(cost, max(self.cost_ceiling, 1)) + _above(messages, 1))
        for_danger = (
            ANY_LOST * (lost > 0) + SHARE_LOST * lost / trials.cost.numel() + (risk + CLOSE_CALL).relu().mean((0, 2))
        )
        for_pace = CEILING_WEIGHT * _above(settling, self.settling_ceiling)
        # A wider deadband saves messages by resting further away.
        for_resting = RESTING_WEIGHT * self.environment.rests * _above(resting, 1)
        score = messages.log() + for_cost + for_pace + for_worse + for_danger + for_resting
        return Scores(score, sent, cost, lost, risk, {"messages": messages, "settling": settling})


def _ratio(ours: Tensor, baseline: Tensor, trials: Trials) -> Tensor:
    """Of the sums over the runs that count, for each candidate."""
    ratio = ((ours * trials.counted[:, None]).sum((0, 2)) + 1e-30) / ((baseline * trials.counted).sum() + 1e-30)
    return ratio.nan_to_num(LARGEST_RATIO, LARGEST_RATIO)


def _above(ratio: Tensor, ceiling: float) -> Tensor:
    return (ratio.log() - math.log(ceiling)).relu()


def _risk(outcome: Outcome, trials: Trials) -> Tensor:
    """For each run, the log of how far it ends or strays against what is allowed: above 0, it is lost."""
    ending = (outcome.distance / trials.allowed_distance[:, None]).log()
    straying = REACH_STEEPNESS * (outcome.reach / trials.allowed_reach[:, None]).log()
    return torch.maximum(ending, straying).nan_to_num(LARGEST_RISK, LARGEST_RISK, -LARGEST_RISK)
