"""Differentiable closed-loop rollouts, for any batch shape."""

from typing import NamedTuple

import torch
from torch import Tensor

from koetc_learn.control.policy import Memory, Policy
from koetc_learn.data.frame import Frame
from koetc_learn.dictionaries.base import Map
from koetc_learn.identification.surrogate import Dynamics


class Rollout(NamedTuple):
    windows: Tensor  # (steps + 1, ..., d)
    inputs: Tensor  # (steps, ..., m)
    sent: Tensor  # (steps - 1, ...): 0 or 1 forward, a sigmoid backward. Step 0 always sends, and is left out.


def soft_step(policy: Policy, z: Tensor, memory: Memory, step: int) -> tuple[Tensor, Tensor, Memory]:
    """`Policy.step` with a decision that is 0 or 1 forward and a sigmoid backward. Returns it, u and the memory."""
    held, bank, silence = memory
    error, budget = policy.compare(z, held, bank)
    sent = gate = policy.fires(error, budget, silence)
    # Without a heartbeat it only matters that the silence is no longer zero.
    silence = policy.count(sent, silence) if policy.heartbeat or not step else silence
    if step and error.requires_grad:
        soft = error / (error + budget + torch.finfo(z.dtype).tiny ** 0.4)  # the sigmoid of log(error / budget)
        gate = sent + (soft - soft.detach())
        # Under the predictive hold a transmission resets an error that grows exponentially, and a gradient
        # through that switch drowns the one that improves the model.
        sent = gate if policy.hold == "zoh" else sent
    u, held = policy.act(sent, z, held)
    return gate, u, Memory(held, policy.settle(sent, bank, error, budget), silence)


def roll_out(
    dynamics: Dynamics,
    frame: Frame,
    lift: Map,
    policy: Policy,
    start: Tensor,
    steps: int,
    noise: Tensor | None,
) -> Rollout:
    """Run from the windows `start`. `noise` (steps + 1, ..., n) is added to what the lift sees."""
    window = start
    measured = start if noise is None else start + frame.at_rest(noise[0])
    z = lift(measured)
    memory = Memory(z, *[torch.zeros_like(z[..., 0])] * 2)
    windows, inputs, gates = [start], [], []
    for k in range(steps):
        gate, u, memory = soft_step(policy, lift(measured) if k else z, memory, k)
        x = dynamics(window, u)
        window = frame.shift(window, u, x)
        measured = window if noise is None else frame.shift(measured, u, x + noise[k + 1])
        windows.append(window)
        inputs.append(u)
        gates.append(gate)
    return Rollout(torch.stack(windows), torch.stack(inputs), torch.stack(gates[1:]).to(z.dtype))
