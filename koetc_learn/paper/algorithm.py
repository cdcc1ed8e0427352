"""Algorithm 1 as the paper prints it, with T×p unknowns.

When the lift is not exact, the unknowns can fit the residual, and the threshold then means nothing. So the
result here is a pair of plain numbers, and never a `Controller`.
"""

import time
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.errors import SolverError


@dataclass(frozen=True)
class DataMatrices:
    """The paper's Z0 (p, T), U0 (m, T) and Z1 (p, T)."""

    Z0: Array
    U0: Array
    Z1: Array


@dataclass(frozen=True)
class PrintedResult:
    K: Array
    gamma: float
    gain_seconds: float
    threshold_seconds: float


def algorithm_1(data: DataMatrices, alpha: float) -> PrintedResult:
    started = time.perf_counter()
    G1 = theorem_1(data, alpha)
    between = time.perf_counter()
    gamma = theorem_2(data, G1, alpha)
    return PrintedResult(gain(data, G1), gamma, between - started, time.perf_counter() - between)


def gain(data: DataMatrices, G1: Array) -> Array:
    return data.U0 @ G1 @ np.linalg.inv(data.Z0 @ G1)


def theorem_1(data: DataMatrices, alpha: float) -> Array:
    """Any feasible G1. The printed LMI needs the α of its proof, and `Z0 G1` symmetric and away from zero."""
    p, T = data.Z0.shape
    G1, P, closed = cp.Variable((T, p)), cp.Variable((p, p), symmetric=True), cp.Variable((p, p))
    # Naming the products keeps the LMI sparse, and changes nothing else.
    products = [data.Z0 @ G1 == P, closed == data.Z1 @ G1]
    _solve(cp.Minimize(0), [*products, np.eye(p) << P, cp.bmat([[alpha * P, closed.T], [closed, P]]) >> 0])
    return G1.value


def theorem_2(data: DataMatrices, G1: Array, alpha: float) -> float:
    """The largest γ for the S of `G1`."""
    p, T = data.Z0.shape
    P, closed, zero = data.Z0 @ G1, data.Z1 @ G1, np.zeros((p, p))
    P = (P + P.T) / 2
    G2, coupling, q, gamma = cp.Variable((T, p)), cp.Variable((p, p)), cp.Variable(nonneg=True), cp.Variable()
    matrix = cp.bmat([
        [alpha * P, zero, closed.T, gamma * P],
        [zero, q * np.eye(p), coupling.T, zero],
        [closed, coupling, P, zero],
        [gamma * P, zero, zero, q * np.eye(p)],
    ])  # fmt: skip
    equalities = [coupling == data.Z1 @ G2, data.Z0 @ G2 == 0, q * gain(data, G1) == data.U0 @ G2]
    _solve(cp.Maximize(gamma), [matrix >> 0, *equalities])
    return float(gamma.value)


def _solve(objective: object, constraints: list[object]) -> None:
    problem = cp.Problem(objective, constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            # With more threads, they spend longer waking each other in the kernel than factorising.
            problem.solve(solver=cp.CLARABEL, max_iter=100, max_threads=1)
    except cp.SolverError:
        raise SolverError("the solver broke down") from None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"the solver reports {problem.status}")
