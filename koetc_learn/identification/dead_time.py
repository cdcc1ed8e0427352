"""A first estimate of each input's dead time. The fit of a model then moves it."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import regress
from koetc_learn.identification.windows import Windows, flat, log_volumes, window_room

LONGEST_DEAD_TIME = 250  # samples. Beyond this, the loop is sampled far faster than it can act
OUTPUT_LAGS = 20  # enough to whiten the noise, so that feedback does not pass for an early effect
FEW_LAGS = 2
# A lag without effect gains 1 in twice the log likelihood, per output. It must gain this many times more to count.
SIGNIFICANCE = 4.0
# In a long log, the slightest nonlinearity is significant. So the early lags must also hold this share of the effect.
LEAST_SHARE = 0.02


def scan_dead_times(pairs: Pairs, scales: tuple[Array, Array]) -> tuple[int, ...]:
    """For each input, how many of its newest lags a long ARX model can do without."""
    (n, m), room = map(len, scales), window_room(pairs)
    lags = min(OUTPUT_LAGS, room // 3)
    longest = min(LONGEST_DEAD_TIME, room - lags, len(pairs) // (10 * m))
    if lags < 2 or longest < 1:
        return (0,) * m
    windows, dead_times = Windows.of(pairs, scales, lags, 1, longest), []
    for column in range(m):
        others = np.delete(windows.inputs[:, :-1], column, 2)
        regressors = np.hstack([flat(windows.outputs[:, :-1]), flat(others), windows.inputs[:, :-1, column]])
        # Entry d leaves out the input's d newest lags.
        loss = log_volumes(regressors, windows.outputs[:, -1])[::-1][: longest + lags + 1]
        lost = loss - loss[0]
        chance = SIGNIFICANCE * n / max(windows.count - regressors.shape[1], 1) * np.arange(len(lost))
        significant = int(np.argmin((lost - chance)[: longest + 1]))
        sizeable = int(np.argmax(lost > LEAST_SHARE * lost[-1])) - 1
        dead_time = max(significant, sizeable)
        # An input without any effect has no dead time.
        dead_times.append(_confirmed(windows, column, dead_time) if 0 < dead_time < longest else 0)
    return tuple(dead_times)


def _confirmed(windows: Windows, column: int, dead_time: int) -> int:
    """The newest values of a smooth input follow from a long past. So look again, with only a few lags of it."""
    known = np.hstack([flat(windows.outputs[:, :-1]), flat(np.delete(windows.inputs[:, :-1], column, 2))])
    left = regress(known, np.hstack([windows.outputs[:, -1], windows.inputs[:, -2::-1, column]]))[1]
    y, newest_first = np.hsplit(left, [windows.outputs.shape[2]])
    return int(np.argmin([log_volumes(newest_first[:, d : d + FEW_LAGS], y)[-1] for d in range(dead_time + 1)]))
