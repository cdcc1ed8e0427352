"""Scales, noise and sample weights, estimated from the data alone."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.frame import Frame
from koetc_learn.data.pairs import Samples
from koetc_learn.errors import DataError

SAMPLE_LIMIT = 10_000  # statistics do not improve beyond this many pairs


def rms(values: Array) -> Array:
    return np.sqrt(np.mean(np.square(values), axis=0))


def regress(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """Least squares on unit columns. Returns the coefficients and the residuals."""
    scale = np.maximum(rms(regressors), 1e-300)
    coefficients = np.linalg.lstsq(regressors / scale, targets, rcond=1e-12)[0] / scale[:, None]
    return coefficients, targets - regressors @ coefficients


def rounding_step(values: Array) -> float:
    """The grid on which the values lie, or zero."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-12 * np.abs(values).max()]
    if len(gaps) < 5:
        return 0.0
    multiples = np.sort(gaps)[:50] / gaps.min()
    # A signal that decays geometrically has gaps in whole ratios too, but no two alike.
    on_grid = np.abs(multiples - multiples.round()).max() < 0.05 and multiples[2] < 1.5
    return float(gaps.min()) if on_grid else 0.0


def polynomial_terms(values: Array, most: int, highest: int = 3) -> Array:
    """Monomials from degree 1 up to the largest degree, `highest` at most, that needs at most `most` columns."""
    width = values.shape[1]
    columns = [values]
    for degree in range(2, highest + 1):
        if comb(width + degree, degree) - 1 <= most:
            factors = list(combinations_with_replacement(range(width), degree))
            columns.append(values[:, factors].prod(-1))
    return np.hstack(columns)


@dataclass(frozen=True, eq=False)
class Statistics:
    """The size of each column about the operating point, and the standard deviation of each state's noise."""

    frame: Frame
    state_scale: Array
    input_scale: Array
    noise: Array
    redundant: list[int]  # delayed columns of the window that those before them determine exactly

    @classmethod
    def of(cls, samples: Samples, frame: Frame) -> "Statistics":
        states = np.vstack([samples.now[:, : frame.n], samples.next[:, : frame.n]])
        for values, names, remedy in (
            (states, frame.state_names, "Leave it out of the states"),
            (
                samples.input,
                frame.input_names,
                "Without excitation its effect is unknown: log again with dither",
            ),
        ):
            for name, spread in zip(names, np.ptp(values, axis=0), strict=True):
                if spread == 0:
                    raise DataError(f"Column {name!r} is constant, which breaks the rank condition. {remedy}.")
        state_scale, input_scale = rms(states), rms(samples.input)
        regressors = np.hstack([samples.now / frame.spread(state_scale, input_scale), samples.input / input_scale])
        noise = _noise(regressors, samples.next[:, : frame.n] / state_scale, frame.n * (frame.delays + 1))
        rounding = np.array([rounding_step(column) for column in states.T]) / np.sqrt(12)
        return cls(
            frame, state_scale, input_scale, np.maximum(noise * state_scale, rounding), _redundant(regressors, frame)
        )

    @property
    def window_scale(self) -> Array:
        return self.frame.spread(self.state_scale, self.input_scale)

    @property
    def window_noise(self) -> Array:
        return self.frame.spread(self.noise, np.zeros(self.frame.m))

    def weights(self, samples: Samples) -> Array:
        """`1 / (|[x; u]| + floor)`: exponential decay needs relative accuracy, down to the noise."""
        now, u = samples.instruments or (samples.now, samples.input)
        squares = np.square(now) @ self.window_scale**-2 + np.square(u) @ self.input_scale**-2
        floor = 1e-3 + 30 * np.linalg.norm(self.window_noise / self.window_scale)
        return 1 / (np.sqrt(squares) + floor)

    def whitening(self, samples: Samples) -> Array:
        """A matrix T such that `window @ T` has columns of size one.

        The newest state is only scaled, so that monomials keep their meaning. Delayed samples are nearly
        equal to it, and are replaced by what they add to it.
        """
        n, scale = self.frame.n, self.window_scale
        unit = samples.now / scale
        floor = np.maximum(5 * self.window_noise / scale, 0.02)
        factor = np.linalg.cholesky(unit.T @ unit / len(unit) + np.diag(floor**2))
        whitening = np.linalg.inv(factor).T
        whitening[:, :n] = np.eye(len(scale), n)
        return whitening / scale[:, None]


def _redundant(regressors: Array, frame: Frame) -> list[int]:
    """Clean data with more delays than the plant needs have such columns."""
    kept = list(range(frame.n))
    for column in range(frame.n, frame.size):
        if rms(regress(regressors[:2000, kept], regressors[:2000, [column]])[1])[0] > 1e-9:
            kept.append(column)
    return [column for column in range(frame.size) if column not in kept]


def _noise(regressors: Array, targets: Array, measured: int) -> Array:
    """What a flexible model cannot explain near the operating point, unless it vanishes there.

    Model error shrinks towards an equilibrium and noise does not, which tells them apart.
    """
    n, width = targets.shape[1], regressors.shape[1]
    radius = np.linalg.norm(regressors, axis=1)
    order = np.argsort(radius)
    order = order[radius[order] > 0]
    near = order[: max(len(order) // 4, 30 * width)]
    if len(near) < 4 * width + 4:
        return np.zeros(n)
    terms = polynomial_terms(regressors[near], min(len(near) // 5, 130))
    weight = 1 / (radius[near, None] + 0.1 * np.median(radius[near]))
    coefficients, residuals = regress(terms * weight, targets[near] * weight)
    residuals = residuals / weight / np.sqrt(1 - terms.shape[1] / len(near))
    third = len(near) // 3
    inner, outer = np.abs(residuals[:third]).mean(0), np.abs(residuals[-third:]).mean(0)
    nearer = radius[near[:third]].mean() / radius[near[-third:]].mean()
    noisy = (inner > np.clip(np.sqrt(nearer), 0.45, 0.8) * outer) & (inner > 1e-5)
    if nearer > 0.6 and inner.max() < 5e-3:
        # With many states no sample comes close. Model error still differs from noise in that it persists.
        by_time = np.argsort(near)
        follows = np.diff(near[by_time]) == 1
        before, after = residuals[by_time[:-1][follows]], residuals[by_time[1:][follows]]
        noisy &= (before * after).sum(0) <= 0.5 * (before * before).sum(0)
    if not noisy.any():
        return np.zeros(n)
    # The residual holds the noise of the next sample and, through the model, that of the window.
    amplification = np.sqrt(1 + np.minimum(np.square(coefficients[:measured]).sum(0), 5))
    return np.where(inner > 1e-5, np.sqrt(np.pi / 2) * inner / amplification, 0)
