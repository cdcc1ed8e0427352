"""The `cvxpylayers` backend: the gain and threshold LMIs themselves.

A and F arrive divided by sqrt(alpha). Each problem is posed in coordinates in which its solution is of
size one. The optimum does not depend on them, but an interior-point solver's accuracy does.
"""

from functools import lru_cache

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from koetc_learn._support.devices import CPU, cpu_default
from koetc_learn.errors import SolverError
from koetc_learn.lmi.cone_solver import ConeSolver
from koetc_learn.lmi.riccati import cost_to_go, lyapunov_sum, stable_powers


def lqr_gain(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    """The H2 gain (b, m, p)."""
    with torch.no_grad():
        P = cost_to_go(A, B, Q, R)
        T, inverse = _coordinates(P)
        _, to_input = _coordinates(R + B.mT @ P @ B)
    root = torch.linalg.cholesky(to_input.mT @ R @ to_input).mT
    layer = _gain_problem(*B.shape[1:])
    covariance, Y = _solve(layer, T @ A @ inverse, T @ B @ to_input, inverse.mT @ Q @ inverse, root)
    return to_input @ torch.linalg.solve(covariance, Y, left=False) @ T


def peak_gain(F: Tensor, H: Tensor) -> Tensor:
    """`1 / sqrt(t)` for the largest t of the bounded real LMI; F must be stable."""
    with torch.no_grad():
        if (powers := stable_powers(F)) is None:
            raise SolverError("The loop is too badly conditioned for the threshold LMI. Try backend='torch'.")
        gramian = lyapunov_sum(powers, torch.eye(F.shape[-1], dtype=F.dtype, device=F.device).expand_as(F))
        T, inverse = _coordinates(gramian)
        size = torch.linalg.matrix_norm(T @ H).clamp_min(1e-150)
    layer = _threshold_problem(*H.shape[1:])
    (t,) = _solve(layer, T @ F @ inverse, T @ H / size[:, None, None], inverse.mT @ inverse)
    if not bool((t > 0).all()):
        raise SolverError("The threshold LMI is too close to infeasible for its solver. Try backend='torch'.")
    return size / t.sqrt()


def _coordinates(weight: Tensor) -> tuple[Tensor, Tensor]:
    """T with `T'T = weight`, and its inverse."""
    values, vectors = torch.linalg.eigh(weight)
    roots = values.maximum(1e-14 * values[:, -1:]).clamp_min(1e-200).sqrt()[:, None]
    return (vectors * roots).mT, vectors / roots


def _solve(layer: CvxpyLayer, *parameters: Tensor) -> list[Tensor]:
    with cpu_default():
        solution = layer(*(parameter.to(CPU) for parameter in parameters))
    return [value.to(parameters[0].device) for value in solution]


# Compiled problems live here and not in the modules, which therefore copy and pickle freely.
@lru_cache(maxsize=32)
def _gain_problem(p: int, m: int) -> CvxpyLayer:
    A, B, Q, root = cp.Parameter((p, p)), cp.Parameter((p, m)), cp.Parameter((p, p)), cp.Parameter((m, m))
    P, X, Y = cp.Variable((p, p), symmetric=True), cp.Variable((m, m), symmetric=True), cp.Variable((m, p))
    closed, effort = A @ P + B @ Y, root @ Y
    constraints = [
        cp.bmat([[P - np.eye(p), closed], [closed.T, P]]) >> 0,
        cp.bmat([[X, effort], [effort.T, P]]) >> 0,
    ]
    problem = cp.Problem(cp.Minimize(cp.trace(Q @ P) + cp.trace(X)), constraints)
    with cpu_default():
        return CvxpyLayer(problem, [A, B, Q, root], [P, Y], solver=ConeSolver(value_only=False))


@lru_cache(maxsize=32)
def _threshold_problem(p: int, m: int) -> CvxpyLayer:
    F, H, metric = cp.Parameter((p, p)), cp.Parameter((p, m)), cp.Parameter((p, p))
    S, t = cp.Variable((p, p), symmetric=True), cp.Variable()
    zero, eye = np.zeros((p, m)), np.eye(m)
    matrix = cp.bmat([[S - t * metric, zero, F.T @ S], [zero.T, eye, H.T @ S], [S @ F, S @ H, S]])
    with cpu_default():
        problem = cp.Problem(cp.Maximize(t), [matrix >> 0])
        return CvxpyLayer(problem, [F, H, metric], [t], solver=ConeSolver(value_only=True))
