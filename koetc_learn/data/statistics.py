"""Scales, noise, sample weights and instrumental variables, estimated from the data alone."""

from dataclasses import dataclass

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.regression import polynomial_terms, regress, rms
from koetc_learn.errors import DataError

SAMPLE_LIMIT = 10_000  # statistics do not improve beyond this many pairs
SURROGATE_SAMPLES = 4000  # nor does a small network, or a local polynomial
# Samples count alike within this distance of the operating point, plus so many times the noise, which rules there.
WEIGHT_FLOOR, WEIGHT_FLOOR_PER_NOISE = 1e-3, 30
# What a delayed sample adds is not scaled up as if it were below this size, or below so many times its noise.
WHITENING_FLOOR, WHITENING_FLOOR_PER_NOISE = 0.02, 5
REDUNDANCY_SAMPLES, REDUNDANT = 2000, 1e-9  # a column that others determine to rounding; a few samples show it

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

FEWEST_FOR_INSTRUMENTS = 20  # samples. Instruments trade bias for variance, which a short log cannot afford
WEAK_INSTRUMENT = 0.5  # an instrument that leaves more than this share of a state's variance unexplained does harm


@dataclass(frozen=True, eq=False)
class Statistics:
    """The size of each column about the operating point, and the standard deviation of each state's noise."""

    coords: Coordinates
    state_scale: Array
    input_scale: Array
    noise: Array
    redundant: list[int]  # delayed columns of the window that those before them determine exactly

    @classmethod
    def of(cls, samples: Samples, coords: Coordinates) -> "Statistics":
        states = np.vstack([samples.now[:, : coords.n], samples.next[:, : coords.n]])
        for values, names, remedy in (
            (states, coords.state_names, "Leave it out of the states"),
            (
                samples.input,
                coords.input_names,
                "Without excitation its effect is unknown: log again with dither",
            ),
        ):
            for name, spread in zip(names, np.ptp(values, axis=0), strict=True):
                if spread == 0:
                    raise DataError(f"Column {name!r} is constant, which breaks the rank condition. {remedy}.")
        state_scale, input_scale = rms(states), rms(samples.input)
        regressors = np.hstack([samples.now / coords.spread(state_scale, input_scale), samples.input / input_scale])
        noise = unexplained_noise(regressors, samples.next[:, : coords.n] / state_scale, coords.n * (coords.delays + 1))
        rounding = np.array([rounding_step(column) for column in states.T]) / np.sqrt(12)
        return cls(
            coords, state_scale, input_scale, np.maximum(noise * state_scale, rounding), _redundant(regressors, coords)
        )

    @property
    def window_scale(self) -> Array:
        return self.coords.spread(self.state_scale, self.input_scale)

    @property
    def window_noise(self) -> Array:
        return self.coords.spread(self.noise, np.zeros(self.coords.m))

    def weights(self, samples: Samples) -> Array:
        """`1 / (|[x; u]| + floor)`: exponential decay needs relative accuracy, down to the noise."""
        now, u = samples.instruments or (samples.now, samples.input)
        squares = np.square(now) @ self.window_scale**-2 + np.square(u) @ self.input_scale**-2
        floor = WEIGHT_FLOOR + WEIGHT_FLOOR_PER_NOISE * np.linalg.norm(self.window_noise / self.window_scale)
        return 1 / (np.sqrt(squares) + floor)

    def whitening(self, samples: Samples) -> Array:
        """A matrix T such that `window @ T` has columns of size one.

        The newest state is only scaled, so that monomials keep their meaning. Delayed samples are nearly
        equal to it, and are replaced by what they add to it.
        """
        n, scale = self.coords.n, self.window_scale
        unit = samples.now / scale
        floor = np.maximum(WHITENING_FLOOR_PER_NOISE * self.window_noise / scale, WHITENING_FLOOR)
        factor = np.linalg.cholesky(unit.T @ unit / len(unit) + np.diag(floor**2))
        whitening = np.linalg.inv(factor).T
        whitening[:, :n] = np.eye(len(scale), n)
        return whitening / scale[:, None]


def _redundant(regressors: Array, coords: Coordinates) -> list[int]:
    """Clean data with more delays than the plant needs have such columns."""
    kept = list(range(coords.n))
    for column in range(coords.n, coords.size):
        if (
            rms(regress(regressors[:REDUNDANCY_SAMPLES, kept], regressors[:REDUNDANCY_SAMPLES, [column]])[1])[0]
            > REDUNDANT
        ):
            kept.append(column)
    return [column for column in range(coords.size) if column not in kept]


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


def instrumented(pairs: Pairs, statistics: Statistics) -> Pairs:
    """The same pairs, carrying instruments where they are needed and strong enough.

    Noise on the regressors pulls a least-squares A towards zero, so that an unstable plant can look stable. The state
    as predicted from the sample before carries the signal and none of that noise.
    With delays they are not needed: the fit is then a predictor that does its own filtering.
    """
    coords = pairs.coords
    if coords.delays or not statistics.noise.any():
        return pairs
    rows = pairs.ahead(2).rows(SAMPLE_LIMIT)
    if len(rows) < FEWEST_FOR_INSTRUMENTS * (coords.n + coords.m):
        return pairs
    before, now = pairs.at(rows), pairs.at(rows + 1)
    past = np.hstack([before.now, before.input])
    prediction, surprise = regress(past, now.now)
    if (surprise.var(0) > WEAK_INSTRUMENT * now.now.var(0)).any():
        return pairs
    # Feedback hands the newest noise straight on to the input, so that part is taken out of it as well.
    feedthrough = regress(np.hstack([now.now, past]), now.input)[0][: coords.n]
    return Pairs(pairs.data, coords, pairs.spans, (prediction, feedthrough))
