"""Instrumental variables, which keep measurement noise from biasing a fit.

Noise on the regressors pulls a least-squares A towards zero, so that an unstable plant can look stable.
The state as predicted from the sample before carries the signal and none of that noise.
"""

import numpy as np

from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import regress
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics

FEWEST_PER_COLUMN = 20  # samples. Instruments trade bias for variance, which a short log cannot afford
WEAK = 0.5  # an instrument that leaves more than this share of a state's variance unexplained does harm


def instrumented(pairs: Pairs, statistics: Statistics) -> Pairs:
    """The same pairs, carrying instruments where they are needed and strong enough.

    With delays they are not needed: the fit is then a predictor that does its own filtering.
    """
    coords = pairs.coords
    if coords.delays or not statistics.noise.any():
        return pairs
    rows = pairs.ahead(2).rows(SAMPLE_LIMIT)
    if len(rows) < FEWEST_PER_COLUMN * (coords.n + coords.m):
        return pairs
    before, now = pairs.at(rows), pairs.at(rows + 1)
    past = np.hstack([before.now, before.input])
    prediction, surprise = regress(past, now.now)
    if (surprise.var(0) > WEAK * now.now.var(0)).any():
        return pairs
    # Feedback hands the newest noise straight on to the input, so that part is taken out of it as well.
    feedthrough = regress(np.hstack([now.now, past]), now.input)[0][: coords.n]
    return Pairs(pairs.data, coords, pairs.spans, (prediction, feedthrough))
