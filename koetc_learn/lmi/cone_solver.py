"""Clarabel as a cvxpylayers solver, with gradients that are right on semidefinite cones.

diffcp 1.1.9 undoes its reordering of Clarabel's triangles in the wrong direction, which silently spoils
duals and gradients. Calling Clarabel here avoids that code, whether or not a later diffcp mends it.
"""

import warnings
from typing import Any

import clarabel
import diffcp
import numpy as np
from cvxpylayers.interfaces.base import SolverInterface
from scipy import sparse

from koetc_learn._support.aliases import Array
from koetc_learn.errors import SolverError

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

    def setup(self, ctx: Any) -> None:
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
        self, P: Any, q: Array, A: Array, dims: Any, solver_args: dict[str, Any], needs_grad: bool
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
