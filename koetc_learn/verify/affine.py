"""Affine arithmetic: numbers that enclose a quantity over many boxes at once, and pass through a NumPy function.

Over a box of variables ε in [-1, 1], a quantity lies within `centre + slopes · ε ± rest`. Every operation adds a bound
on its own rounding to the rest. NaN means that nothing is known, and spreads to all that follows.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from koetc_learn._support.aliases import Array, Foreign, Given, Named, Values
from koetc_learn._support.arrays import to_array
from koetc_learn.errors import ArgumentError
from koetc_learn.verify.elementary import ELEMENTARY, Elementary, power

EPSILON = 2.0**-52
# Of the size of an operation's terms. It covers the few roundings of each, and library functions that err by 16 ulp.
ROUNDING = 256 * EPSILON
UNDERFLOW = 1e-290
LARGEST_BOUND = 1e150  # which stands in for an infinite one of `clip`

_MOVES = {
    "stack", "concatenate", "hstack", "vstack", "column_stack", "append", "roll", "flip", "reshape", "ravel", "squeeze",
    "transpose", "swapaxes", "moveaxis", "expand_dims", "broadcast_to", "atleast_1d", "atleast_2d", "tile", "copy",
}  # fmt: skip
_TORCH_NAMES = {
    "mul": "multiply", "sub": "subtract", "div": "divide", "pow": "power", "neg": "negative", "cat": "concatenate",
    "clamp": "clip", "clamp_min": "maximum", "clamp_max": "minimum", "abs": "absolute", "atan": "arctan",
    "mm": "matmul", "unsqueeze": "expand_dims", "view": "reshape", "flatten": "ravel",
}  # fmt: skip


class UnboundedError(ArgumentError):
    """An operation for which there is no enclosure."""


class Affine(NDArrayOperatorsMixin):
    """An array of enclosures. Its shape is that which the user's function sees; the boxes lie along a hidden axis.

    Attributes:
        terms: (..., 1 + variables, boxes), the centre and then the slopes.
        rest: (..., boxes).
        size: likewise, at least the sum of all their magnitudes. Rounding is in proportion to it.
        nonnegative: whether all of it is known to be, as squares are. The enclosure itself may reach below zero.
    """

    dtype = np.dtype(float)

    def __init__(self, terms: Array, rest: Array, size: Array, nonnegative: bool = False) -> None:
        self.terms, self.rest, self.size, self.nonnegative = terms, rest, size, nonnegative
        # What it is a linear map of, that matrix, the product of its factors' magnitudes, and their number of rows.
        self.source: tuple[Affine, Array, Array, int] | None = None

    @classmethod
    def over(cls, centres: Array, radii: Array) -> "Affine":
        """The variables of boxes (variables, boxes)."""
        terms = np.concatenate([centres[:, None], np.eye(len(radii))[..., None] * radii], 1)
        return cls(terms, 0 * radii, np.abs(centres) + radii)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rest.shape[:-1]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "Affine":
        return _moved(np.transpose, self)

    @property
    def centre(self) -> Array:
        return self.terms[..., 0, :]

    @property
    def slopes(self) -> Array:
        return self.terms[..., 1:, :]

    def spread(self) -> Array:
        """The most by which it differs from its centre."""
        return np.abs(self.slopes).sum(-2) + self.rest + ROUNDING * self.size

    def bounds(self) -> tuple[Array, Array]:
        low, high = self.centre - (spread := self.spread()), self.centre + spread
        return np.maximum(low, 0) if self.nonnegative else low, high

    def widened(self, by: Array) -> "Affine":
        return _rounded(self.terms, self.rest + by, self.size + by)

    def with_more_slopes(self, count: int, named: bool = False) -> "Affine":
        """Of a vector, along `count` new ε. If `named`, element k's rest becomes its slope along new ε k.

        A rest adds up wherever it passes. A slope can cancel, as it must between features that are nearly alike.
        """
        more = (
            np.eye(len(self), count)[..., None] * self.rest[:, None]
            if named
            else np.zeros((len(self), count, self.rest.shape[-1]))
        )
        return Affine(np.concatenate([self.terms, more], 1), 0 * self.rest if named else self.rest, self.size)

    def with_fewer_slopes(self, count: int) -> "Affine":
        """The last `count` go back into the rest."""
        return _rounded(self.terms[..., :-count, :], self.rest + np.abs(self.terms[..., -count:, :]).sum(-2), self.size)

    def like(self, value: Given) -> "Affine":
        """A constant, or a nest of enclosures and constants, as an enclosure over the same boxes."""
        if isinstance(value, Affine):
            return value
        if isinstance(value, (list, tuple)) or getattr(value, "dtype", None) == np.dtype(object):
            return (
                self.like(value[()]) if getattr(value, "ndim", 1) == 0 else _moved(np.stack, [*map(self.like, value)])
            )
        constant = np.asarray(to_array(value), dtype=float)
        terms = np.zeros((*constant.shape, *self.terms.shape[-2:]))
        terms[..., 0, :] = constant[..., None]
        return Affine(terms, np.zeros_like(terms[..., 0, :]), np.abs(terms[..., 0, :]), bool((constant >= 0).all()))

    def __len__(self) -> int:
        return len(np.empty(self.shape))

    def __iter__(self) -> Iterator["Affine"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Given) -> "Affine":
        return _moved(lambda places: places[index], self)

    def __setitem__(self, index: Given, value: Given) -> None:
        def assigned(places: list[Array]) -> Array:
            places[0][index] = places[1]
            return places[0]

        vars(self).update(vars(_moved(assigned, [self, self.like(value)])))

    def __bool__(self) -> NoReturn:
        raise UnboundedError("a branch on a value. Write it with clip, abs, minimum or maximum")

    def __float__(self) -> NoReturn:
        raise UnboundedError(
            "a conversion to float, as by math.sin, dtype=float or a slot of np.zeros. Use np.sin and np.zeros_like"
        )

    def __array__(self, dtype: Given = None, copy: Given = None) -> Array:
        """For `np.array([a, b])`. NumPy then calls the elements' own methods."""
        elements = np.empty(self.shape, dtype=object)
        for index in np.ndindex(self.shape):
            elements[(*index, None)][0] = _Element(self[index])
        return elements if dtype in (None, object) else self.__float__()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Given, **options: Given) -> "Affine":
        name, (out,) = ufunc.__name__ + f".{method}" * (method != "__call__"), options.pop("out", [None])
        result = self._called(name, *operands, **options)
        if out is not None and not isinstance(out, Affine):
            raise UnboundedError(f"{name} into a plain array. Write a = a + b in place of a += b")
        if out is not None:
            out[...] = result
        return result if out is None else out

    def __array_function__(self, function: Foreign, types: Given, operands: Given, options: Named) -> Foreign:
        return self._called(function.__name__, *operands, **options)

    @classmethod
    def __torch_function__(
        cls, function: Foreign, types: Given, operands: Given = (), options: Given = None
    ) -> Foreign:
        """For a dictionary of the user's, and for the triggers."""
        return _first(operands)._called(function.__name__.strip("_"), *operands, **options or {})

    def __getattr__(self, name: str) -> Callable[..., Foreign]:
        if _TORCH_NAMES.get(name, name) not in OPERATIONS.keys() | _MOVES:
            raise AttributeError(f"the method {name}")
        if name in ("reshape", "view"):
            return lambda *shape: _moved(lambda places: places.reshape(*shape), self)
        return partial(self._called, name, self)

    def _called(self, name: str, *operands: Given, **options: Given) -> Foreign:
        name = _TORCH_NAMES.get(name, name)
        options = {{"dim": "axis", "keepdim": "keepdims"}.get(key, key): value for key, value in options.items()}
        if name in ("shape", "ndim"):
            return getattr(self, name)
        if name == "append":
            return _moved(lambda places: np.append(*places, **options), [*map(self.like, operands)])
        if name in _MOVES:
            first = [*map(self.like, operands[0])] if name.endswith(("stack", "concatenate")) else operands[0]
            return _moved(lambda places: getattr(np, name)(places, *operands[1:], **options), first)
        if name not in OPERATIONS:
            branch = name.startswith(("greater", "less", "equal", "not_equal", "where", "sign"))
            raise UnboundedError(name + ", a branch on a value. Write it with clip, abs, minimum or maximum" * branch)
        return OPERATIONS[name](*map(partial(_operand, self), operands), **options)


