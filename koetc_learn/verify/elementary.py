"""What is known of each elementary function over an interval: its range, and that of its second derivative."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from koetc_learn._support.aliases import Array, Flags

Range = tuple[Array, Array]


class Expansion(NamedTuple):
    """About a centre within an interval. NaN where the function may be undefined there."""

    value: Array
    slope: Array
    values: Range
    curvatures: Range


Elementary = Callable[[Array, Array, Array], Expansion]  # of the interval's low end, the centre and the high end


def _between(one: Array, other: Array) -> Range:
    return np.minimum(one, other), np.maximum(one, other)


def _with_turns(ends: Range, falls_to: Flags, rises_to: Flags, peak: float) -> Range:
    """The range of a function that reaches -peak or +peak where these flags say so, and else is monotone."""
    return np.where(falls_to, -peak, ends[0]), np.where(rises_to, peak, ends[1])


def _monotone(f: Callable[[Array], tuple[Array, Array, Array]], low: Array, centre: Array, high: Array) -> Expansion:
    """For f, f' and f'', of which the first and the last are monotone."""
    (first, _, bend), (last, _, other_bend) = f(low), f(high)
    return Expansion(*f(centre)[:2], _between(first, last), _between(bend, other_bend))


def _wave(cosine: bool, low: Array, centre: Array, high: Array) -> Expansion:
    def passes(turns: float) -> Flags:
        """Whether the interval holds this share of a turn past the crest. In doubt, it does."""
        first, last = (end / (2 * np.pi) - turns - (0 if cosine else 0.25) for end in (low, high))
        doubt = 1e-14 * (1 + np.abs(first) + np.abs(last))
        return np.floor(last + doubt) >= np.ceil(first - doubt)

    f, slope = (np.cos, -np.sin(centre)) if cosine else (np.sin, np.cos(centre))
    least, most = _with_turns(_between(f(low), f(high)), passes(0.5), passes(0), 1)
    return Expansion(f(centre), slope, (least, most), (-most, -least))


def _sigmoid(at: Range, bend: Callable[[Array], Array], peak: float) -> Range:
    """The curvatures of tanh and arctan, which turn where their variable is about ±0.57735."""
    low, high = at
    falls_to, rises_to = ((low < side + 1e-4) & (high > side - 1e-4) for side in (3**-0.5, -(3**-0.5)))
    return _with_turns(_between(bend(low), bend(high)), falls_to, rises_to, peak)


def _tanh(low: Array, centre: Array, high: Array) -> Expansion:
    value, values = np.tanh(centre), (np.tanh(low), np.tanh(high))
    return Expansion(value, 1 - value * value, values, _sigmoid(values, lambda t: 2 * t * (t * t - 1), 0.7699))


def _arctan(low: Array, centre: Array, high: Array) -> Expansion:
    curvatures = _sigmoid((low, high), lambda x: -2 * x / (1 + x * x) ** 2, 0.6496)
    return Expansion(np.arctan(centre), 1 / (1 + centre * centre), (np.arctan(low), np.arctan(high)), curvatures)


def _arcsin(x: Array) -> tuple[Array, Array, Array]:
    slope = 1 / np.sqrt((1 - x) * (1 + x))
    return np.arcsin(x), slope, x * slope**3


def _reciprocal(low: Array, centre: Array, high: Array) -> Expansion:
    one = np.where((low > 0) | (high < 0), 1, np.nan)
    return _monotone(lambda x: (one / x, -one / x**2, 2 * one / x**3), low, centre, high)


def power(exponent: float) -> Elementary:
    """For an exponent that is no whole number, so that x must not be negative."""

    def f(x: Array) -> tuple[Array, Array, Array]:
        value = x**exponent  # the others come from it, since `exponent - 1` would be rounded
        return value, exponent * value / x, exponent * (exponent - 1) * value / x / x

    return partial(_monotone, f)


ELEMENTARY: dict[str, Elementary] = {
    "exp": partial(_monotone, lambda x: (np.exp(x),) * 3),
    "expm1": partial(_monotone, lambda x: (np.expm1(x), np.exp(x), np.exp(x))),
    "log": partial(_monotone, lambda x: (np.log(x), 1 / x, -1 / x**2)),
    "sqrt": power(0.5),
    "reciprocal": _reciprocal,
    "sin": partial(_wave, False),
    "cos": partial(_wave, True),
    "tanh": _tanh,
    "arctan": _arctan,
    "arcsin": partial(_monotone, _arcsin),
}
