"""Adam's settings, and the course of its learning rate."""

from typing import Any

import torch

from koetc_learn.training.learner import Learner

# Adam moves every entry by the same amount, and so a large matrix by more than a small one. Beyond these sizes the
# pace falls in proportion.
FULL_PACE_STATES, FULL_PACE_FEATURES = 4, 8
FEATURE_PACE = 0.18  # the model, the gain and γ all depend on the features, and must be able to follow
# A hold that runs the model needs the fit's digits: there the dictionary moves by at most so many times its error.
PACE_PER_ERROR = 30
WARM_UP = 10  # steps, in which Adam's first estimates of the variance are poor


def make_adam(learner: Learner) -> torch.optim.Adam:
    by_states = min(1, FULL_PACE_STATES / len(learner.metric))
    by_features = min(1, FULL_PACE_FEATURES / max(len(learner.mixing), 1))
    groups: list[dict[str, Any]] = [
        {"params": [learner.metric, learner.state_gain], "pace": by_states},
        {"params": [learner.feature_gain, *learner.shape], "pace": by_features},
        {"params": [learner.mixing], "pace": FEATURE_PACE * by_features},
        {"params": list(learner.lift.parameters()), "pace": FEATURE_PACE, "fitted": learner.problem.hold.runs_model},
        {"params": list(learner.log_tolerance), "pace": 1.0},
    ]
    return torch.optim.Adam(groups, foreach=True)


def set_learning_rates(adam: torch.optim.Adam, peak: float, step: int, elapsed: float, fit_error: float | None) -> None:
    """The rate falls to zero over the second half of the schedule."""
    rate = peak * min(1, (step + 1) / WARM_UP) * min(1, 2 * (1 - elapsed))
    for group in adam.param_groups:
        most = PACE_PER_ERROR * fit_error if group.get("fitted") and fit_error is not None else 1.0
        group["lr"] = rate * min(group["pace"], most)
