"""The few operations that NumPy and torch spell differently. With them, one formula serves arrays and tensors."""

import sys
from dataclasses import fields, replace
from typing import Self

import numpy as np

from koetc_learn._support.aliases import Foreign, Map, Values


class Convertible:
    """A dataclass whose numbers can become arrays, or tensors on any device."""

    def converted(self, convert: Map) -> Self:
        """A copy whose floats, arrays and tensors, and those of its parts, have passed through `convert`."""
        this: Foreign = self
        parts = {field.name: getattr(self, field.name) for field in fields(this) if field.init}
        return replace(this, **{name: converted(part, convert) for name, part in parts.items()})


def converted(value: object, convert: Map) -> Values:
    if isinstance(value, Convertible):
        return value.converted(convert)
    return convert(value) if isinstance(value, (float, np.ndarray)) or is_tensor(value) else value


def is_tensor(x: object) -> bool:
    """Without importing torch, for which reading a log should not wait."""
    return hasattr(x, "requires_grad")


def library(x: Values) -> Foreign:
    """NumPy or torch, whichever `x` belongs to."""
    return sys.modules["torch"] if is_tensor(x) else np


def unchanged(values: Values) -> Values:
    return values


def to_array(values: Values) -> Values:
    """In double precision, and laid out as a file would give it back. A single number becomes a float."""
    if not is_tensor(values):
        return values
    return values.detach().cpu().double().contiguous().numpy() if values.ndim else values.item()


def like(example: Values) -> Map:
    """The conversion to the kind of `example`: an array, or a tensor of its precision on its device."""
    if not is_tensor(example):
        return to_array
    return lambda values: values.to(example) if is_tensor(values) else example.new_tensor(values)


def zeros(shape: tuple[int, ...], example: Values) -> Values:
    return example.new_zeros(shape) if is_tensor(example) else np.zeros(shape)


def join(parts: list[Values]) -> Values:
    """Side by side."""
    return np.concatenate(parts, -1) if isinstance(parts[0], np.ndarray) else library(parts[0]).cat(parts, -1)


def times(rows: Values, matrix: Values, offset: Values = None) -> Values:
    """`rows @ matrix + offset`, for operands with equally many axes. In torch that is one operation."""
    if isinstance(matrix, np.ndarray):
        product = rows.dot(matrix) if matrix.ndim == 2 else rows @ matrix  # on a few numbers, in half the time
        return product if offset is None else product + offset
    if offset is None:
        return rows.bmm(matrix) if matrix.ndim == 3 else rows.mm(matrix)
    return offset.baddbmm(rows, matrix) if matrix.ndim == 3 else offset.addmm(rows, matrix)


def select(condition: Values, yes: Values, no: Values) -> Values:
    """`where`. In training the condition is a float, 0 or 1, that carries a gradient."""
    if isinstance(condition, np.bool_):
        return yes if condition else no
    if isinstance(condition, np.ndarray):
        return np.where(condition, yes, no)
    return no.lerp(yes, condition) if condition.is_floating_point() else library(condition).where(condition, yes, no)


def column(flags: Values) -> Values:
    """To choose between rows by. A single flag stays a scalar, for which `select` is a plain branch."""
    return flags[..., None] if flags.ndim else flags


def both(gate: Values, flag: Values) -> Values:
    """`and`, which keeps the gate's gradient."""
    return gate * flag if is_tensor(gate) and gate.is_floating_point() else gate & flag


def clipped(values: Values, low: Values, high: Values) -> Values:
    if isinstance(values, np.ndarray):
        return np.minimum(np.maximum(values, low), high)  # twice as fast as np.clip on a few numbers
    return values.clamp(low, high)


def as_number(flags: Values, example: Values) -> Values:
    return flags.to(example.dtype) if is_tensor(flags) else flags.astype(example.dtype)


def squared(vectors: Values) -> Values:
    """The squared norm along the last axis."""
    return np.vecdot(vectors, vectors) if isinstance(vectors, np.ndarray) else (vectors * vectors).sum(-1)


def quadratic(vectors: Values, matrix: Values) -> Values:
    """`v' M v` along the last axis."""
    weighted = vectors @ matrix
    return np.vecdot(weighted, vectors) if isinstance(vectors, np.ndarray) else (weighted * vectors).sum(-1)
