"""How the terms of either loss add up."""

import math

import torch
from torch import Tensor

from koetc_learn.control.policy import Policy
from koetc_learn.training.objective import WEIGHED_AS, Objective

RESIDUAL_FLOOR = 1e-4  # a relative error of 1 % is as good as the trigger can use
COST_SHARE = 0.6  # without an observer and below its ceiling, a per cent of cost is worth so much of one of messages
# Above its ceiling, cost weighs so many times more. The weight rises over this width, in the log of the cost.
CEILING_FACTOR, CEILING_WIDTH = 5, 0.02
CEILING_MEMORY = 0.8  # of the running mean that is compared with a ceiling, which one batch alone would make jump


def above_ceiling(excess: Tensor) -> Tensor:
    """From 0 to 1, as the log of a figure passes that of its ceiling."""
    return torch.sigmoid(excess / CEILING_WIDTH)


def weighted_sum(
    terms: dict[str, Tensor], objective: Objective, policy: Policy, cost_excess: Tensor, safety_weight: float
) -> Tensor:
    """`cost_excess` is a running mean of the cost term less its ceiling. `safety_weight` grows with each rollback."""
    weights = {
        name: 1.0 if name in objective.extra else getattr(objective, WEIGHED_AS.get(name, name)) for name in terms
    }
    for rule in (policy.hold, policy.trigger):
        for name in set(rule.loss_weights) & set(terms):
            weights[name] *= rule.loss_weights[name]
    weights["transmissions"] /= math.sqrt(safety_weight)
    for name in {"decay", "coverage"} & set(terms):
        weights[name] *= safety_weight
    weights["cost"] = weights["cost"] * (1 + CEILING_FACTOR * above_ceiling(cost_excess))
    return torch.stack([weights[name] * term for name, term in terms.items()]).sum()
