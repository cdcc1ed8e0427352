"""Which samples the first features, and from then on the model, are fitted to."""

import copy
import math
from contextlib import suppress

import torch

from koetc_learn.errors import KoetcError
from koetc_learn.training.learner import Learner
from koetc_learn.training.validation import Validation


def fit_first_features(learner: Learner, validation: Validation, iterations: int) -> float | None:
    """Returns their relative error, or None if there are no features.

    A feature's next value is bilinear in the state and the input, which no linear model holds under a log's dither.
    A hold that runs the model therefore also tries the logged states under the linear design's own inputs. That
    leans on the surrogate, so validation decides.
    """
    if not len(learner.mixing):
        return None
    if not learner.problem.hold.anchored:
        return learner.fit_features(iterations)
    untrained, fits = copy.deepcopy(learner.state_dict()), []
    for closed_loop in (False, True):
        learner.load_state_dict(untrained)
        learner.closed_loop, score = closed_loop, math.inf
        error = learner.fit_features(iterations)
        with suppress(KoetcError), torch.no_grad():
            design = learner()
            score = validation.judge(design.lift, design.policy).summary()["score"]
        fits.append((score, closed_loop, error, copy.deepcopy(learner.state_dict())))
    _, learner.closed_loop, error, state = min(fits, key=lambda fit: fit[0])
    learner.load_state_dict(state)
    return error