class _Element(Affine):
    """Of an object array. NumPy must take it for a scalar, or it would unpack it without end."""

    def __init__(self, whole: Affine) -> None:
        vars(self).update(vars(whole))

    __array__ = property()


def _first(nest: Given) -> Foreign:
    found = (_first(one) if isinstance(one, (list, tuple)) else one for one in nest)
    return next((one for one in found if isinstance(one, Affine)), None)


def _operand(example: Affine, value: Given) -> Foreign:
    """Constants stay plain, which is quicker."""
    nested = isinstance(value, (list, tuple)) and _first(value) is not None
    return example.like(value) if nested or getattr(value, "dtype", None) == np.dtype(object) else to_array(value)


def _rounded(terms: Array, rest: Array, size: Array, nonnegative: bool = False, count: int = 0) -> Affine:
    """The result of an operation whose terms, and the rest, were at most `size`. A sum of `count` rounds more often."""
    error = (ROUNDING + count * EPSILON) * size + UNDERFLOW
    return Affine(terms, rest + error, size + error, nonnegative)


def _moved(move: Callable[..., Foreign], given: Affine | list[Affine]) -> Affine:
    """A function that only moves elements is applied to their places."""
    parts = given if isinstance(given, list) else [given]
    firsts = np.cumsum([0, *(math.prod(part.shape) for part in parts)])
    places = [
        np.arange(first, end).reshape(part.shape) for part, first, end in zip(parts, firsts, firsts[1:], strict=False)
    ]
    chosen = np.asarray(move(places if isinstance(given, list) else places[0]))

    def gathered(name: str) -> Array:
        rows = [(one := getattr(part, name)).reshape(-1, *one.shape[part.ndim :]) for part in parts]
        return (np.concatenate(rows) if len(rows) > 1 else rows[0]).take(chosen, 0)

    return Affine(gathered("terms"), gathered("rest"), gathered("size"), all(part.nonnegative for part in parts))


