"""Modes that no input reaches, and the decay rates that they forbid."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.errors import InfeasibleError

TOLERANCE = 1e-9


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
