"""The user's own terms of the loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from koetc_learn.designing.rollout import STRETCH, Scenario, roll_out
from koetc_learn.dictionaries.base import Map
from koetc_learn.errors import ArgumentError
from koetc_learn.training.learner import Design
from koetc_learn.training.objective import Objective
from koetc_learn.training.task import Task


class Rollouts(NamedTuple):
    """The short runs of one gradient step, in the user's units, less the operating point or the target."""

    states: Tensor  # (steps, runs, n)
    inputs: Tensor  # (steps, runs, m)
    sent: Tensor  # (steps - 1, runs): 0 or 1, with a gradient. The first step always sends, and is left out


class DesignView(NamedTuple):
    """What a function of `Objective.extra` gets. Everything carries gradients."""

    A: Tensor
    B: Tensor
    gain: Tensor
    gamma_star: Tensor
    lift: Map  # (N, d) -> (N, p), of what the dictionary sees: the state, its window or its estimate
    rollout: Rollouts


def extra_terms(objective: Objective, design: Design, task: Task, scenario: Scenario) -> dict[str, Tensor]:
    """They get runs of their own, which are short and differentiated through."""
    if not objective.extra:
        return {}
    short = scenario._replace(noise=scenario.noise[:, :, : STRETCH + 1])
    trace = roll_out(task.ensemble, design.loops, short, task.problem.link)
    rollouts = Rollouts._make(part.flatten(1, 3) for part in (trace.error[:-1], trace.effort, trace.sent[1:]))
    policy, terms = design.loops.policy, {}
    view = DesignView(policy.A, policy.B, policy.K, design.gamma_star, design.loops.lift, rollouts)
    for name, function in objective.extra.items():
        term = function(view)
        if not torch.is_tensor(term) or term.numel() != 1:
            got = f"shape {tuple(term.shape)}" if torch.is_tensor(term) else repr(term)
            raise ArgumentError(f"The extra term {name!r} must be a tensor with one number; got {got}. Try .mean().")
        terms[name] = term.reshape(()).to(policy.K)
    return terms
