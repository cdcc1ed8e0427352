"""The plant's linearisation at the operating point, as extra samples for a fit.

A loop spends most of its steps closer to the operating point than any logged sample. There, the error of
a global fit is of first order, and under the predictive hold it alone causes most transmissions. Clean
data give the linearisation to many digits; the prior passes it on, weighted by its accuracy.
"""

from dataclasses import dataclass

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.data.pairs import Samples
from koetc_learn.data.regression import polynomial_terms, regress
from koetc_learn.data.statistics import Statistics

RADIUS = 1e-9  # of its samples, relative to the data: features of second order vanish there
MOST_WEIGHT = 1e5  # in ordinary samples; more would cost the fit its conditioning
USUAL_ERROR = 1e-2  # of an ordinary sample, through what the lift cannot represent
FEWEST_PER_COLUMN = 8  # of the nearer half of the samples, so that each half of those still gives a fit
DEGREES = (3, 5, 7)  # tried in turn: a higher one has less bias and needs more samples
SAMPLES_PER_TERM, MOST_TERMS = 4, 200  # beyond which the polynomial fit is loose, or slow
# A sample weighs 1 / (radius + SOFTENING * the median radius)^3, which cancels the growth of the cubic terms.
SOFTENING = 0.3


@dataclass(frozen=True, eq=False)
class LinearisationPrior:
    samples: Samples
    weight: float

    @classmethod
    def of(cls, samples: Samples, statistics: Statistics) -> "LinearisationPrior | None":
        """None when the data are noisy, and a global fit is as good as a local one."""
        if statistics.noise.any():
            return None
        coords = statistics.coords
        scale = np.r_[statistics.window_scale, statistics.input_scale]
        regressors = np.hstack([samples.now, samples.input]) / scale
        slope, error = _slope(regressors, samples.next[:, : coords.n] / statistics.state_scale)
        now, u = np.hsplit(RADIUS * np.diag(scale), [coords.size])
        following = coords.shift(now, u, RADIUS * slope * statistics.state_scale)
        return cls(Samples(now, u, following), min(USUAL_ERROR / (error + 1e-300), MOST_WEIGHT) / RADIUS)

    @classmethod
    def exact(cls, A: Array, B: Array, statistics: Statistics) -> "LinearisationPrior":
        """For a linear part that is known."""
        now, u = np.hsplit(RADIUS * np.diag(np.r_[statistics.window_scale, statistics.input_scale]), [len(A)])
        return cls(Samples(now, u, now @ A.T + u @ B.T), MOST_WEIGHT / RADIUS)

    def after(self, samples: Samples, weights: Array) -> tuple[Samples, Array]:
        """`samples` and `weights` with the prior's appended."""
        now, u, following = map(np.vstack, zip(samples[:3], self.samples[:3], strict=True))
        return Samples(now, u, following), np.r_[weights, np.full(len(self.samples.now), self.weight)]


def _slope(regressors: Array, targets: Array) -> tuple[Array, float]:
    """The linear part of a local polynomial fit, and by how much two halves of the data disagree on it."""
    width, radius = regressors.shape[1], np.linalg.norm(regressors, axis=1)
    near = np.argsort(radius)[(radius == 0).sum() :][: len(radius) // 2]
    best = np.zeros((width, targets.shape[1])), np.inf
    if len(near) < FEWEST_PER_COLUMN * width:
        return best
    weight = 1 / (radius[near, None] + SOFTENING * np.median(radius[near])) ** 3
    for degree in DEGREES:
        terms = polynomial_terms(regressors[near], min(len(near) // SAMPLES_PER_TERM, MOST_TERMS), degree) * weight
        first, second = (regress(terms[half::2], (targets[near] * weight)[half::2])[0][:width] for half in (0, 1))
        best = min(best, ((first + second) / 2, float(np.abs(first - second).max())), key=lambda fit: fit[1])
    return best
