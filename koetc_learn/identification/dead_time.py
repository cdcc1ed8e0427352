"""A first estimate of each input's dead time. The fit of a model then moves it."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import regress
from koetc_learn.identification.windows import Windows, flat, log_volumes, window_room

LONGEST_DEAD_TIME = 250  # samples. Beyond this, the loop is sampled far faster than it can act
OUTPUT_LAGS = 20  # enough to whiten the noise, so that feedback does not pass for an early effect
# The input enters as its sums over so many lags. Few coefficients find a weak effect that a coefficient for each lag
# would lose in the noise, and cannot extrapolate a smooth input to feign a dead time.
WIDTHS = (1, 3, 8, 20)
# In twice the log likelihood, per output: what chance does not gain at any of a few hundred dead times, and by how
# much a longer dead time must beat a shorter.
SIGNIFICANT, BETTER = 25.0, 4.0


def scan_dead_times(pairs: Pairs, scales: tuple[Array, Array], longest: int = LONGEST_DEAD_TIME) -> tuple[int, ...]:
    """For each input, the delay with which it adds most to a prediction from the outputs and the other inputs."""
    (n, m), room = map(len, scales), window_room(pairs)
    lags = min(OUTPUT_LAGS, room // 3)
    longest = min(longest, room - lags, len(pairs) // (10 * m))
    if lags < 2 or longest < 1:
        return (0,) * m
    windows, widths = Windows.of(pairs, scales, lags, 1, longest), np.unique(np.minimum(WIDTHS, lags))
    # Entry [:, d, j] is the sum of input j's d newest lags.
    sums = np.pad(windows.inputs[:, -2::-1].cumsum(1), ((0, 0), (1, 0), (0, 0)))
    dead_times = []
    for column in range(m):
        known = np.hstack([flat(windows.outputs[:, :-1]), flat(np.delete(sums[:, 1:], column, 2))])
        y, own = np.hsplit(regress(known, np.hstack([windows.outputs[:, -1], sums[:, :, column]]))[1], [n])
        volumes = np.array([log_volumes(own[:, d + widths] - own[:, [d]], y) for d in range(longest + 1)])
        gains = (volumes[:, 0] - volumes[:, -1]) * max(windows.count - known.shape[1], 1) / n
        dead_times.append(int(np.argmax(gains > gains.max() - BETTER)) if gains.max() > SIGNIFICANT else 0)
    return tuple(dead_times)
