"""The numbers of a controller, as triggers and holds see them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from koetc_learn.control.operators import clipped

LONGEST_TIME_CONSTANT = 1e4  # samples. α = 1 asks for no rate, so this stands in


@dataclass(frozen=True, eq=False)
class Feedback:
    """The lifted model `z+ = A z + B u` and the law `u = K z`, as arrays or tensors, perhaps a batch of them.

    Inputs are deviations from the operating input. A *signal* is z, followed with tracking by the input `us` that
    holds the target; then `u = us + K z`.
    """

    A: Any
    B: Any
    K: Any
    alpha: Any
    gamma: Any
    deadband: Any
    limits: Any  # None, or the rows (low, high)
    holding_error: Any  # None without tracking; see the function of this name
    S: Any  # None unless the trigger uses V
    heartbeat: Any  # None, or the most steps from one message to the next

    @cached_property
    def p(self) -> int:
        return self.K.shape[-1]

    @cached_property
    def width(self) -> int:
        """Of the signal."""
        return self.p + (0 if self.holding_error is None else self.K.shape[-2])

    def parts(self, signal: Any) -> tuple[Any, Any]:
        """z, and us or None."""
        return (signal, None) if self.holding_error is None else (signal[..., : self.p], signal[..., self.p :])

    def input(self, signal: Any) -> Any:
        z, holding = self.parts(signal)
        return self.limited(z @ self.K.mT if holding is None else z @ self.K.mT + holding)

    def limited(self, u: Any) -> Any:
        return u if self.limits is None else clipped(u, *self.limits)

    def predict(self, signal: Any, u: Any) -> Any:
        """The lifted model's next z."""
        z, holding = self.parts(signal)
        return z @ self.A.mT + (u if holding is None else u - holding) @ self.B.mT


def holding_error(K: Any) -> Any:
    """The map (..., p + m, p + m) from a stale `[z, us]` to the error that the certificate bounds.

    A stale `us` changes the input as an error `K⁺ us` in z would. What K cannot produce gets columns of its own.
    """
    if isinstance(K, np.ndarray):
        return holding_error(torch.from_numpy(K)).numpy()
    (m, p), size = K.shape[-2:], torch.linalg.vector_norm(K, dim=-1, keepdim=True) + 1e-150
    unit, eye = K / size, torch.eye(p + m, dtype=K.dtype, device=K.device)
    jitter = 1e3 * torch.finfo(K.dtype).eps
    inverse = torch.linalg.solve_ex(unit @ unit.mT + jitter * eye[:m, :m], unit).result
    through = torch.cat([inverse, eye[:m, :m] - inverse @ unit.mT], -1) / size
    return torch.cat([eye[:p].expand(*K.shape[:-2], -1, -1), through], -2)


def time_constant(alpha: float) -> float:
    """In samples."""
    return min(-2 / min(math.log(alpha), -1e-12), LONGEST_TIME_CONSTANT)
