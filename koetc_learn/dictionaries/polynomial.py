"""All monomials up to a degree."""

from itertools import combinations_with_replacement
from math import comb
from typing import Any

from koetc_learn._support import checks
from koetc_learn.dictionaries.monomials import Monomials
from koetc_learn.errors import ArgumentError

MOST_OBSERVABLES = 2000


class Polynomial(Monomials):
    """The monomials of degrees 1 to `degree`, in graded order and without the constant.

    `degree=1` is the linear dictionary. `train` learns how the monomials are mixed.

    >>> Polynomial(2, degree=2).exponents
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

    def config(self) -> dict[str, Any]:
        return {"n": self.n, "degree": self.degree}
