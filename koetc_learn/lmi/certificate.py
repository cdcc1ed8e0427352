"""The Lyapunov certificate of a lifted model, checked by eigenvalues and, where rounding could decide, in 80 digits."""

import math
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Array, Values
from koetc_learn._support.devices import to_float64, to_tensor
from koetc_learn.errors import InfeasibleError, SolverError
from koetc_learn.lmi.frequency import peak_gain
from koetc_learn.lmi.layers import ThresholdLayer, flattened, input_direction
from koetc_learn.lmi.riccati import cost_to_go

# At γ* itself the inequality is singular. The first of these relative margins that passes is used.
MARGINS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 0.5)
ROOM = 1.1  # the most of the gap between γ and γ* that is spent on making the inequality strict
LYAPUNOV_SHARE = 0.9  # of γ*, for a trigger that uses V. It leaves all of ROOM, so S is smooth in the model

DIGITS = 80  # five times float64's, as the inequality multiplies five matrices


@dataclass(frozen=True, eq=False)
class Certificate:
    """States that `V(z+) - alpha V(z) <= |e|^2 - gamma^2 |z|^2` for `z+ = A z + B K (z + e)`, `V = z' S z`.

    It is a statement about the lifted model (A, B), and no proof about the plant behind the data.
    """

    A: Array
    B: Array
    K: Array
    S: Array
    alpha: float
    gamma: float
    gamma_star: float

    @property
    def margin(self) -> float:
        """The least eigenvalue of S and of the inequality, scaled to a unit diagonal. In float64; see `valid`."""
        p = len(self.A)
        coupling = self.B @ self.K
        step = np.hstack([self.A + coupling, coupling])
        supply = np.eye(2 * p)
        supply[:p, :p] = self.alpha * self.S - self.gamma**2 * np.eye(p)
        diagonal = np.r_[np.diag(self.S), np.ones(p)]
        if not (np.isfinite(step).all() and np.isfinite(supply).all() and (diagonal > 0).all()):
            return -math.inf
        unit = np.outer(diagonal**-0.5, diagonal**-0.5)
        slack = (supply - step.T @ self.S @ step) * unit
        return float(min(np.linalg.eigvalsh(slack)[0], np.linalg.eigvalsh(self.S * unit[:p, :p])[0]))

    @cached_property
    def valid(self) -> bool:
        """Whether the inequality holds in exact arithmetic, for these very numbers."""
        if not (margin := self.margin) > 0:
            return False
        p, coupling = len(self.A), np.abs(self.B) @ np.abs(self.K)
        scale = np.r_[np.diag(self.S), np.ones(p)] ** -0.5
        step = np.hstack([np.abs(self.A) + coupling, coupling]) * scale
        # A sum of k products errs by at most k eps times the sum of their sizes, and eigenvalues by no more than that.
        terms = 6 * p + 2 * len(self.K) + 8
        sizes = np.linalg.norm(step.T @ np.abs(self.S) @ step) + 2 * p + (self.gamma * scale[:p].max()) ** 2
        if margin > terms * np.finfo(float).eps * sizes:
            return True
        return inequality_holds(self.A, self.B, self.K, self.S, self.alpha, self.gamma)


def certify(
    A: Array,
    B: Array,
    K: Array,
    alpha: float,
    at_most: float = math.inf,
    share: float = 1.0,
    shape: Array | None = None,
) -> Certificate:
    """Find γ* by the global level-set search, then an S for a γ just below it or its `share`, and check the pair.

    With a `shape`, S and γ are those of `shaped_lyapunov`.
    """
    a, b, k = map(to_tensor, (A, B, K))
    gamma_star = float(ThresholdLayer(alpha, "torch")(a, b, k))
    if math.isinf(gamma_star):
        raise InfeasibleError(
            f"The gain is zero and the model already decays at alpha={alpha:g} without control, so gamma* is "
            "infinite and nothing ever needs to be sent. Lower alpha to ask for a faster loop."
        )
    for margin in MARGINS:
        gamma: Values = min(gamma_star * min(1 - margin, share), at_most)
        with suppress(InfeasibleError):
            if shape is None:
                room = min(gamma_star / gamma, max(ROOM, 1 / (1 - margin)))
                S = lyapunov_matrices(a, b, k, alpha, to_tensor(gamma), room=room)
            else:
                gamma, S = shaped_lyapunov(a, b, k, to_tensor(shape), alpha, at_most, min(1 - margin, share))
            if (certificate := Certificate(A, B, K, S.numpy(), alpha, float(gamma), gamma_star)).valid:
                return certificate
    raise SolverError(
        f"No Lyapunov matrix passed the eigenvalue check (gamma* would be {gamma_star:.3g}), so there is no "
        "certificate. The lifted model is badly conditioned: try scale=True, a smaller dictionary or a larger alpha."
    )


def lyapunov_matrices(
    A: Tensor, B: Tensor, K: Tensor, alpha: float, gamma: Tensor, weight: Tensor | None = None, room: Values = ROOM
) -> Tensor:
    """S from the bounded real Riccati equation, which spends `room`, at most γ* / γ, on strictness in both z and e.

    It is differentiable, for one design or a batch. The equation is solved for S / t, which stays of moderate size
    when γ is tiny. Doubling needs no balancing, which entries of 1e-17 in an exact model would lead astray.
    """
    batch, (A, B, K, t) = flattened(A=A, B=B, K=K, gamma=room * gamma[..., None, None] ** 2)
    eye = partial(torch.eye, dtype=A.dtype, device=A.device)
    weight = (eye(A.shape[-1]) if weight is None else weight).expand_as(A)
    closed, H = torch.baddbmm(A, B, K) / math.sqrt(alpha), input_direction(B, K) * t.sqrt()
    S = t / room**0.5 * cost_to_go(closed, H, weight / alpha, -eye(K.shape[1]).expand(len(A), -1, -1))
    return S.view(*batch, *S.shape[1:])


def lyapunov_for(A: Tensor, B: Tensor, K: Tensor, alpha: float, gamma: Tensor) -> tuple[Tensor, Tensor]:
    """The γ and S that `certify` finds for a trigger that uses V. Differentiable."""
    A, B, K, gamma = map(to_float64, (A, B, K, gamma))
    gamma = gamma.minimum(LYAPUNOV_SHARE * ThresholdLayer(alpha, "torch")(A, B, K))
    return gamma, lyapunov_matrices(A, B, K, alpha, gamma)


def shaped_lyapunov(
    A: Tensor, B: Tensor, K: Tensor, shape: Tensor, alpha: float, at_most: float, share: float
) -> tuple[Tensor, Tensor]:
    """γ and S for the stricter inequality with `γ² z' (I + shape shape') z` in place of `γ² |z|²`. Differentiable.

    Every valid S is that of some shape, so a search over shapes leaves none out, and meets no invalid one.
    """
    weight = torch.eye(len(A), dtype=A.dtype, device=A.device) + shape @ shape.T
    root = torch.linalg.cholesky(weight).T
    closed = torch.linalg.solve_triangular(root, root @ (A + B @ K), upper=True, left=False)
    most = math.sqrt(alpha) / peak_gain(closed[None] / math.sqrt(alpha), root @ input_direction(B[None], K[None]))
    gamma = (share * most).clamp_max(at_most)
    room = (most / gamma).clamp_max(ROOM)
    return gamma[0], lyapunov_matrices(A, B, K, alpha, gamma[0], weight, room[0])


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
