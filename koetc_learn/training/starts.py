"""Where practice runs start."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import rms
from koetc_learn.identification.surrogate_fit import SURROGATE_SAMPLES

# The episodes' own beginnings are used if there are so many, and they are this large against the usual window.
FEWEST_BEGINNINGS, SMALLEST_BEGINNINGS = 10, 0.5
BEGINNINGS_SHARE = 0.75  # the rest still come from the log's excursions
JITTER = 0.25  # of the difference between two beginnings, which reaches the corners that the log missed


def draw_starts(pairs: Pairs, scale: Array, count: int, rng: np.random.Generator) -> Array:
    """Windows (count, d) like those that the log began its episodes from, or like its larger excursions."""
    windows = pairs.sample(SURROGATE_SAMPLES).now
    radius = np.linalg.norm(windows / scale, axis=1) + 1e-300
    starts = windows[rng.choice(len(windows), count, p=radius / radius.sum())]
    beginnings = pairs.episode_starts()
    size, usual = (np.linalg.norm(rms(rows) / scale) if len(rows) else 0 for rows in (beginnings, windows))
    if len(beginnings) >= FEWEST_BEGINNINGS and size > SMALLEST_BEGINNINGS * usual:
        # Jitter along the starts' own covariance, so that delayed samples stay consistent with each other.
        share = int(BEGINNINGS_SHARE * count)
        first, second, third = beginnings[rng.integers(len(beginnings), size=(3, share))]
        jittered = first + JITTER * rng.normal(size=(share, 1)) * (second - third)
        starts[:share] = jittered.clip(beginnings.min(0), beginnings.max(0))
    return rng.permutation(starts)
