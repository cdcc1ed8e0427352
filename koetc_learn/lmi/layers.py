"""The differentiable gain and threshold layers. The sign convention is `u = K z`."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given
from koetc_learn._support.devices import has_float64, holds, to_float64
from koetc_learn.errors import ArgumentError, InfeasibleError, KoetcError, MissingExtraError, SolverError
from koetc_learn.lmi import frequency, riccati
from koetc_learn.lmi.riccati import check_decay_rate

BACKENDS = ("auto", "cvxpylayers", "torch")
SMALL_LIFT = 4  # the largest p for which `auto` solves the LMIs themselves

LARGE_ENTRY = 100.0  # of a closed loop. Beyond it, rounding alone may move an eigenvalue across the circle
ROUNDINGS, TRIALS = 4, 6  # a gain must then survive so many random changes, each of so many roundings
LMI_TOLERANCE = 1e-5  # relative, between the two backends' thresholds


@cache
def _lmi_module() -> Any:
    """Or the error. cvxpy takes a second to import, and Python would try a failed import again at every call."""
    try:
        from koetc_learn.lmi import programs
    except ImportError as error:
        return error
    return programs


class _Layer(nn.Module):
    def __init__(self, alpha: float, backend: str = "auto") -> None:
        super().__init__()
        self.alpha = checks.decay_rate(alpha)
        self.backend = checks.choice("backend", backend, BACKENDS)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, backend={self.backend!r}"

    def _by_lmi(self, name: str, *matrices: Tensor) -> Tensor | None:
        """None if the `torch` backend is to do it."""
        first = matrices[0]
        small = first.shape[-1] <= SMALL_LIFT and first.device.type == "cpu"
        if self.backend == "cvxpylayers" or (self.backend == "auto" and small):
            if isinstance(lmi := _lmi_module(), ImportError):
                if self.backend == "auto":
                    return None
                raise MissingExtraError(
                    f"The cvxpylayers backend cannot be imported ({lmi}). Use backend='torch', which gives the same "
                    "numbers, or run pip install '.[lmi]' in your clone; on Windows that needs a C++ compiler."
                )
            try:
                return getattr(lmi, name)(*matrices)
            except SolverError:
                if self.backend != "auto":
                    raise
        return None


class GainLayer(_Layer):
    """A differentiable LMI layer that gives the H2-optimal gain with a guaranteed decay rate.

    It minimises `tr(Q P) + tr(X)` subject to `[[alpha (P - I), A P + B Y], [., P]] >= 0` and
    `[[X, R^(1/2) Y], [., P]] >= 0`, and returns `K = Y P^-1`. This is the LQR gain of `(A, B) / sqrt(alpha)` with the
    sign `u = K z`, opposite to python-control's.

    Args:
        alpha: the factor in (0, 1] by which the Lyapunov function must shrink in each step.
        backend: "auto", "cvxpylayers" or "torch", as in `design`.
        Q: the weight on the observables, not on the states: a scalar or a matrix (p, p).
        R: the weight on the inputs: a scalar or a matrix (m, m).

    Examples:
        >>> import koetc_learn as kl
        >>> kl.GainLayer(alpha=1.0)([[2.0]], [[1.0]]).round(decimals=3).tolist()
        [[-1.618]]
    """

    def __init__(self, alpha: float, backend: str = "auto", *, Q: Given = 1.0, R: Given = 1.0) -> None:
        super().__init__(alpha, backend)
        self.Q, self.R = Q, R

    def forward(self, A: Given, B: Given, Q: Given = None, R: Given = None) -> Tensor:
        """Solve for the gain. Call the layer itself, as `layer(A, B)`.

        Args:
            A: the state matrix (..., p, p). Leading axes are a batch.
            B: the input matrix (..., p, m).
            Q: a weight in place of the layer's own.
            R: a weight in place of the layer's own.

        Returns:
            K (..., m, p), in float64.

        Raises:
            KoetcError: if a shape is wrong, or a problem of the batch is infeasible. The message names it.
        """
        given = A
        A, B = _model(A, B)
        p, m = B.shape[-2:]
        Q = cost_weight("Q", self.Q if Q is None else Q, p, A, definite=False)
        R = cost_weight("R", self.R if R is None else R, m, A, definite=True)
        batch, (A, B, Q, R) = flattened(A=A, B=B, Q=Q, R=R)
        return _returned(_naming_the_item(self._gains, batch, A, B, Q, R).reshape(*batch, m, p), given)

    def _gains(self, A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
        problem = A / math.sqrt(self.alpha), B / math.sqrt(self.alpha), Q, R
        with suppress(InfeasibleError):
            K = self._by_lmi("lqr_gain", *problem)
            if K is not None and holds(is_stable(*problem[:2], K)):
                return K
            K = riccati.lqr_gain(*problem)
            if holds(stable := is_stable(*problem[:2], K)):
                return K
            K = torch.where(stable[:, None, None], K, riccati.schur_gain(*problem) + (K - K.detach()))
            if holds(is_stable(*problem[:2], K)):
                return K
        if len(A) == 1:
            check_decay_rate(checks.array("A", A[0]), checks.array("B", B[0]), self.alpha)
        raise InfeasibleError(
            f"No gain was found for alpha={self.alpha:g}: a mode slower than that is nearly uncontrollable, "
            "or Q gives it no weight. Raise alpha, use a smaller dictionary, or make Q positive definite."
        )


class ThresholdLayer(_Layer):
    """A differentiable LMI layer that gives the largest certified trigger threshold γ*.

    γ* is the largest γ for which some `V = z' S z` obeys `V(z+) - alpha V(z) <= |e|^2 - γ^2 |z|^2`, where `z+ = (A + B
    K) z + B K e`. By the bounded real lemma, it is one over the H∞ norm from e to z of the loop that is scaled by
    `sqrt(alpha)`.

    Args:
        alpha: the factor in (0, 1] by which V must shrink in each step.
        backend: "auto", "cvxpylayers" or "torch", as in `design`.

    Examples:
        >>> import koetc_learn as kl
        >>> round(kl.ThresholdLayer(alpha=1.0)([[1.2]], [[1.0]], [[-1.0]]).item(), 4)
        0.8
    """

    def forward(self, A: Given, B: Given, K: Given) -> Tensor:
        """Solve for the threshold. Call the layer itself, as `layer(A, B, K)`.

        Args:
            A: the state matrix (..., p, p). Leading axes are a batch.
            B: the input matrix (..., p, m).
            K: the gain (..., m, p).

        Returns:
            γ* (...), in float64. It is infinite for `B K = 0`.

        Raises:
            KoetcError: if a shape is wrong, or a gain of the batch does not meet the decay rate. The message names it.
        """
        given = A
        A, B = _model(A, B)
        K = _tensor("K", K, A.device)
        p, m = B.shape[-2:]
        if K.shape[-2:] != (m, p):
            raise ArgumentError(f"K must have shape (..., {m}, {p}), got {tuple(K.shape)}.")
        batch, (A, B, K) = flattened(A=A, B=B, K=K)
        return _returned(_naming_the_item(self._thresholds, batch, A, B, K).reshape(batch), given)

    def _thresholds(self, A: Tensor, B: Tensor, K: Tensor) -> Tensor:
        root = math.sqrt(self.alpha)
        F = torch.baddbmm(A, B, K) / root
        if not holds(is_stable(A / root, B / root, K)):
            slowest = float(torch.linalg.eigvals(F.detach()).abs().max()) * root
            raise InfeasibleError(
                f"The gain does not meet alpha={self.alpha:g}: A + B K has a mode of modulus {slowest:.4g}, which "
                f"needs alpha above {slowest * slowest:.4g}. Raise alpha or change the gain; the convention is u = K z."
            )
        H = input_direction(B, K) / root
        idle = (torch.bmm(B, K) == 0).flatten(1).all(1)
        H = torch.where(idle[:, None, None], 1.0, H)
        peak, by_lmi = frequency.peak_gain(F, H), self._by_lmi("peak_gain", F, H)
        return torch.where(idle, math.inf, 1 / (by_lmi if by_lmi is not None and agrees(by_lmi, peak) else peak))


def _naming_the_item(solve: Callable[..., Tensor], batch: tuple[int, ...], *matrices: Tensor) -> Tensor:
    """Solve a flat batch. If that fails, solve its items one by one, to say which is at fault."""
    try:
        return solve(*matrices)
    except (InfeasibleError, SolverError):
        if not batch:
            raise
    results = []
    for flat, index in enumerate(np.ndindex(batch)):
        try:
            results.append(solve(*(matrix[flat : flat + 1] for matrix in matrices)))
        except KoetcError as error:
            raise type(error)(f"{_item(index)}: {error}") from None
    return torch.cat(results)


def _item(index: Iterable[int]) -> str:
    return f"Item [{', '.join(map(str, index))}] of the batch"


def input_direction(B: Tensor, K: Tensor) -> Tensor:
    """H (b, p, m) with `H H' = B K K' B'`: the error enters through m directions only."""
    return torch.bmm(B, gram_root(torch.bmm(K, K.mT)))


def gram_root(gram: Tensor) -> Tensor:
    """L with `L L' = gram`. The jitter lets a gain with dependent or zero rows through."""
    relative, least = (1e-13, 1e-200) if gram.dtype == torch.float64 else (1e-6, 1e-30)
    return torch.linalg.cholesky_ex(gram + torch.diag_embed(relative * gram.diagonal(dim1=-2, dim2=-1) + least)).L


def _tensor(name: str, value: Given, device: torch.device | None = None) -> Tensor:
    tensor = value if isinstance(value, Tensor) else torch.tensor(checks.array(name, value), device=device)
    return to_float64(tensor)


def _model(A: Given, B: Given) -> tuple[Tensor, Tensor]:
    A = _tensor("A", A)
    B = _tensor("B", B, A.device)
    if A.ndim < 2 or B.ndim < 2 or not A.shape[-1] == A.shape[-2] == B.shape[-2] or 0 in B.shape:
        raise ArgumentError(
            f"A and B must have shapes (..., p, p) and (..., p, m), got {tuple(A.shape)} and {tuple(B.shape)}."
        )
    return A, B


def cost_weight(name: str, value: Given, size: int, example: Tensor, definite: bool) -> Tensor:
    if isinstance(value, (int, float)):
        value = checks.number(name, value, positive=definite)
        return value * torch.eye(size, dtype=example.dtype, device=example.device)
    if not isinstance(value, Tensor):
        return example.new_tensor(checks.weight_matrix(name, value, size, definite=definite))
    matrix = to_float64(value).to(example.device)
    if matrix.shape in ((), (size,)):
        matrix = torch.diag(matrix.expand(size))
    if matrix.shape[-2:] != (size, size):
        raise ArgumentError(f"{name} must be a scalar or of shape (..., {size}, {size}), got {tuple(value.shape)}.")
    matrix = (matrix + matrix.mT) / 2
    values = torch.linalg.eigvalsh(matrix.detach().nan_to_num())
    if not holds(valid := values[..., 0] > 0 if definite else values[..., 0] >= -1e-9 * values[..., -1]):
        where = f"{_item((~valid).nonzero()[0].tolist())}: " if valid.ndim else ""
        raise ArgumentError(f"{where}{name} must be positive {'definite' if definite else 'semidefinite'}.")
    return matrix


def flattened(**matrices: Tensor) -> tuple[tuple[int, ...], list[Tensor]]:
    """Broadcast the batch dimensions and merge them into one."""
    if not holds(torch.cat([matrix.detach().flatten() for matrix in matrices.values()]).isfinite()):
        names = [name for name, matrix in matrices.items() if not holds(matrix.isfinite())]
        index = (~matrices[names[0]].isfinite()).nonzero()[0, :-2].tolist()
        where = f"{_item(index)}: " * bool(index)
        raise ArgumentError(f"{where}There is NaN or infinity in {' and '.join(names)}.")
    try:
        batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(matrix.shape)}" for name, matrix in matrices.items())
        raise ArgumentError(f"The batch shapes do not broadcast: {shapes}.") from None
    if not batch:
        return batch, [matrix[None] for matrix in matrices.values()]
    return batch, [matrix.expand(*batch, -1, -1).flatten(0, -3) for matrix in matrices.values()]


def _returned(result: Tensor, given: Given) -> Tensor:
    """Bring the result back to a device that has no float64."""
    return result.to(given.dtype).to(given.device) if _lacks_float64(given) else result


def _lacks_float64(value: Given) -> bool:
    return isinstance(value, Tensor) and not has_float64(value.device)


@torch.no_grad()
def is_stable(A: Tensor, B: Tensor, K: Tensor) -> Tensor:
    """(b,): whether `A + B K` has its eigenvalues inside the unit circle, however it is rounded."""
    closed = torch.baddbmm(A, B, K)[None]
    if not holds(closed.abs().amax() < LARGE_ENTRY):
        signs = 2 * torch.rand((TRIALS, *A.shape[1:]), generator=torch.Generator().manual_seed(0), device="cpu") - 1
        rounding = ROUNDINGS * torch.finfo(A.dtype).eps * torch.baddbmm(A.abs(), B.abs(), K.abs())
        closed = torch.cat([closed, closed + signs.to(A)[:, None] * rounding])
    radius = torch.linalg.eigvals(closed.nan_to_num(0, 0, 0)).abs().amax((0, 2))
    return (radius < 1) & closed.isfinite().all((0, 2, 3))


def agrees(found: Tensor, reference: Tensor) -> bool:
    return holds((found.detach() / reference - 1).abs() <= LMI_TOLERANCE)
