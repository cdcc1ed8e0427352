"""Adam's settings, and the course of its learning rate."""

import torch

from koetc_learn.training.learner import Learner
from koetc_learn.training.schedule import Schedule

BETAS = (0.9, 0.99)  # a short memory of the variance, since a run has only about a hundred steps
# Adam moves every entry by the same amount, and so a large matrix by more than a small one. Beyond these sizes the
# pace falls in proportion.
FULL_PACE_STATES, FULL_PACE_FEATURES = 4, 8
FEATURE_PACE = 0.3  # the model, the gain and γ all depend on the features, and must be able to follow
WARM_UP = 10  # steps, in which Adam's first estimates of the variance are poor
FINAL_RATE = 0.03  # of the learning rate, which falls to this over the second half


def make_adam(learner: Learner) -> torch.optim.Adam:
    by_states, by_features = (
        min(1, FULL_PACE_STATES / len(learner.metric)),
        min(1, FULL_PACE_FEATURES / max(len(learner.mixing), 1)),
    )
    groups = [
        {"params": [learner.metric, learner.state_gain], "pace": by_states},
        {"params": [learner.feature_gain], "pace": by_features},
        {"params": [learner.mixing], "pace": FEATURE_PACE * by_features},
        {"params": list(learner.lift.parameters()), "pace": FEATURE_PACE},
    ]
    return torch.optim.Adam(groups, betas=BETAS, foreach=True)


def learning_rate(schedule: Schedule, step: int) -> float:
    rising, falling = min(1, (step + 1) / WARM_UP), min(1, 2 * (1 - step / schedule.steps))
    return schedule.learning_rate * rising * (FINAL_RATE + (1 - FINAL_RATE) * falling)
