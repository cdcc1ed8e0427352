"""L-BFGS, for the fits that need more digits than Adam reaches."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

MEMORY = 20  # pairs of steps and gradients; each costs four small operations an iteration


def minimise(loss: Callable[[], Tensor], parameters: Sequence[Tensor], iterations: int) -> None:
    """Leaves the parameters at the lowest loss that it saw, so that a step into NaN loses nothing."""
    lowest, best = float("inf"), [part.detach().clone() for part in parameters]
    optimizer = torch.optim.LBFGS(parameters, max_iter=iterations, history_size=MEMORY, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        nonlocal lowest, best
        optimizer.zero_grad()
        value = loss()
        if not value.isfinite():
            raise FloatingPointError
        if value.item() < lowest:
            lowest, best = value.item(), [part.detach().clone() for part in parameters]
        value.backward()
        return value

    with torch.enable_grad(), suppress(FloatingPointError):
        optimizer.step(closure)
    optimizer.zero_grad()
    with torch.no_grad():
        for part, values in zip(parameters, best, strict=True):
            part.copy_(values)