def _add(a: Given, b: Given) -> Affine:
    a, b = (a, a.like(b)) if isinstance(a, Affine) else (b.like(a), b)
    terms, rest = a.terms + b.terms, a.rest + b.rest
    # The size is taken anew, or an operating point that was added and taken off again would stay in it.
    return _rounded(terms, rest, np.abs(terms).sum(-2) + rest, a.nonnegative and b.nonnegative)


def scaled(a: Affine, factor: Array) -> Affine:
    """By a constant that has an axis for the boxes."""
    size = np.abs(factor)
    return _rounded(
        a.terms * factor[..., None, :], a.rest * size, a.size * size, a.nonnegative and bool((factor >= 0).all())
    )


def _multiply(a: Given, b: Given) -> Affine:
    if not (isinstance(a, Affine) and isinstance(b, Affine)):
        a, b = (a, b) if isinstance(a, Affine) else (b, a)
        return scaled(a, np.asarray(b, dtype=float)[..., None])
    # Each ε² lies in [0, 1], so half of its term goes to the centre.
    squares, sizes = a.slopes * b.slopes, [np.abs(one.slopes).sum(-2) + one.rest for one in (a, b)]
    terms = a.terms * b.centre[..., None, :] + b.terms * a.centre[..., None, :]
    terms[..., 0, :] = a.centre * b.centre + squares.sum(-2) / 2
    rest = sizes[0] * sizes[1] - np.abs(squares).sum(-2) / 2 + np.abs(a.centre) * b.rest + np.abs(b.centre) * a.rest
    return _rounded(terms, rest, a.size * b.size, a is b or (a.nonnegative and b.nonnegative))


