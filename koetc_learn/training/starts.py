"""Where practice runs start."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import rms


def draw_starts(pairs: Pairs, scale: Array, count: int, rng: np.random.Generator) -> Array:
    """Windows (count, d) like those that the log began its episodes from, or like its larger excursions."""
    windows = pairs.sample(4000).now
    radius = np.linalg.norm(windows / scale, axis=1) + 1e-300
    starts = windows[rng.choice(len(windows), count, p=radius / radius.sum())]
    beginnings = pairs.episode_starts()
    if len(beginnings) >= 10 and np.linalg.norm(rms(beginnings) / scale) > 0.5 * np.linalg.norm(rms(windows) / scale):
        # Jitter along the starts' own covariance, so that delayed samples stay consistent with each other.
        share = 3 * count // 4
        first, second, third = beginnings[rng.integers(len(beginnings), size=(3, share))]
        jittered = first + 0.25 * rng.normal(size=(share, 1)) * (second - third)
        starts[:share] = jittered.clip(beginnings.min(0), beginnings.max(0))
    return rng.permutation(starts)
