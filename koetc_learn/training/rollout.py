"""Differentiable closed-loop rollouts, for any batch shape."""

from typing import NamedTuple

import torch
from torch import Tensor

from koetc_learn.control.policy import Policy
from koetc_learn.data.frame import Frame
from koetc_learn.dictionaries.base import Map
from koetc_learn.identification.surrogate import Dynamics


class Rollout(NamedTuple):
    windows: Tensor  # (steps + 1, ..., d)
    inputs: Tensor  # (steps, ..., m)
    sent: Tensor  # (steps - 1, ...): 0 or 1 forward, a sigmoid backward. Step 0 always sends, and is left out.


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
    held = z = lift(measured)
    bank = silence = torch.zeros_like(z[..., 0])
    tiny = torch.finfo(z.dtype).tiny ** 0.4
    windows, inputs, gates = [start], [], []
    for k in range(steps):
        z = lift(measured) if k else z
        error, budget = policy.compare(z, held, bank)
        sent = gate = policy.fires(error, budget, silence)
        # Without a heartbeat it only matters that the silence is no longer zero.
        silence = policy.count(sent, silence) if policy.heartbeat or not k else silence
        if k and error.requires_grad:
            soft = error / (error + budget + tiny)  # the sigmoid of log(error / budget)
            gate = sent + (soft - soft.detach())
            # Under the predictive hold a transmission resets an error that grows exponentially, and a gradient
            # through that switch drowns the one that improves the model.
            sent = gate if policy.hold == "zoh" else sent
        bank = policy.settle(sent, bank, error, budget)
        u, held = policy.act(sent, z, held)
        x = dynamics(window, u)
        window = frame.shift(window, u, x)
        measured = window if noise is None else frame.shift(measured, u, x + noise[k + 1])
        windows.append(window)
        inputs.append(u)
        gates.append(gate)
    return Rollout(torch.stack(windows), torch.stack(inputs), torch.stack(gates[1:]).to(z.dtype))