def inner(a: Affine, b: Affine) -> Affine:
    """Of two vectors. The terms of second order are summed before they are bounded, so that they can cancel."""
    products = np.einsum("ijn,ikn->jkn", a.terms, b.terms)
    terms, second = products[0] + products[:, 0], products[1:, 1:]
    squares = np.einsum("jjn->jn", second)
    terms[0] = products[0, 0] + squares.sum(0) / 2
    rest = np.abs(second + second.swapaxes(0, 1)).sum((0, 1)) / 2 - np.abs(squares).sum(0) / 2
    rest += (np.abs(a.terms).sum(1) * b.rest + np.abs(b.terms).sum(1) * a.rest + a.rest * b.rest).sum(0)
    return _rounded(terms, rest, (a.size * b.size).sum(0), a is b, len(a) + len(second) ** 2)


def _sum(a: Affine, axis: Given = None, keepdims: bool = False) -> Affine:
    axes = tuple(np.atleast_1d(np.arange(a.ndim) if axis is None else np.arange(a.ndim)[np.array(axis)]))
    terms, rest, size = (part.sum(axes, keepdims=keepdims) for part in (a.terms, a.rest, a.size))
    return _rounded(terms, rest, size, a.nonnegative, math.prod(a.shape))


def _matmul(a: Given, b: Given) -> Affine:
    if np.ndim(b) == 1:
        return _sum(_multiply(a, b), -1)
    if np.ndim(b) != 2:
        raise UnboundedError("a product with a stack of matrices")
    if isinstance(b, Affine):
        return _sum(_multiply(b.like(a)[..., None], b), -2)
    # The matrices of a chain are multiplied first. Each in turn would add up rests that in truth cancel.
    b = np.asarray(b, dtype=float)
    base, matrix, sizes, rows = a.source or (a, np.eye(len(b)), np.eye(len(b)), 0)
    matrix, sizes, rows = matrix @ b, sizes @ np.abs(b), rows + len(b)
    terms = matrix.T @ base.terms.reshape(*base.shape, -1)
    terms = terms.reshape(*terms.shape[:-1], *base.terms.shape[-2:])
    result = _rounded(terms, np.abs(matrix).T @ base.rest, sizes.T @ base.size, count=2 * rows)
    result.source = Affine(base.terms, base.rest, base.size), matrix, sizes, rows
    return result


def _maximum(a: Given, b: Given) -> Affine:
    """For any share s in [0, 1], `max(a, b) = s a + (1 - s) b + gap`, where the gap is largest at an end of `a - b`."""
    a, b = (
        _first([a, b]).like(one if isinstance(one, Affine) else np.clip(one, -LARGEST_BOUND, LARGEST_BOUND))
        for one in (a, b)
    )
    low, high = (a - b).bounds()
    share = np.round(np.clip(high / (high - low), 0, 1) * 2**20) / 2**20  # so that 1 - share is exact
    gap, mixed = np.maximum(high * (1 - share), -low * share).clip(0), _add(scaled(a, share), scaled(b, 1 - share))
    mixed.terms[..., 0, :] += gap / 2
    return _rounded(mixed.terms, mixed.rest + gap / 2, mixed.size + gap, a.nonnegative or b.nonnegative)


def _known_nonnegative(a: Affine) -> Affine:
    return Affine(a.terms, a.rest, a.size, True)


