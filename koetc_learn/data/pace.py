"""How fast a log was sampled for what it shows, and the same log at a slower rate."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.trajectories import Trajectories

PACE_SHARE = 0.3  # of a column's spread
USUAL_PACE, SHORTEST_EPISODE = 6, 20  # samples, for the checks of a log
PACE_SAMPLES = 2000
LAGS = np.unique(np.geomspace(1, 10_000, 60).round().astype(int))


def pace(pairs: Pairs) -> float:
    """The samples in which the fastest state moves by PACE_SHARE of its spread, beyond its noise."""
    states, moved = pairs.data.state_rows, []
    needed = PACE_SHARE**2 * states[pairs.rows(PACE_SAMPLES)].var(0) + 1e-300
    for lag in LAGS:
        if 2 * len(room := pairs.ahead(lag)) < len(pairs):
            break
        rows = room.rows(PACE_SAMPLES)
        moved.append(np.square(states[rows + lag] - states[rows]).mean(0))
        if (moved[-1] - moved[0] > needed).any():
            break
    return float(lag)


def stride(pairs: Pairs, usual_pace: float = USUAL_PACE, fewest: int = SHORTEST_EPISODE, most: float = np.inf) -> int:
    """How many samples make one of a log with the usual pace. Episodes keep `fewest` of those."""
    lengths = np.diff(pairs.spans)[:, 0]
    usual_length = np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf")
    return max(int(min(pace(pairs) / usual_pace, usual_length / fewest, most)), 1)


def thinned(pairs: Pairs, stride: int, smooth: bool = False) -> Pairs:
    """Every `stride`-th state, with the mean input until the next.

    `smooth` first takes the same moving average of both, which a linear plant passes unchanged, and its noise does not.
    """
    if stride == 1:
        return pairs
    data, states, inputs = pairs.data, [], []
    for start, stop in pairs.spans[np.diff(pairs.spans)[:, 0] > 3 * stride]:
        x, u = data.state_rows[start : stop + 1], data.input_rows[start:stop]
        x, u = (_averaged(x, stride), _averaged(u, stride)) if smooth else (x, u)
        states.append(x[::stride])
        inputs.append(_averaged(u, stride)[::stride])
    return Pairs(Trajectories(states, inputs), pairs.coords)


def at_usual_pace(pairs: Pairs) -> Pairs:
    """For a check that counts in samples."""
    return thinned(pairs, stride(pairs))


def _averaged(values: Array, count: int) -> Array:
    sums = np.vstack([0 * values[:1], np.cumsum(values - values[0], 0)])
    return values[0] + (sums[count:] - sums[:-count]) / count
