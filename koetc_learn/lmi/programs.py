"""The `cvxpylayers` backend: the gain and threshold LMIs themselves, with Clarabel as their solver.

A and F arrive divided by sqrt(alpha). Each problem is posed in coordinates in which its solution is of
size one. The optimum does not depend on them, but an interior-point solver's accuracy does.

diffcp 1.1.9 undoes its reordering of Clarabel's triangles in the wrong direction, which silently spoils
duals and gradients. Calling Clarabel here avoids that code, whether or not a later diffcp mends it.
"""

import warnings
from functools import lru_cache
from typing import Any

import clarabel
import cvxpy as cp
import diffcp
import numpy as np
import torch
from cvxpylayers.interfaces.base import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from koetc_learn._support.aliases import Array, Foreign, Named
from koetc_learn._support.devices import CPU, cpu_default
from koetc_learn.errors import SolverError
from koetc_learn.lmi.riccati import cost_to_go, lyapunov_sum, stable_powers

SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
    # Clarabel reports "AlmostSolved" when it stalls within these.
    "reduced_tol_gap_abs": 1e-6,
    "reduced_tol_gap_rel": 1e-6,
    "reduced_tol_feas": 1e-6,
    # Decomposed cones return duals that are only completed approximately.
    "chordal_decomposition_enable": False,
}


class ConeSolver(SolverInterface):
    """Solves `min c'x` subject to `b - A x` in a product of semidefinite cones.

    With `value_only`, the caller uses nothing but the optimal value, whose gradient then comes from the
    duals (envelope theorem). That stays right where the minimiser is not unique.
    """

    canon_solver = "SCS"

    def __init__(self, value_only: bool) -> None:
        self.value_only = value_only

    def setup(self, ctx: Foreign) -> None:
        self.rows, starts, self.shape = ctx.reduced_A.problem_data_index
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(starts))
        self.sizes = list(ctx.cone_dims.psd)
        # SCS lists each lower triangle by columns, and Clarabel each upper triangle.
        orders: list[Any] = []
        for size in self.sizes:
            position = np.zeros((size, size), dtype=int)
            position[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
            orders.append(sum(map(len, orders)) + position.T[np.tril_indices(size)])
        self.to_clarabel = np.concatenate(orders)

    def solve_numpy(
        self, P: Any, q: Array, A: Array, dims: Any, solver_args: Named, needs_grad: bool
    ) -> tuple[Array, Array, Any]:
        augmented = sparse.csc_matrix((A, (self.rows, self.columns)), shape=self.shape)
        matrix, b, c = -augmented[:, :-1], augmented[:, -1].toarray().ravel(), np.array(q[:-1])
        settings = clarabel.DefaultSettings()
        for key, value in SETTINGS.items():
            setattr(settings, key, value)
        cones = [clarabel.PSDTriangleConeT(size) for size in self.sizes]
        no_quadratic = sparse.csc_matrix((len(c), len(c)))
        order = self.to_clarabel
        try:
            found = clarabel.DefaultSolver(no_quadratic, c, matrix[order].tocsc(), b[order], cones, settings).solve()
            status = str(found.status)
        except BaseException as error:  # a Rust panic is not an Exception
            if type(error).__name__ != "PanicException":
                raise
            status = "a numerical breakdown"
        if status not in ("Solved", "AlmostSolved"):
            raise SolverError(f"The LMI solver stopped with {status}. Try backend='torch', or scale=True.")
        x, y, s = np.array(found.x), np.empty(len(b)), np.empty(len(b))
        y[order], s[order] = found.z, found.s
        return x, y, (matrix, b, c, x, y, s)

    def derivative_numpy(self, dprimal: Array, ddual: Array, saved_state: Any) -> tuple[None, Array, Array]:
        matrix, b, c, x, y, s = saved_state
        if self.value_only:
            by_value = dprimal @ c / (c @ c)
            return None, np.zeros(len(c) + 1), -by_value * y[self.rows] * np.append(x, 1)[self.columns]
        size = np.linalg.norm(dprimal) or 1.0  # diffcp rounds a small gradient to zero
        try:
            with warnings.catch_warnings(action="ignore"):
                # Started at the solution, SCS returns at once, and diffcp differentiates there.
                *_, adjoint = diffcp.solve_and_derivative(
                    matrix, b, c, {"s": self.sizes}, warm_start=(x, y, s), mode="dense",
                    solve_method="SCS", eps=1e-5, max_iters=500,
                )  # fmt: skip
        except diffcp.SolverError as error:
            raise SolverError(f"The LMI could not be differentiated: {error}. Try backend='torch'.") from None
        by_matrix, by_b, by_c = adjoint(dprimal / size, np.zeros(len(b)), np.zeros(len(b)))
        by_augmented = np.column_stack([-by_matrix.toarray(), by_b])
        return None, size * np.append(by_c, 0), size * by_augmented[self.rows, self.columns]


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
