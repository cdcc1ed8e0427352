"""The few operations that NumPy and torch spell differently."""

import sys
from typing import Any

import numpy as np


def select(condition: Any, yes: Any, no: Any) -> Any:
    """`where`. In training the condition is a float, 0 or 1, that carries a gradient."""
    if isinstance(condition, np.bool_):
        return yes if condition else no
    if isinstance(condition, np.ndarray):
        return np.where(condition, yes, no)
    torch = library(condition)
    return torch.lerp(no, yes, condition) if condition.is_floating_point() else torch.where(condition, yes, no)


def both(gate: Any, flag: Any) -> Any:
    """`and`, which keeps the gate's gradient."""
    return gate * flag if is_tensor(gate) and gate.is_floating_point() else gate & flag


def clipped(values: Any, low: Any, high: Any) -> Any:
    if isinstance(values, np.ndarray):
        return np.minimum(np.maximum(values, low), high)  # twice as fast as np.clip on a few numbers
    return values.clamp(low, high)


def as_number(sent: Any, like: Any) -> Any:
    return sent.astype(like.dtype) if isinstance(sent, (np.ndarray, np.bool_)) else sent.to(like.dtype)


def squared(vectors: Any) -> Any:
    """The squared norm along the last axis."""
    return (vectors * vectors).sum(-1)


def quadratic(vectors: Any, matrix: Any) -> Any:
    """`v' M v` along the last axis."""
    return ((vectors @ matrix) * vectors).sum(-1)


def join(parts: list[Any]) -> Any:
    """Side by side."""
    return np.concatenate(parts, -1) if isinstance(parts[0], np.ndarray) else library(parts[0]).cat(parts, -1)


def is_tensor(x: object) -> bool:
    """Without importing torch, for which reading a log should not wait."""
    return hasattr(x, "requires_grad")


def library(x: Any) -> Any:
    """NumPy or torch, whichever `x` belongs to."""
    return sys.modules["torch"] if is_tensor(x) else np