def _smooth(f: Elementary, a: Affine) -> Affine:
    """By Taylor's formula with a bound on the remainder or, where that is wider, by the plain range."""
    (low, high), spread = a.bounds(), a.spread()
    value, slope, (least, most), (down, up) = f(np.minimum(low, a.centre), a.centre, high)
    # Slope and curvature may have lost their leading digits, as those of tanh do. Their error is then that of a 1.
    steep, half = np.abs(slope), spread * spread / 4
    size = np.abs(value) + (steep + 1) * spread + (np.abs(down) + np.abs(up) + 1) * 2 * half
    down, up, plain = np.minimum(down, 0) * half, np.maximum(up, 0) * half, (most - least) / 2
    close = (rest := steep * a.rest + up - down) + ROUNDING * size <= plain
    terms = a.terms * np.where(close, slope, 0)[..., None, :]
    terms[..., 0, :] = np.where(close, value + up + down, least + plain)
    return _rounded(terms, np.where(close, rest, plain), np.where(close, size, np.abs(least) + np.abs(most)))


def _power(a: Given, exponent: Given) -> Values:
    if isinstance(exponent, Affine):
        return np.exp(exponent * np.log(exponent.like(a)))
    if np.ndim(exponent):
        base, exponents = (
            np.broadcast_to(a, shape := np.broadcast_shapes(a.shape, np.shape(exponent))),
            np.broadcast_to(exponent, shape),
        )
        return np.reshape(np.stack([base[index] ** exponents[index] for index in np.ndindex(shape)]), shape)
    if exponent % 1:
        return _known_nonnegative(_smooth(power(float(exponent)), a))
    if exponent < 2:
        return np.reciprocal(_power(a, -exponent)) if exponent < 0 else a * 1 if exponent else 0 * a + 1
    half = _power(a, exponent // 2) if exponent > 3 else a
    return half * half * a if exponent % 2 else half * half


def _clip(a: Given, min: Given = None, max: Given = None) -> Affine:
    a = a if min is None else np.maximum(a, min)
    return a if max is None else np.minimum(a, max)


def _minimum(a: Given, b: Given) -> Affine:
    found = -_maximum(np.negative(a), np.negative(b))
    return _known_nonnegative(found) if found.like(a).nonnegative and found.like(b).nonnegative else found


def _norm(a: Affine, ord: Given = None, axis: Given = None, keepdims: bool = False) -> Affine:
    if ord is not None:
        raise UnboundedError("a norm other than the Euclidean one")
    return _power(_sum(a * a, axis, keepdims), 0.5)


OPERATIONS: dict[str, Callable[..., Affine]] = {name: partial(_smooth, f) for name, f in ELEMENTARY.items()} | {
    "add": _add,
    "subtract": lambda a, b: _add(a, np.negative(b)),
    "negative": lambda a: Affine(-a.terms, a.rest, a.size),
    "positive": lambda a: a * 1,
    "multiply": _multiply,
    "divide": lambda a, b: _multiply(a, np.reciprocal(b if isinstance(b, Affine) else np.asarray(b, dtype=float))),
    "power": _power,
    "square": lambda a: a * a,
    "sqrt": lambda a: _power(a, 0.5),
    "exp": lambda a: _known_nonnegative(_smooth(ELEMENTARY["exp"], a)),
    "matmul": _matmul,
    "dot": _matmul,
    "linear": lambda a, weight, bias=None: a @ weight.T + (0 if bias is None else bias),
    "sum": _sum,
    "norm": _norm,
    "absolute": lambda a: _known_nonnegative(_maximum(a, -a)),
    "maximum": _maximum,
    "minimum": _minimum,
    "clip": _clip,
    "relu": lambda a, inplace=False: _maximum(a, 0),
    "sigmoid": lambda a: (1 + np.tanh(a / 2)) / 2,
    "tan": lambda a: np.sin(a) / np.cos(a),
    "arccos": lambda a: np.pi / 2 - np.arcsin(a),
    "sinh": lambda a: (np.expm1(a) - np.expm1(-a)) / 2,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "log1p": lambda a: np.log(1 + a),
    "zeros_like": lambda a, dtype=None: a.like(np.zeros(a.shape)),
    "empty_like": lambda a, dtype=None: a.like(np.full(a.shape, np.nan)),
    "ones_like": lambda a, dtype=None: a.like(np.ones(a.shape)),
}
