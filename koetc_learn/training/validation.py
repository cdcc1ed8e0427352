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
from koetc_learn.training.arena import Arena, Outcome

# Every second run has its threshold raised by this factor and counts for failures only. A design that is
# about to stall short of the operating point, silent, fails there first.
STRESS = 1.2
REACH_MARGIN = 1.3
CEILING_WEIGHT = 10.0


class Trials(NamedTuple):
    """Starts and the baseline's results from them. The first two axes are (members, runs)."""

    start: Tensor
    stress: Tensor
    counted: Tensor  # 1 where the run counts towards cost and transmissions
    cost: Tensor
    sent: Tensor
    distance: Tensor
    allowed_distance: Tensor
    allowed_reach: Tensor
    noise: Tensor | None  # (members, runs, steps + 1, n)

    def pick(self, runs: Tensor) -> "Trials":
        """The trials with indices `runs` (members, count)."""
        members = torch.arange(MEMBERS, device=runs.device)[:, None]
        return Trials._make(None if part is None else part[members, runs] for part in self)


class Verdict(NamedTuple):
    """One entry per candidate. Transmissions and cost are ratios to the baseline; a lower score is better."""

    score: Tensor
    sent: Tensor
    cost: Tensor
    lost: Tensor  # runs that the baseline brings home, or keeps near the data, and the candidate does not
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
    every, generations = 10, 2  # gradient steps, and generations of the refinement, from one validation to the next

    def __init__(self, arena: Arena, linear: Controller, starts: Array, cost_ceiling: float, seed: int) -> None:
        self.arena, self.cost_ceiling, self._ceiling = arena, cost_ceiling, math.log(cost_ceiling)
        start = arena.tensor(starts)
        noise = arena.draw_noise(arena.horizon, len(starts), np.random.default_rng([seed, 2]))
        with torch.no_grad():
            baseline = arena.outcome(arena.run(*arena.parts(linear), start, arena.horizon, noise))
        rest = 6 * arena.distance(arena.frame.at_rest(arena.noise))
        # A loop with a deadband rests some way off, however close it started.
        near = torch.maximum(rest, 0.1 * arena.noisy * arena.distance(start).mean())
        # A start that the baseline loses says nothing about the price of a saving.
        saved = baseline.distance <= torch.maximum(arena.distance(start), near)
        self.baseline_saves = float(saved.float().mean())
        saved = saved | (self.baseline_saves < 0.1)
        if arena.noisy:
            rest = torch.maximum(rest, 1.5 * baseline.distance[saved].quantile(0.9))
        stress = arena.tensor(np.resize([1.0, STRESS], len(starts)))
        allowed = torch.maximum(torch.maximum(0.1 * arena.distance(start), 1.5 * baseline.distance), rest + 1e-12)
        trials = Trials(
            start, stress, (saved & (stress == 1)).to(start.dtype), baseline.cost, baseline.sent, baseline.distance,
            torch.where(saved, allowed, math.inf),
            torch.where(saved, REACH_MARGIN * baseline.reach.clamp_min(1), math.inf),
            None if noise is None else noise.transpose(0, 1),
        )  # fmt: skip
        self.trials = Trials._make(None if part is None else part.unflatten(0, (MEMBERS, -1)) for part in trials)

    @staticmethod
    def held_down(result: dict[str, float]) -> float:
        """What `cost_ceiling` bounds."""
        return result["cost"]

    def generations_for(self, asked: int) -> int:
        return asked

    def some_trials(self, hard: Array, count: int, rng: np.random.Generator) -> Trials:
        """`count` for each member: those with the indices `hard`, and others without stress."""
        plain = 2 * rng.integers(self.trials.start.shape[1] // 2, size=(MEMBERS, count - hard.shape[1]))
        return self.trials.pick(torch.as_tensor(np.hstack([hard, plain]), device=self.trials.start.device))

    def doubts(self, result: dict[str, float], where: str) -> list[str]:
        doubts = []
        if self.baseline_saves < 0.9:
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
        return self.judge(*self.arena.parts(controller)).summary()

    @torch.inference_mode()
    def judge(self, lift: Map, policy: Policy, *, bases: Tensor | None = None, trials: Trials | None = None) -> Verdict:
        """Judge one design, or a batch of candidates whose lifts are `lift(x) @ bases[i]`."""
        trials, count = trials or self.trials, 1 if bases is None else len(bases)
        gamma = policy.gamma.reshape(-1, 1)
        # The stress must not push γ to 1, where the trigger changes in kind.
        gamma = torch.maximum(gamma, (gamma * trials.stress[:, None]).clamp_max(0.95))
        policy = replace(policy, gamma=gamma, deadband=policy.deadband.reshape(-1, 1))
        noise = None if trials.noise is None else trials.noise.permute(2, 0, 1, 3)[:, :, None]
        start = trials.start[:, None].expand(-1, count, -1, -1)
        rollout = self.arena.run(batched(lift, bases), policy, start, self.arena.horizon, noise)
        return self._verdict(self.arena.outcome(rollout), trials)

    def _verdict(self, outcome: Outcome, trials: Trials) -> Verdict:
        def ratio(ours: Tensor, baseline: Tensor) -> Tensor:
            total = (ours * trials.counted[:, None]).sum((0, 2))
            return ((total + 1e-30) / ((baseline * trials.counted).sum() + 1e-30)).nan_to_num(1e9, 1e9)

        cost, sent = ratio(outcome.cost, trials.cost), ratio(outcome.sent, trials.sent)
        late = (outcome.distance / trials.allowed_distance[:, None]).log()
        risk = torch.maximum(late, 3 * (outcome.reach / trials.allowed_reach[:, None]).log()).nan_to_num(10, 10, -10)
        lost = (risk > 0).sum((0, 2)).to(cost.dtype)
        # Past the ceiling cost is dear, and past the baseline's own cost dearer still.
        price = cost.log() + CEILING_WEIGHT * (torch.relu(cost.log() - self._ceiling))
        price = price + 2 * CEILING_WEIGHT * torch.relu(cost.log() - max(self._ceiling, 0))
        # Nor may cost be bought with more transmissions than the baseline's.
        price = price + 2 * CEILING_WEIGHT * torch.relu(sent.log())
        danger = 3 * (lost > 0) + 10 * lost / risk[:, 0].numel() + torch.relu(risk + 0.4).mean((0, 2))
        if self.arena.noisy:
            # The deadband follows the metric, and a wider one saves transmissions by resting further away.
            home = 0.03 * self.arena.distance(trials.start)
            resting = ratio(outcome.distance.maximum(home[:, None]), trials.distance.maximum(home))
            danger = danger + 2 * torch.relu(resting.log())
        return Verdict(sent.log() + price + danger, sent, cost, lost, risk)
