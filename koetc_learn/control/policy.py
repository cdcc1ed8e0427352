"""The trigger and the hold. Training, simulator, runtime and export all call this one piece.

It is written in the operators that NumPy arrays and torch tensors share, for any batch shape.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

HOLDS = ("zoh", "predictive")
TRIGGERS = ("static", "dynamic")


class Memory(NamedTuple):
    """What the sensor side remembers. All zeros at the start."""

    held: Any  # the lifted state that the controller side believes in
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
    """Acts on lifted states z and returns inputs as deviations from the operating input."""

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

    def converted(self, convert: Callable[[Any], Any]) -> "Policy":
        """The same policy with its numbers passed through `convert`, to tensors for example."""
        numbers = {name: getattr(self, name) for name in ("A", "B", "K", "alpha", "gamma", "deadband", "limits")}
        return replace(self, **{name: convert(value) for name, value in numbers.items() if value is not None})

    def periodic(self, period: int) -> "Policy":
        """Time-triggered: only the heartbeat transmits."""
        return replace(self, deadband=np.inf, trigger="static", heartbeat=period)

    def compare(self, z: Any, held: Any, bank: Any) -> tuple[Any, Any]:
        """The squared error, and the budget that it must not exceed."""
        e = held - z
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
        u = held @ self.K.mT
        if self.limits is not None:
            u = select(u < self.limits[0], self.limits[0], select(u > self.limits[1], self.limits[1], u))
        return u, held @ self.A.mT + u @ self.B.mT if self.hold == "predictive" else held

    def step(self, z: Any, memory: Memory) -> Decision:
        held, bank, silence = memory
        error, budget = self.compare(z, held, bank)
        sent = self.fires(error, budget, silence)
        u, held = self.act(sent, z, held)
        memory = Memory(held, self.settle(sent, bank, error, budget), self.count(sent, silence))
        return Decision(sent, u, memory, error, budget)


def select(condition: Any, yes: Any, no: Any) -> Any:
    """`where`. In training the condition is a float, 0 or 1, that carries a gradient."""
    if isinstance(condition, np.bool_):
        return yes if condition else no
    if isinstance(condition, np.ndarray):
        return np.where(condition, yes, no)
    return torch.where(condition, yes, no) if condition.dtype == torch.bool else torch.lerp(no, yes, condition)
