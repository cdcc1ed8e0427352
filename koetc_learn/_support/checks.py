"""Argument checks whose messages say what was expected and what came."""

import importlib
import math
import numbers
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np

from koetc_learn._support.aliases import Array, Given
from koetc_learn.errors import ArgumentError, MissingExtraError


def number(name: str, value: Given, *, positive: bool = False, at_most: float = math.inf) -> float:
    """Return a finite float that is at least zero, or above it when `positive`."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value < 0 or value > at_most or (positive and value == 0):
        upper = "inf)" if at_most == math.inf else f"{at_most:g}]"
        raise ArgumentError(f"{name} must be a number in {'(' if positive else '['}0, {upper}, got {value!r}.")
    return float(value)


def decay_rate(alpha: Given) -> float:
    try:
        return number("alpha", alpha, positive=True, at_most=1)
    except ArgumentError as error:
        raise ArgumentError(f"{error} It is the factor by which V shrinks in each step; try 0.9.") from None


def whole(name: str, value: Given, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or value < minimum:
        raise ArgumentError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def flag(name: str, value: Given) -> bool:
    if not isinstance(value, (bool, np.bool_, int, np.integer)) or value not in (0, 1):
        raise ArgumentError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def choice(name: str, value: Given, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ArgumentError(f"{name} must be one of {', '.join(options)}; got {value!r}.")
    return value


def instance(name: str, value: Given, kind: type, example: str) -> Any:
    if not isinstance(value, kind):
        raise ArgumentError(f"{name} must be an instance of {kind.__name__}, such as {example}; got {value!r}.")
    return value


def array(name: str, value: Given) -> Array:
    """Convert to float64 without copying where possible. Tensors are detached, and what is masked becomes NaN."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = value.numpy() if value.is_complex() else value.double().numpy()
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name} must be a rectangular array of real numbers ({error}).") from None


def vector(name: str, value: Given, size: int, *, infinite: bool = False) -> Array:
    """Return `size` numbers; a single number is repeated."""
    values = array(name, value)
    if values.ndim > 1 or values.size not in (1, size):
        raise ArgumentError(f"{name} must be one number or {size}, got shape {values.shape}.")
    if np.isnan(values).any() or not (infinite or np.isfinite(values).all()):
        raise ArgumentError(f"{name} must be finite, got {values.tolist()}.")
    return np.broadcast_to(values, (size,)).copy()


def schedule(name: str, value: Given, size: int, steps: int | None = None) -> Array:
    """Return `size` finite numbers. With `steps`, return a row for each step, from one row or that many."""
    values = array(name, value)
    if size == 1 and values.ndim < 2:
        values = values.reshape(-1, 1) if values.size != 1 else values.reshape(1)
    if values.shape not in ((size,), (steps, size)):
        shapes = f"({size},)" if steps is None else f"({size},) or ({steps}, {size})"
        raise ArgumentError(f"{name} must have shape {shapes}, got {np.shape(value)}.")
    if not np.isfinite(values).all():
        raise ArgumentError(f"{name} must be finite, and holds NaN or infinity.")
    return values if steps is None else np.broadcast_to(values, (steps, size))


def weight_matrix(name: str, value: Given, size: int, *, definite: bool) -> Array:
    """Expand a scalar, a diagonal or a matrix to a symmetric positive (semi)definite matrix."""
    values = array(name, value)
    matrix = np.diag(vector(name, values, size)) if values.ndim < 2 else values
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise ArgumentError(f"{name} must be finite and of shape ({size}, {size}), got shape {matrix.shape}.")
    # Judged on a unit diagonal, so that the user's units do not matter.
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    unit = matrix / np.outer(scale, scale)
    if not np.allclose(unit, unit.T, atol=1e-8) or np.linalg.eigvalsh(unit)[0] < (1e-12 if definite else -1e-9):
        kind = "definite" if definite else "semidefinite"
        raise ArgumentError(f"{name} must be symmetric and positive {kind}, got {values.tolist()}.")
    return (matrix + matrix.T) / 2


def optional_module(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtraError(
            f"This needs {module}. In your clone of koetc_learn, run: pip install '.[{extra}]'"
        ) from None
