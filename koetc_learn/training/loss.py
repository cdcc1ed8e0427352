"""The training loss, on short differentiable rollouts."""

import math

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import Policy
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.training.arena import Arena
from koetc_learn.training.learner import Design
from koetc_learn.training.objective import Objective

FRESH, LATE = 32, 16  # runs per member in each step


class Loss:
    """Rolls out a quarter of the horizon from fresh starts, and from where earlier rollouts ended.

    The cost arises in the transient and most transmissions in the long tail, so this sees both at a
    quarter of the price.
    """

    def __init__(self, arena: Arena, linear: Controller, starts: Array, objective: Objective) -> None:
        self.arena, self.objective, self._alpha = arena, objective, linear.alpha
        self.steps = min(max(arena.horizon // 4, 16), 32)
        start = arena.tensor(starts)
        noise = arena.draw_noise(self.steps, len(starts), np.random.default_rng(0))
        with torch.no_grad():
            rollout = arena.run(*arena.parts(linear), start, self.steps, noise)
        baseline = arena.outcome(rollout)
        # Where the baseline itself runs away, the surrogate is of no use and its gradients explode.
        kept = baseline.reach <= max(2.0, float(baseline.reach.median()))
        self._starts, self._cost, self._reach, self._kept = (
            part.unflatten(0, (MEMBERS, -1)) for part in (start, baseline.cost, baseline.reach.clamp_min(1), kept)
        )
        self.first_late = (rollout.windows[-1] * kept[:, None]).unflatten(0, (MEMBERS, -1))[:, :LATE]
        at_rest = arena.cost_to_go(torch.diag(arena.frame.at_rest(arena.noise))).sum()
        self._floor = 30 * at_rest + 1e-6 * arena.cost_to_go(start).mean()

    def terms(self, design: Design, late: Tensor, rng: np.random.Generator) -> tuple[dict[str, Tensor], Tensor]:
        """The unweighted terms, and the late starts for the next step."""
        arena = self.arena
        chosen = torch.as_tensor(rng.integers(self._starts.shape[1], size=FRESH), device=late.device)
        kept = self._kept[:, chosen]
        start = torch.cat([self._starts[:, chosen] * kept[..., None], late], 1).flatten(0, 1)
        rollout = arena.run(
            design.lift, design.policy, start, self.steps, arena.draw_noise(self.steps, len(start), rng)
        )
        cost, sent, _, reach = (part.view(MEMBERS, -1) for part in arena.outcome(rollout))

        share, rate = self.steps / arena.horizon, (sent - 1) / (self.steps - 1)
        before, after = (
            arena.cost_to_go(start) + self._floor,
            arena.cost_to_go(rollout.windows[-1]) + self._floor,
        )
        terms = {
            "gamma": -design.policy.gamma.log(),
            "cost": (
                (cost[:, :FRESH].sum() + self._floor) / ((self._cost[:, chosen] * kept).sum() + self._floor)
            ).log(),
            "transmissions": (
                share * rate[:, :FRESH].mean() + (1 - share) * rate[:, FRESH:].mean() + 1 / arena.horizon
            ).log(),
            "residual": (design.residual + 1e-4).log(),
            "decay": torch.relu((after / before).log() - self.steps * math.log(self._alpha)).mean(),
            "coverage": torch.relu(reach[:, :FRESH] / self._reach[:, chosen] - 1).mean(),
        }
        end = (rollout.windows[-1].detach().view(MEMBERS, FRESH + LATE, -1) * (reach < 2)[..., None]).nan_to_num(
            0, 0, 0
        )
        return terms, torch.cat([end[:, : LATE // 2], end[:, FRESH : FRESH + LATE // 2]], 1)


def weighted_sum(
    terms: dict[str, Tensor], objective: Objective, policy: Policy, cost_excess: Tensor, caution: float
) -> Tensor:
    """`cost_excess` is a running mean of the cost term less its ceiling. `caution` grows when validation loses runs."""
    weights = {name: getattr(objective, name) for name in terms}
    for rule in (policy.hold, policy.trigger):
        for name in set(rule.loss_weights) & set(terms):
            weights[name] *= rule.loss_weights[name]
    weights["transmissions"] /= math.sqrt(caution)
    for name in {"decay", "coverage"} & set(terms):
        weights[name] *= caution
    weights["cost"] = weights["cost"] * (1 + 5 * torch.sigmoid(cost_excess / 0.02))
    return torch.stack([weights[name] * term for name, term in terms.items()]).sum()
