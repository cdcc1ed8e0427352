"""Differentiable closed-loop rollouts, for any batch shape."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from koetc_learn.control.policy import Policy
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries.base import Map
from koetc_learn.identification.surrogate import Dynamics


class Rollout(NamedTuple):
    windows: Tensor  # (steps + 1, ..., d)
    inputs: Tensor  # (steps, ..., m)
    sent: Tensor  # (steps - 1, ...): 0 or 1 forward, a sigmoid backward. Step 0 always sends, and is left out.


def soften(sent: Tensor, error: Tensor, threshold: Any) -> Tensor:
    """A decision that is 0 or 1 forward, and the sigmoid of `log(error / threshold)` backward."""
    if not error.requires_grad:
        return sent
    soft = error / (error + threshold + torch.finfo(error.dtype).tiny ** 0.4)  # the root keeps its square finite
    return sent + (soft - soft.detach())


def roll_out(
    dynamics: Dynamics,
    coords: Coordinates,
    lift: Map,
    policy: Policy,
    start: Tensor,
    steps: int,
    noise: Tensor | None,
) -> Rollout:
    """Run from the windows `start`. `noise` (steps + 1, ..., n) is added to what the lift sees."""
    window = start
    measured = start if noise is None else start + coords.at_rest(noise[0])
    z = lift(measured)
    memory = policy.first_memory(torch.zeros_like(z[..., 0]))
    windows, inputs, gates = [start], [], []
    for k in range(steps):
        gate, u, memory, _, _ = policy.step(lift(measured) if k else z, memory, soften if k else None)
        x = dynamics(window, u)
        window = coords.shift(window, u, x)
        measured = window if noise is None else coords.shift(measured, u, x + noise[k + 1])
        windows.append(window)
        inputs.append(u)
        gates.append(gate)
    return Rollout(torch.stack(windows), torch.stack(inputs), torch.stack(gates[1:]).to(z.dtype))
