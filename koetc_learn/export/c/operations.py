"""The operations that exported code is made of, each in C and in NumPy, under torch's name for it."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Binding(IntEnum):
    """C's precedence, tightest first."""

    ATOM = 0
    UNARY = 1
    PRODUCT = 2
    SUM = 3
    COMPARISON = 4
    LOGIC = 5
    CHOICE = 6


class Operation(NamedTuple):
    c: str  # {0}, {1}, ... are the operands, and {f} ends the name of a function of libm
    evaluate: Callable[..., Any]
    binding: Binding = Binding.ATOM
    conditions: int = 0  # how many of the first operands are truth values
    is_condition: bool = False

    @property
    def operands(self) -> int:
        return sum(f"{{{index}}}" in self.c for index in range(3))


def _libm(name: str, evaluate: Callable[..., Any], operands: int = 1) -> Operation:
    return Operation(f"{name}{{f}}({', '.join(f'{{{index}}}' for index in range(operands))})", evaluate)


def _comparison(sign: str, evaluate: Callable[..., Any]) -> Operation:
    return Operation(f"{{0}} {sign} {{1}}", evaluate, Binding.COMPARISON, is_condition=True)


_SAME_NAME = (
    "sqrt", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh",
    "asin", "acos", "atan", "asinh", "acosh", "atanh", "floor", "ceil", "trunc",
)  # fmt: skip
ELEMENTWISE = {
    "add": Operation("{0} + {1}", np.add, Binding.SUM),
    "sub": Operation("{0} - {1}", np.subtract, Binding.SUM),
    "mul": Operation("{0} * {1}", np.multiply, Binding.PRODUCT),
    "div": Operation("{0} / {1}", np.divide, Binding.PRODUCT),
    "neg": Operation("-{0}", np.negative, Binding.UNARY),
    **{name: _libm(name, getattr(np, name)) for name in _SAME_NAME},
    **{name: _libm(name, getattr(np, name), 2) for name in ("pow", "atan2", "hypot", "fmod")},
    **{name: _libm(name, getattr(special, name)) for name in ("erf", "erfc")},
    "abs": _libm("fabs", np.abs),
    "round": _libm("rint", np.rint),
    "minimum": _libm("fmin", np.fmin, 2),
    "maximum": _libm("fmax", np.fmax, 2),
    "eq": _comparison("==", np.equal),
    "ne": _comparison("!=", np.not_equal),
    "lt": _comparison("<", np.less),
    "le": _comparison("<=", np.less_equal),
    "gt": _comparison(">", np.greater),
    "ge": _comparison(">=", np.greater_equal),
    "isnan": Operation("isnan({0})", np.isnan, is_condition=True),
    "logical_not": Operation("!{0}", np.logical_not, Binding.UNARY, 1, True),
    "logical_and": Operation("{0} && {1}", np.logical_and, Binding.LOGIC, 2, True),
    "logical_or": Operation("{0} || {1}", np.logical_or, Binding.LOGIC, 2, True),
    "where": Operation("{0} ? {1} : {2}", np.where, Binding.CHOICE, 1),
}

# Over rows. In C each is a function of the template, which takes the rows' addresses and their length.
REDUCTIONS = {
    "dot": Operation("dot({0}, {1}, {n})", lambda left, right: np.cumsum(left * right, -1)[..., -1]),
    "sum": Operation("sum({0}, {n})", lambda rows: np.cumsum(rows, -1)[..., -1]),
    "prod": Operation("product({0}, {n})", lambda rows: rows.prod(-1)),
    "amax": Operation("largest({0}, {n})", lambda rows: np.fmax.reduce(rows, -1)),
}
