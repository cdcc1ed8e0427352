"""Monomials: chosen one by one, or all of them up to a degree."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.aliases import Map, Named, Values
from koetc_learn._support.arrays import unchanged
from koetc_learn.dictionaries.base import Formula
from koetc_learn.errors import ArgumentError

MOST_OBSERVABLES = 2000


class Monomials(Formula):
    """A dictionary of the monomials that you list, in that order. `train` learns how they are mixed.

    Args:
        exponents: a row of n whole exponents for each observable.

    Raises:
        KoetcError: if a row is repeated, or is the constant.

    Examples:
        >>> import torch
        >>> import koetc_learn as kl
        >>> kl.Monomials([[1, 0], [0, 1], [2, 0]])(torch.tensor([3.0, 5.0])).tolist()
        [3.0, 5.0, 9.0]
    """

    selectors: Tensor
    padding: Tensor

    def __init__(self, exponents: Sequence[Sequence[int]]) -> None:
        powers = _checked(exponents)
        super().__init__(powers.shape[1])
        self.exponents: list[list[int]] = powers.tolist()
        nonlinear = powers[powers.sum(1) > 1]
        # Factor k of every monomial is x @ selectors[k] + padding[k]: a state, or 1 when none is left.
        selectors = np.zeros((powers.sum(1).max(), self.n, len(nonlinear)))
        for column, row in enumerate(nonlinear):
            selectors[np.arange(row.sum()), np.repeat(np.arange(self.n), row), column] = 1
        self.register_buffer("selectors", torch.tensor(selectors), persistent=False)
        self.register_buffer("padding", torch.tensor(1 - selectors.sum(1)), persistent=False)

    @classmethod
    def numbers_for(cls, exponents: Any) -> float:
        powers = _checked(exponents)
        return float(powers.sum(1).max()) * powers.size

    def evaluator(self, convert: Map = unchanged) -> Map:
        first, *others = convert(self.selectors)
        factors = list(zip(others, convert(self.padding)[1:], strict=True))

        def features(x: Values) -> Values:
            product = x @ first
            for selector, padding in factors:
                product = product * (x @ selector + padding)
            return product

        return features

    def order(self) -> list[int]:
        nonlinear = iter(range(self.n, self.n + len(self.exponents)))
        return [row.index(1) if sum(row) == 1 else next(nonlinear) for row in self.exponents]

    def config(self) -> Named:
        return {"exponents": self.exponents}


def _checked(exponents: Sequence[Sequence[int]]) -> np.ndarray:
    powers = checks.array("exponents", exponents)
    if powers.ndim != 2 or not powers.size or not ((powers >= 0) & (powers <= 50) & (powers % 1 == 0)).all():
        raise ArgumentError(
            f"exponents must be rows of whole numbers from 0 to 50, like [[1, 0], [2, 0]]; got {exponents!r}."
        )
    powers = powers.astype(int)
    if (powers.sum(1) == 0).any():
        raise ArgumentError(
            "A row of zeros is the constant observable: an uncontrollable mode at 1, with which no alpha "
            "below 1 is feasible. Remove it, and give an operating_point if you need an offset."
        )
    rows, counts = np.unique(powers, axis=0, return_counts=True)
    if (counts > 1).any():
        raise ArgumentError(f"Duplicate observable {rows[counts > 1][0].tolist()}: list each monomial once.")
    return powers


class Polynomial(Monomials):
    """A dictionary of all monomials up to a degree, in graded order and without the constant. `train` learns how they
    are mixed.

    Args:
        n: the number of logged states.
        degree: the highest degree. With 1 it is the linear dictionary, `z = x`.

    Raises:
        KoetcError: if n or the degree is not a positive whole number.

    Examples:
        >>> import koetc_learn as kl
        >>> kl.Polynomial(2, degree=2).exponents
        [[1, 0], [0, 1], [2, 0], [1, 1], [0, 2]]
    """

    def __init__(self, n: int, degree: int = 3) -> None:
        n, degree = checks.whole("n, the number of states,", n, 1), checks.whole("degree", degree, 1)
        if (count := comb(n + degree, degree) - 1) > MOST_OBSERVABLES:
            raise ArgumentError(
                f"Degree {degree} in {n} states gives {count} observables, and the limit is "
                f"{MOST_OBSERVABLES}. Lower the degree, or use Autoencoder."
            )
        products = (factors for d in range(degree) for factors in combinations_with_replacement(range(n), d + 1))
        super().__init__([[factors.count(state) for state in range(n)] for factors in products])
        self.degree = degree

    @classmethod
    def numbers_for(cls, n: int, degree: int = 3) -> float:
        return float(n) * float(degree) * min(float(n) ** min(degree, 3) * degree, MOST_OBSERVABLES)

    def widened(self, size: int) -> "Polynomial":
        return self if size >= self.n else Polynomial(size, self.degree)

    def config(self) -> Named:
        return {"n": self.n, "degree": self.degree}
