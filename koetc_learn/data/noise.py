"""Measurement noise and rounding, from the data alone."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.regression import polynomial_terms, regress

# Values lie on a grid if the smallest gaps between them, of which there must be a few, are whole multiples to this.
FEWEST_GAPS, GAPS, OFF_GRID = 5, 50, 0.05
NEAR_SHARE = 4  # the nearest quarter of the samples is fitted,
WANTED_PER_COLUMN, FEWEST_PER_COLUMN = 30, 4  # or more in a short log, and in a shorter one no noise is estimated
SAMPLES_PER_TERM, MOST_TERMS = 5, 130  # a cubic in up to seven columns
SOFTENING = 0.1  # of the median radius, added to each, so that the very nearest samples do not take all the weight
# Noise is as large in the inner third as in the outer; model error shrinks at least like the root of the radius.
# The ratio that tells them apart stays within these bounds.
INNER_TO_OUTER = (0.45, 0.8)
NO_NOISE = 1e-5  # of a state's size
# Where the inner third is no nearer than this to the outer, and the residual is this small, it is taken for model
# error if it is so correlated from one sample to the next.
NOT_NEARER, SMALL_RESIDUAL, PERSISTENT = 0.6, 5e-3, 0.5
MOST_AMPLIFICATION = 5  # of the noise's variance by the model; a larger figure is the fit's own error


def rounding_step(values: Array) -> float:
    """The grid on which the values lie, or zero."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-12 * np.abs(values).max()]
    if len(gaps) < FEWEST_GAPS:
        return 0.0
    multiples = np.sort(gaps)[:GAPS] / gaps.min()
    # A signal that decays geometrically has gaps in whole ratios too, but no two alike.
    on_grid = np.abs(multiples - multiples.round()).max() < OFF_GRID and multiples[2] < 1.5
    return float(gaps.min()) if on_grid else 0.0


def unexplained_noise(regressors: Array, targets: Array, measured: int) -> Array:
    """What a flexible model cannot explain near the operating point, unless it vanishes there.

    Model error shrinks towards an equilibrium and noise does not, which tells them apart.
    """
    n, width = targets.shape[1], regressors.shape[1]
    radius = np.linalg.norm(regressors, axis=1)
    order = np.argsort(radius)
    order = order[radius[order] > 0]
    near = order[: max(len(order) // NEAR_SHARE, WANTED_PER_COLUMN * width)]
    if len(near) < FEWEST_PER_COLUMN * (width + 1):
        return np.zeros(n)
    terms = polynomial_terms(regressors[near], min(len(near) // SAMPLES_PER_TERM, MOST_TERMS))
    weight = 1 / (radius[near, None] + SOFTENING * np.median(radius[near]))
    coefficients, residuals = regress(terms * weight, targets[near] * weight)
    residuals = residuals / weight / np.sqrt(1 - terms.shape[1] / len(near))
    third = len(near) // 3
    inner, outer = np.abs(residuals[:third]).mean(0), np.abs(residuals[-third:]).mean(0)
    nearer = radius[near[:third]].mean() / radius[near[-third:]].mean()
    noisy = (inner > np.clip(np.sqrt(nearer), *INNER_TO_OUTER) * outer) & (inner > NO_NOISE)
    if nearer > NOT_NEARER and inner.max() < SMALL_RESIDUAL:
        # With many states no sample comes close. Model error still differs from noise in that it persists.
        by_time = np.argsort(near)
        follows = np.diff(near[by_time]) == 1
        before, after = residuals[by_time[:-1][follows]], residuals[by_time[1:][follows]]
        noisy &= (before * after).sum(0) <= PERSISTENT * (before * before).sum(0)
    if not noisy.any():
        return np.zeros(n)
    # The residual holds the noise of the next sample and, through the model, that of the window.
    amplification = np.sqrt(1 + np.minimum(np.square(coefficients[:measured]).sum(0), MOST_AMPLIFICATION))
    return np.where(inner > NO_NOISE, np.sqrt(np.pi / 2) * inner / amplification, 0)
