"""Closed-loop rollouts, for any batch shape."""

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
    measured: Tensor  # the windows with their noise


class Exploration(NamedTuple):
    """Random changes to each decision and each input, from which a gradient is estimated."""

    temperature: Tensor  # a message is sent with probability `sigmoid(log(error / threshold) / temperature)`
    logistic: Tensor  # (steps, runs): the draws for that
    dither: Tensor  # (m,): the standard deviation of what is added to the inputs, for a window of size one
    normal: Tensor  # (steps, runs, m): the draws for that
    scale: Tensor  # (d,): of the window

    def spread(self, windows: Tensor) -> Tensor:
        return self.dither * torch.linalg.vector_norm(windows / self.scale, dim=-1, keepdim=True)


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
    exploration: Exploration | None = None,
) -> Rollout:
    """Run from the windows `start`. `noise` (steps + 1, ..., n) is added to what the lift sees."""
    windows, inputs, gates = [start], [], []
    measured = windows if noise is None else [start + coords.at_rest(noise[0])]
    z = lift(measured[0])
    memory, jitter = policy.first_memory(torch.zeros_like(z[..., 0])), None
    factors = None if exploration is None else (exploration.temperature * exploration.logistic).exp()
    for k in range(steps):
        if exploration is not None and factors is not None:
            jitter = factors[k], exploration.normal[k] * exploration.spread(measured[k])
        gate, u, memory, _, _ = policy.step(lift(measured[k]) if k else z, memory, soften if k else None, jitter)
        x = dynamics(windows[k], u)
        windows.append(coords.shift(windows[k], u, x))
        if noise is not None:
            measured.append(coords.shift(measured[k], u, x + noise[k + 1]))
        inputs.append(u)
        gates.append(gate)
    true = torch.stack(windows)
    seen = true if noise is None else torch.stack(measured)
    return Rollout(true, torch.stack(inputs), torch.stack(gates[1:]).to(z.dtype), seen)
