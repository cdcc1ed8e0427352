"""What each layer checks of its own result, by other means than those that found it."""

import torch
from torch import Tensor

from koetc_learn._support.devices import holds

LARGE_ENTRY = 100.0  # of a closed loop. Beyond it, rounding alone may move an eigenvalue across the circle
ROUNDINGS, TRIALS = 4, 6  # a gain must then survive so many random changes, each of so many roundings
LMI_TOLERANCE = 1e-5  # relative, between the two backends' thresholds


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
