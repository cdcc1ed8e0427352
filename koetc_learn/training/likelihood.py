"""How likely the recorded inputs and decisions of exploring runs are, as a differentiable function of the design.

A gradient through an event-triggered loop with its events held fixed grows without bound on an unstable plant, and
misses the effect of an event that moves. The likelihood ratio has neither fault: it needs no derivative of the plant.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from koetc_learn.control.holds.zero_order import ZeroOrderHold
from koetc_learn.control.policy import Policy
from koetc_learn.control.triggers.base import Instant
from koetc_learn.training.rollout import Exploration, Rollout


class Likelihood(NamedTuple):
    """Each is (steps, runs)."""

    log_probability: Tensor  # up to a constant
    closeness: Tensor  # log(error / threshold), or 0 where a message is due anyway


def likelihood(policy: Policy, z: Tensor, rollout: Rollout, exploration: Exploration) -> Likelihood:
    """`z` (steps, runs, p) is the lift of what was measured, with gradients."""
    sent = torch.cat([torch.ones_like(rollout.sent[:1]), rollout.sent]) > 0
    steps = torch.arange(len(sent), device=z.device)[:, None]
    last_message = (sent * steps).cummax(0).values
    silence = (steps - _delayed(last_message)).to(z.dtype)
    held = _held(policy, z, sent, rollout.inputs, last_message)

    error, threshold = _compared(policy, z, held, sent, silence)
    tiny = torch.finfo(z.dtype).tiny ** 0.5
    free = (silence > 0) & (silence < (policy.heartbeat or len(sent)))
    closeness = (error.clamp_min(tiny).log() - threshold.clamp_min(tiny).log()) * free
    explored = exploration.temperature > 0
    decisions = explored * logsigmoid(
        torch.where(sent, closeness, -closeness) / exploration.temperature.where(explored, 1)
    )

    mean = policy.input(torch.where(sent[..., None], z, held))
    if policy.hold.anchored:
        # A hold that runs the model follows the state. Through its long predictions the gradient would be mostly noise.
        fresh = policy.input(z)
        mean = fresh + (mean - fresh).detach()
    dither = (rollout.inputs - mean) / exploration.spread(rollout.measured[:-1]).clamp_min(tiny)
    return Likelihood(decisions - dither.square().sum(-1) / 2, closeness)


def _delayed(values: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(values[:1]), values[:-1]])


def _held(policy: Policy, z: Tensor, sent: Tensor, inputs: Tensor, last_message: Tensor) -> Tensor:
    """What the controller side believed at each step, before the decision."""
    if type(policy.hold) is ZeroOrderHold:  # needs no loop
        return _delayed(z.gather(0, last_message[..., None].expand_as(z)))
    held = [policy.first_memory(torch.zeros_like(z[0, :, 0])).held]
    for signal, decision, u in zip(z[:-1], sent, inputs, strict=False):
        held.append(
            policy.carry(decision, torch.where(decision[:, None], signal, held[-1][:, : policy.p]), u, held[-1])
        )
    return torch.stack(held)[..., : policy.p]


def _compared(policy: Policy, z: Tensor, held: Tensor, sent: Tensor, silence: Tensor) -> tuple[Tensor, Tensor]:
    """The trigger's error and threshold at each step."""
    trigger = policy.trigger

    def compare(now: Instant) -> list[Tensor]:
        return [part + 0 * now.silence for part in trigger.compare(now)]  # either may be a plain number

    if not trigger.state_size:
        error, threshold = compare(Instant(policy, z, held, z[..., :0], silence))
        return error, threshold
    state, pairs = z.new_zeros(z.shape[1], trigger.state_size), []
    for signal, believed, decision, since in zip(z, held, sent.to(z.dtype), silence, strict=True):
        now = Instant(policy, signal, believed, state, since)
        pairs.append(compare(now))
        state = trigger.update(now, decision, *pairs[-1])
    errors, thresholds = zip(*pairs, strict=True)
    return torch.stack(errors), torch.stack(thresholds)
