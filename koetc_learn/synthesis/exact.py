"""The certificate's inequality in 80 digits, for when the rounding of float64 could decide it."""

from decimal import Decimal, localcontext
from typing import Any

import numpy as np

from koetc_learn._support.checks import Array

DIGITS = 80  # five times float64's, as the inequality multiplies five matrices


def inequality_holds(A: Array, B: Array, K: Array, S: Array, alpha: float, gamma: float) -> bool:
    with localcontext(prec=DIGITS):
        a, b, k, s, eye = map(decimals, (A, B, K, S, np.eye(len(A))))
        s, step = (s + s.T) / 2, np.hstack([a + b @ k, b @ k])
        supply = np.block([[Decimal(alpha) * s - Decimal(gamma) ** 2 * eye, 0 * eye], [0 * eye, eye]])
        return definite(s) and definite(supply - step.T @ s @ step)


def decimals(values: Any) -> Any:
    """The very same numbers."""
    return np.vectorize(Decimal, [object])(values)[()]


def definite(matrix: Any) -> bool:
    """By elimination: every pivot must be positive."""
    while len(matrix):
        if not matrix[0, 0] > 0:
            return False
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0] / matrix[0, 0], matrix[0, 1:])
    return True
