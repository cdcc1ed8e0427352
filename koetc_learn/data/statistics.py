"""Scales, noise and sample weights, estimated from the data alone."""

from dataclasses import dataclass

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.noise import rounding_step, unexplained_noise
from koetc_learn.data.pairs import Samples
from koetc_learn.data.regression import regress, rms
from koetc_learn.errors import DataError

SAMPLE_LIMIT = 10_000  # statistics do not improve beyond this many pairs
# Samples count alike within this distance of the operating point, plus so many times the noise, which rules there.
WEIGHT_FLOOR, WEIGHT_FLOOR_PER_NOISE = 1e-3, 30
# What a delayed sample adds is not scaled up as if it were below this size, or below so many times its noise.
WHITENING_FLOOR, WHITENING_FLOOR_PER_NOISE = 0.02, 5
REDUNDANCY_SAMPLES, REDUNDANT = 2000, 1e-9  # a column that others determine to rounding; a few samples show it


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
