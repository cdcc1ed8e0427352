"""Least squares on columns of any size, and the few other sums that every fit needs."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np

from koetc_learn._support.aliases import Array


def rms(values: Array) -> Array:
    return np.sqrt(np.mean(np.square(values), axis=0))


def regress(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """Least squares on unit columns. Returns the coefficients and the residuals."""
    scale = np.maximum(rms(regressors), 1e-300)
    coefficients = np.linalg.lstsq(regressors / scale, targets, rcond=1e-12)[0] / scale[:, None]
    return coefficients, targets - regressors @ coefficients


def polynomial_terms(values: Array, most: int, highest: int = 3) -> Array:
    """Monomials from degree 1 up to the largest degree, `highest` at most, that needs at most `most` columns."""
    width = values.shape[1]
    columns = [values]
    for degree in range(2, highest + 1):
        if comb(width + degree, degree) - 1 <= most:
            factors = list(combinations_with_replacement(range(width), degree))
            columns.append(values[:, factors].prod(-1))
    return np.hstack(columns)


def spectral_radius(A: Array) -> float:
    """The largest modulus of an eigenvalue, of a matrix or among a batch."""
    return float(np.abs(np.linalg.eigvals(A)).max())
