"""The `torch` backend of the gain layer, a Riccati equation solved by doubling, and the modes that no gain can move."""

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from torch import Tensor

from koetc_learn._support.aliases import Array, Foreign
from koetc_learn._support.devices import holds
from koetc_learn.errors import InfeasibleError

# Each doubling squares the horizon. 2^30 steps resolve a pole within 1e-8 of the unit circle.
DOUBLINGS = 30

TOLERANCE = 1e-9


def stable_powers(F: Tensor) -> list[Tensor] | None:
    """F, F^2, F^4, ... until they vanish, or None when one of the batch (b, p, p) is not stable."""
    powers = [F]
    for count in range(DOUBLINGS):
        powers.append(torch.bmm(powers[-1], powers[-1]))
        # Looking costs a host synchronisation, so look only now and then.
        if count % 3 == 2 and count > 2 and holds(powers[-1].abs().amax() < 1e-14):
            return powers[:-1]
    return None


def lyapunov_sum(powers: list[Tensor], Q: Tensor) -> Tensor:
    """The solution of `X = F' X F + Q`, from the powers of F."""
    for power in powers:
        Q = torch.baddbmm(Q, torch.bmm(power.mT, Q), power)
    return Q


def feedback(A: Tensor, B: Tensor, R: Tensor, P: Tensor) -> Tensor:
    weighted = torch.bmm(B.mT, P)
    return -torch.linalg.solve_ex(torch.baddbmm(R, weighted, B), torch.bmm(weighted, A)).result


def cost_to_go(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    """The stabilising solution P (b, p, p) of the discrete Riccati equation. Differentiable."""
    return _Riccati.apply(A, B, Q, R)


def lqr_gain(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    return feedback(A, B, R, cost_to_go(A, B, Q, R))


def schur_gain(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    """By SciPy's ordered Schur form, which stays accurate where repeated squaring does not. It has no gradient."""
    try:
        P = np.stack(
            [solve_discrete_are(*item) for item in zip(*(M.numpy(force=True) for M in (A, B, Q, R)), strict=True)]
        )
    except (np.linalg.LinAlgError, ValueError):
        raise InfeasibleError("No gain meets the decay rate on this model. Raise alpha.") from None
    return feedback(A, B, R, A.new_tensor(P)).detach()


def _doubling(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    p = A.shape[-1]
    eye = torch.eye(p, dtype=A.dtype, device=A.device)
    G, H = torch.bmm(B, torch.linalg.solve_ex(R, B.mT).result), Q
    for count in range(DOUBLINGS):
        solved = torch.linalg.solve_ex(torch.baddbmm(eye, G, H), torch.cat([A, G], -1)).result
        H = torch.baddbmm(H, torch.bmm(A.mT, H), solved[..., :p])
        both = torch.bmm(A, solved)
        A, G = both[..., :p], torch.baddbmm(G, both[..., p:], A.mT)
        if count % 2 and count > 3 and holds(~(A.abs().amax() > 1e-7)):
            break
    return H


class _Riccati(torch.autograd.Function):
    """Newton's step on P has zero derivative in K at the solution, so its adjoint is one Lyapunov equation."""

    @staticmethod
    def forward(ctx: Foreign, A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
        with torch.inference_mode():
            K = feedback(A, B, R, _doubling(A, B, Q, R))
            F = torch.baddbmm(A, B, K)
            powers = stable_powers(F)
            if powers is None:
                raise InfeasibleError("No gain meets the decay rate on this model. Raise alpha.")
            P = lyapunov_sum(powers, torch.baddbmm(Q, K.mT, torch.bmm(R, K)))
            ctx.solution = K, torch.bmm(P, F), powers
        return (P + P.mT) / 2

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Foreign, gradient: Tensor) -> tuple[Tensor, ...]:
        K, PF, powers = ctx.solution
        adjoint = lyapunov_sum([power.mT for power in powers], (gradient + gradient.mT) / 2)
        by_A = 2 * torch.bmm(PF, adjoint)
        return by_A, torch.bmm(by_A, K.mT), adjoint, torch.bmm(torch.bmm(K, adjoint), K.mT)


def slowest_uncontrollable_mode(A: Array, B: Array, above: float = 0.0) -> complex:
    """By the Popov-Belevitch-Hautus test, or 0 when there is none of modulus `above` or more.

    The states and inputs should be of comparable size.
    """
    size = max(float(np.linalg.norm(np.hstack([A, B]))), 1.0)
    modes: list[complex] = np.linalg.eigvals(A).tolist()
    modes.sort(key=abs, reverse=True)
    for mode in modes:
        if abs(mode) < above:
            break
        pencil = np.hstack([mode * np.eye(len(A)) - A, B])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < TOLERANCE * size:
            return complex(mode)
    return 0j


def check_decay_rate(A: Array, B: Array, alpha: float) -> None:
    mode = slowest_uncontrollable_mode(A, B, above=np.sqrt(alpha) * (1 - 1e-9))
    if not mode:
        return
    shown = f"{mode.real:.4g}" if abs(mode.imag) < 1e-9 else f"{mode.real:.4g} ± {abs(mode.imag):.4g}j"
    smallest = abs(mode) ** 2
    remedy = "Raise alpha." if smallest < 1 - 1e-9 else "No alpha in (0, 1] works: change the states or dictionary."
    raise InfeasibleError(
        f"alpha={alpha:g} is infeasible: the model has an uncontrollable mode at {shown}, so the smallest "
        f"feasible alpha is just above {smallest:.4g}. {remedy}"
    )
