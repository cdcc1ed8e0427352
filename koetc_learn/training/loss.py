"""The training loss, on short differentiable rollouts."""

import math

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import Policy
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.training.environment import Environment
from koetc_learn.training.extra_terms import Rollouts, extra_terms
from koetc_learn.training.learner import Design
from koetc_learn.training.objective import Objective

FRESH, LATE = 32, 16  # runs per member in each step
HORIZON_SHARE, FEWEST_STEPS, MOST_STEPS = 4, 16, 32  # a rollout is a quarter of the horizon, within these bounds
RUNAWAY = 2.0  # times the edge of the data. Beyond it the surrogate is of no use, and its gradients explode
# Costs are compared above a floor: so many times what noise alone causes, plus a share of the starts' own.
NOISE_FLOOR, COST_FLOOR = 30, 1e-6
RESIDUAL_FLOOR = 1e-4  # a relative error of 1 % is as good as the trigger can use
# Above its ceiling, cost weighs so many times more. The weight rises over this width, in the log of the cost.
CEILING_FACTOR, CEILING_WIDTH = 5, 0.02


class Loss:
    """Rolls out a quarter of the horizon from fresh starts, and from where earlier rollouts ended.

    The cost arises in the transient and most transmissions in the long tail, so this sees both at a
    quarter of the price.
    """

    def __init__(self, environment: Environment, linear: Controller, starts: Array, objective: Objective) -> None:
        self.environment, self.objective, self._alpha = environment, objective, linear.alpha
        self.steps = min(max(environment.horizon // HORIZON_SHARE, FEWEST_STEPS), MOST_STEPS)
        start = environment.tensor(starts)
        noise = environment.draw_noise(self.steps, len(starts), np.random.default_rng(0))
        with torch.no_grad():
            rollout = environment.run(*environment.parts(linear), start, self.steps, noise)
        baseline = environment.outcome(rollout)
        kept = baseline.reach <= max(RUNAWAY, float(baseline.reach.median()))
        self._starts, self._cost, self._reach, self._kept = (
            part.unflatten(0, (MEMBERS, -1)) for part in (start, baseline.cost, baseline.reach.clamp_min(1), kept)
        )
        self.first_late = (rollout.windows[-1] * kept[:, None]).unflatten(0, (MEMBERS, -1))[:, :LATE]
        at_rest = environment.cost_to_go(torch.diag(environment.coords.at_rest(environment.noise))).sum()
        self._floor = NOISE_FLOOR * at_rest + COST_FLOOR * environment.cost_to_go(start).mean()

    def terms(self, design: Design, late: Tensor, rng: np.random.Generator) -> tuple[dict[str, Tensor], Tensor]:
        """The unweighted terms, and the late starts for the next step."""
        environment = self.environment
        chosen = torch.as_tensor(rng.integers(self._starts.shape[1], size=FRESH), device=late.device)
        kept = self._kept[:, chosen]
        start = torch.cat([self._starts[:, chosen] * kept[..., None], late], 1).flatten(0, 1)
        rollout = environment.run(
            design.lift, design.policy, start, self.steps, environment.draw_noise(self.steps, len(start), rng)
        )
        cost, sent, _, reach = (part.view(MEMBERS, -1) for part in environment.outcome(rollout))

        share, rate = self.steps / environment.horizon, (sent - 1) / (self.steps - 1)
        before, after = (
            environment.cost_to_go(start) + self._floor,
            environment.cost_to_go(rollout.windows[-1]) + self._floor,
        )
        terms = {
            "gamma": -design.policy.gamma.log(),
            "cost": (
                (cost[:, :FRESH].sum() + self._floor) / ((self._cost[:, chosen] * kept).sum() + self._floor)
            ).log(),
            "transmissions": (
                share * rate[:, :FRESH].mean() + (1 - share) * rate[:, FRESH:].mean() + 1 / environment.horizon
            ).log(),
            "residual": (design.residual + RESIDUAL_FLOOR).log(),
            "decay": torch.relu((after / before).log() - self.steps * math.log(self._alpha)).mean(),
            "coverage": torch.relu(reach[:, :FRESH] / self._reach[:, chosen] - 1).mean(),
        }
        states = rollout.windows[:-1, :, : environment.coords.n]
        terms |= extra_terms(self.objective, design, Rollouts(states, rollout.inputs, rollout.sent))
        end = (rollout.windows[-1].detach().view(MEMBERS, FRESH + LATE, -1) * (reach < RUNAWAY)[..., None]).nan_to_num(
            0, 0, 0
        )
        return terms, torch.cat([end[:, : LATE // 2], end[:, FRESH : FRESH + LATE // 2]], 1)


def weighted_sum(
    terms: dict[str, Tensor], objective: Objective, policy: Policy, cost_excess: Tensor, safety_weight: float
) -> Tensor:
    """`cost_excess` is a running mean of the cost term less its ceiling. `safety_weight` grows with each rollback."""
    weights = {name: 1.0 if name in objective.extra else getattr(objective, name) for name in terms}
    for rule in (policy.hold, policy.trigger):
        for name in set(rule.loss_weights) & set(terms):
            weights[name] *= rule.loss_weights[name]
    weights["transmissions"] /= math.sqrt(safety_weight)
    for name in {"decay", "coverage"} & set(terms):
        weights[name] *= safety_weight
    weights["cost"] = weights["cost"] * (1 + CEILING_FACTOR * torch.sigmoid(cost_excess / CEILING_WIDTH))
    return torch.stack([weights[name] * term for name, term in terms.items()]).sum()
