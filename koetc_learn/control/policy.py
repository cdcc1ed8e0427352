"""The trigger and the hold. Training, simulator, runtime and export all call this one piece.

It is written in the operators that NumPy arrays and torch tensors share, for any batch shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from koetc_learn.data.frame import join

HOLDS = ("zoh", "predictive")
TRIGGERS = ("static", "dynamic")
NUMBERS = ("A", "B", "K", "alpha", "gamma", "deadband", "limits", "holding_error")


class Memory(NamedTuple):
    """What the sensor side remembers. All zeros at the start."""

    held: Any  # the signal that the controller side believes in
    bank: Any  # η, the dynamic trigger's saved slack
    silence: Any  # steps since the last transmission; 0 before the first


class Decision(NamedTuple):
    sent: Any
    u: Any
    memory: Memory
    error: Any  # |e|^2 before the decision
    budget: Any  # what the trigger compared it with


@dataclass(frozen=True, eq=False)
class Policy:
    """Acts on lifted states z and returns inputs as deviations from the operating input.

    When outputs are tracked, z is followed by the input `us` that holds the target, and `u = us + K z`.
    """

    A: Any
    B: Any
    K: Any
    alpha: Any
    gamma: Any
    deadband: Any
    limits: Any  # None, or the rows (low, high)
    hold: str
    trigger: str
    heartbeat: int | None = None
    holding_error: Any = None  # with tracking: see `holding_error`

    @property
    def width(self) -> int:
        """Of the signal."""
        return self.K.shape[-1] + (0 if self.holding_error is None else self.K.shape[-2])

    def with_gain(self, K: Any) -> "Policy":
        return replace(self, K=K, holding_error=None if self.holding_error is None else holding_error(K))

    def converted(self, convert: Callable[[Any], Any]) -> "Policy":
        """The same policy with its numbers passed through `convert`, to tensors for example."""
        numbers = {name: getattr(self, name) for name in NUMBERS}
        return replace(self, **{name: convert(value) for name, value in numbers.items() if value is not None})

    def periodic(self, period: int) -> "Policy":
        """Time-triggered: only the heartbeat transmits."""
        return replace(self, deadband=np.inf, trigger="static", heartbeat=period)

    def compare(self, z: Any, held: Any, bank: Any) -> tuple[Any, Any]:
        """The squared error, and the budget that it must not exceed."""
        e = held - z
        if self.holding_error is not None:
            e, z = e @ self.holding_error, z[..., : self.K.shape[-1]]
        budget = self.gamma**2 * (z * z).sum(-1) + self.deadband**2
        return (e * e).sum(-1), budget + self.alpha * bank if self.trigger == "dynamic" else budget

    def fires(self, error: Any, budget: Any, silence: Any) -> Any:
        sent = (error > budget) | (silence == 0)
        return sent if self.heartbeat is None else sent | (silence >= self.heartbeat)

    def count(self, sent: Any, silence: Any) -> Any:
        """The next step's silence."""
        return select(sent, 0 * silence, silence) + 1

    def settle(self, sent: Any, bank: Any, error: Any, budget: Any) -> Any:
        """The next η. A transmission clears the error, so all of the budget is saved."""
        return select(sent, budget, budget - error) if self.trigger == "dynamic" else bank

    def act(self, sent: Any, z: Any, held: Any) -> tuple[Any, Any]:
        """The input, and the held state for the next step. Both ends of the link run this."""
        held = select(sent[..., None], z, held)
        z, holding = self._parts(held)
        u = self.limited(self.demand(held))
        if self.hold != "predictive":
            return u, held
        if holding is None:
            return u, z @ self.A.mT + u @ self.B.mT
        return u, join([z @ self.A.mT + (u - holding) @ self.B.mT, holding])

    def demand(self, signal: Any) -> Any:
        """The input before the limits."""
        z, holding = self._parts(signal)
        return z @ self.K.mT if holding is None else z @ self.K.mT + holding

    def limited(self, u: Any) -> Any:
        if self.limits is None:
            return u
        return select(u < self.limits[0], self.limits[0], select(u > self.limits[1], self.limits[1], u))

    def _parts(self, signal: Any) -> tuple[Any, Any]:
        p = self.K.shape[-1]
        return (signal, None) if self.holding_error is None else (signal[..., :p], signal[..., p:])

    def step(self, z: Any, memory: Memory) -> Decision:
        held, bank, silence = memory
        error, budget = self.compare(z, held, bank)
        sent = self.fires(error, budget, silence)
        u, held = self.act(sent, z, held)
        memory = Memory(held, self.settle(sent, bank, error, budget), self.count(sent, silence))
        return Decision(sent, u, memory, error, budget)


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
    """In samples. α = 1 asks for no rate, so a long one stands in."""
    return min(-2 / min(math.log(alpha), -1e-12), 1e4)


def select(condition: Any, yes: Any, no: Any) -> Any:
    """`where`. In training the condition is a float, 0 or 1, that carries a gradient."""
    if isinstance(condition, np.bool_):
        return yes if condition else no
    if isinstance(condition, np.ndarray):
        return np.where(condition, yes, no)
    return torch.where(condition, yes, no) if condition.dtype == torch.bool else torch.lerp(no, yes, condition)
