"""Instrumental variables, which keep measurement noise from biasing a fit.

Noise on the regressors pulls a least-squares A towards zero, so that an unstable plant can look stable.
The state as predicted from the sample before carries the signal and none of that noise.
"""

import numpy as np

from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics, regress


def instrumented(pairs: Pairs, statistics: Statistics) -> Pairs:
    """The same pairs, carrying instruments where they are needed and strong enough.

    With delays they are not needed: the fit is then a predictor that does its own filtering.
    """
    frame = pairs.frame
    if frame.delays or not statistics.noise.any():
        return pairs
    rows = pairs.ahead(2).rows(SAMPLE_LIMIT)
    if len(rows) < 20 * (frame.n + frame.m):
        return pairs
    before, now = pairs.at(rows), pairs.at(rows + 1)
    past = np.hstack([before.now, before.input])
    prediction, surprise = regress(past, now.now)
    if (surprise.var(0) > 0.5 * now.now.var(0)).any():
        return pairs
    # Feedback hands the newest noise straight on to the input, so that part is taken out of it as well.
    feedthrough = regress(np.hstack([now.now, past]), now.input)[0][: frame.n]
    return Pairs(pairs.data, frame, pairs.spans, (prediction, feedthrough))
