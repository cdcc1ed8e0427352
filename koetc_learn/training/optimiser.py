"""Adam's settings, and the course of its learning rate."""

from typing import Any

import torch

from koetc_learn.training.learner import Learner
from koetc_learn.training.schedule import Schedule

BETAS = (0.9, 0.99)  # a short memory of the variance, since a run has only about a hundred steps
# Adam moves every entry by the same amount, and so a large matrix by more than a small one. Beyond these sizes the
# pace falls in proportion.
FULL_PACE_STATES, FULL_PACE_FEATURES = 4, 8
FEATURE_PACE = 0.3  # the model, the gain and γ all depend on the features, and must be able to follow
# Without an observer the gradient is that of whole runs, and gain and metric can take longer steps. The features
# start from a fit, and the steps must not undo it.
RUN_PACE, FITTED_PACE = 1.7, 0.6
# A hold that runs the model needs the fit's digits: there the dictionary moves by at most so many times its error.
PACE_PER_ERROR = 30
WARM_UP = 10  # steps, in which Adam's first estimates of the variance are poor
FINAL_RATE = 0.03  # of the learning rate, which falls to this over the second half


def make_adam(learner: Learner) -> torch.optim.Adam:
    by_states, by_features = (
        min(1, FULL_PACE_STATES / len(learner.metric)),
        min(1, FULL_PACE_FEATURES / max(len(learner.mixing), 1)),
    )
    linear, features = (
        (RUN_PACE, FITTED_PACE * FEATURE_PACE) if learner.problem.estimation is None else (1, FEATURE_PACE)
    )
    groups: list[dict[str, Any]] = [
        {"params": [learner.metric, learner.state_gain], "pace": linear * by_states},
        {"params": [learner.feature_gain], "pace": linear * by_features},
        {"params": [learner.mixing], "pace": features * by_features},
        {"params": list(learner.lift.parameters()), "pace": features, "fitted": learner.problem.hold.anchored},
        {"params": list(learner.widening), "pace": linear},
        {"params": list(learner.shape), "pace": linear * by_features},
    ]
    return torch.optim.Adam(groups, betas=BETAS, foreach=True)


def set_learning_rates(adam: torch.optim.Adam, schedule: Schedule, step: int, feature_error: float | None) -> None:
    rising, falling = min(1, (step + 1) / WARM_UP), min(1, 2 * (1 - step / schedule.steps))
    rate = schedule.learning_rate * rising * (FINAL_RATE + (1 - FINAL_RATE) * falling)
    for group in adam.param_groups:
        careful = group.get("fitted") and feature_error is not None
        group["lr"] = rate * (min(group["pace"], PACE_PER_ERROR * (feature_error or 0)) if careful else group["pace"])
