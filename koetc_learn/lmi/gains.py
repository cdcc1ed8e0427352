"""Gains for arrays, outside any gradient: the LQR at a decay rate, and the gain with the largest γ*."""

from contextlib import suppress

import numpy as np
import torch
from scipy.optimize import minimize

from koetc_learn._support.aliases import Array, Given
from koetc_learn._support.arrays import to_array
from koetc_learn._support.devices import CPU, to_tensor
from koetc_learn.data.regression import spectral_radius
from koetc_learn.errors import InfeasibleError, SolverError
from koetc_learn.lmi.layers import GainLayer, ThresholdLayer


def lqr(
    A: Array, B: Array, Q: Given, R: Given, alpha: float, backend: str = "torch", device: torch.device = CPU
) -> Array:
    """`GainLayer` for arrays."""
    return to_array(GainLayer(alpha, backend)(*(to_tensor(matrix).to(device) for matrix in (A, B, Q, R))))


def max_gamma_gain(A: Array, B: Array, start: Array, alpha: float) -> Array:
    """Climb γ* by BFGS from `start` and from a few LQR gains. The problem is not convex: this is a local search."""
    if spectral_radius(A) ** 2 < alpha:
        raise InfeasibleError(
            f"The model already decays at alpha={alpha:g} without control, so gamma* grows to infinite as the "
            "gain goes to zero and has no maximum. Lower alpha, or use gain='lqr'."
        )
    threshold, model = ThresholdLayer(alpha, "torch"), (torch.from_numpy(A), torch.from_numpy(B))
    unit = np.linalg.norm(start, axis=1, keepdims=True) + 1e-6 / np.linalg.norm(B, axis=0)[:, None]
    best = (np.inf, start)

    def loss(flat: Array) -> tuple[float, Array]:
        nonlocal best
        K = torch.from_numpy(flat.reshape(start.shape) * unit).requires_grad_()
        try:
            with torch.enable_grad():
                value = -threshold(*model, K).log()
        except (InfeasibleError, SolverError):
            return 50.0, np.zeros_like(flat)
        (gradient,) = torch.autograd.grad(value, K)
        # BFGS gives up at a kink, where two peaks tie, and does not return the best point that it saw.
        best = min(best, (value.item(), K.detach().numpy()), key=lambda pair: pair[0])
        return value.item(), (gradient.numpy() * unit).ravel()

    starts = [start]
    for effort in (1e-2, 1.0):
        with suppress(InfeasibleError):
            starts.append(lqr(A, B, 1.0, effort * np.square(B).sum(0), alpha))
    for gain in starts:
        minimize(loss, (gain / unit).ravel(), jac=True, method="BFGS", options={"maxiter": 100})
    return best[1]
