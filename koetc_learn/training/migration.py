"""Checkpoints of earlier releases. docs/files.md lists what each version holds."""

from typing import Any

import torch
from torch import Tensor

VERSION = 4


def migrated(
    state: dict[str, Tensor], progress: dict[str, Any], fresh_state: dict[str, Tensor], fresh_progress: dict[str, Any]
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """From versions 1 to 3. What they lack is as in a module that has not begun, and their best is scored anew."""
    state, first = dict(state), fresh_state.get("learner.log_tolerance.0", fresh_state["first"][:0]).reshape(-1)
    tolerance, widening = state.pop("learner.tolerance", None), state.pop("learner.widening.0", None)
    # In a vector of all weights, the log of the tolerance follows the lift's, and comes before V's shape.
    after = fresh_state.get("learner.shape.0", first[:0]).numel()

    def log_tolerance(old: Tensor) -> Tensor:
        """With an observer the tolerance itself was stored, and else the log of a factor on the first."""
        if not len(first) or not len(old):
            return first
        return old.log().to(first) if tolerance is not None else first + old.to(first)

    for name in {"first", "best", "last_feasible"} & set(state):
        weights, stored = state[name].to(first.device), int(tolerance is not None or widening is not None)
        at = 0 if tolerance is not None else len(weights) - after - stored
        rest = torch.cat([weights[:at], weights[at + stored :]])
        state[name] = torch.cat(
            [rest[: len(rest) - after], log_tolerance(weights[at : at + stored]), rest[len(rest) - after :]]
        )
    if len(first) and (now := widening if tolerance is None else tolerance) is not None:
        state["learner.log_tolerance.0"] = log_tolerance(now.reshape(1))[0]
    for name in ("late", "carried", "recent_cost"):
        state.pop(name, None)
    kept = {name: value for name, value in progress.items() if name in fresh_progress}
    return fresh_state | state, {"begun": True} | kept | {"best_score": None}
