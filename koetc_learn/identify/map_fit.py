"""Fitting the maps together with a linear core, by the error in y of predictions many steps ahead.

The best one-step fit can be a bad model. And a prediction must run free: if f were fed the measured outputs, it would
learn to pass them on. Feedback in the log biases such a fit, but mostly its linear part, which is identified anew.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koetc_learn._support.aliases import Array, Flags, Named
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.trajectories import Trajectories, stretches
from koetc_learn.identify.candidates import LEAST_SENSOR_NOISE
from koetc_learn.identify.kalman import Uncertainty, design_observer, filtered
from koetc_learn.identify.map_family import MapFamily
from koetc_learn.identify.prediction_error import DIFFERENCE, free_directions, packed, state_from_past, unpacked
from koetc_learn.identify.subspace import block_weights, whitening
from koetc_learn.models.hammerstein_wiener import StaticMaps
from koetc_learn.models.state_space import InnovationsModel, acting_inputs

FITTED_VALUES, SCORED_VALUES = 240, 1500  # windows times outputs
ITERATIONS, TOLERANCE = 12, 8e-3  # a smaller gain in the log of the error ends the search
DAMPINGS = np.geomspace(1e-6, 1, 7)  # that each iteration tries, side by side
RESAMPLE_DAMPING = 1e-4
WILD = 10.0  # spreads. A prediction is held there, so that one that runs away stays finite

MOST_VALUES, EXCERPT_ROWS = 16_000, 2000  # of the outputs. A few dozen weights gain nothing from more


class Estimate(NamedTuple):
    """All are for columns of unit size."""

    core: InnovationsModel
    offsets: Array  # of w and v
    weights: Array  # of the family's shapes; those of a simpler family are the first of a richer one's


class MapFit:
    """`age` counts, for each row, the rows before it in its episode. Only errors on the rows `counted` count.

    Predictions start from `past` rows, and their errors are averaged between one of `horizons` and the next.
    They start on a counted row, or `anywhere`.
    """

    def __init__(
        self,
        family: MapFamily,
        age: Array,
        counted: Flags,
        past: int,
        horizons: Array,
        values: int,
        anywhere: bool = False,
    ) -> None:
        self.family, self.past, future = family, past, horizons[-1]
        room = np.flatnonzero((age[future - 1 :] >= past + future - 1) & (anywhere | counted[: len(age) - future + 1]))
        starts = room[np.unique(np.linspace(0, len(room) - 1, values // family.n).astype(int))] if len(room) else room
        self._before, self._ahead = (starts[:, None] + np.arange(*steps) for steps in ((-past, 0), (future,)))
        band = np.searchsorted(horizons, np.arange(future), "right")
        self._bands, self._counted = np.eye(len(horizons))[band], counted[self._ahead].T
        # Windows that overlap are worth less than they look.
        self.worth = min(len(starts), counted.sum() / future) * len(horizons) * family.n

    def error(self, estimate: Estimate) -> float:
        """The log of the geometric mean, over horizons and outputs, of the rms error in spreads."""
        estimate = self._widened(estimate)
        with np.errstate(all="ignore"):
            return float(np.log(self._mean_squares(self._errors(estimate, self._start(estimate)[None]))).mean() / 2)

    def refined(self, estimate: Estimate) -> Estimate:
        """Levenberg and Marquardt's method. The valleys are curved, so each step is corrected for the bend along it."""
        estimate = self._widened(estimate)
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                directions, jacobian, errors, scale = self._linearised(estimate)
                point, (curvature, slope) = self._start(estimate), self._quadratic(estimate, jacobian, errors)
                inverses, jacobian = np.linalg.inv(_damped(curvature, DAMPINGS)), jacobian.reshape(len(jacobian), -1)
                steps = -inverses @ slope
                bends = (self._errors(estimate, point + steps @ directions) * scale - errors).reshape(len(steps), -1)
                steps -= (inverses @ (np.nan_to_num(bends - steps @ jacobian) @ jacobian.T)[..., None])[..., 0]
                points = np.vstack([point, point + steps @ directions])
                losses = self._losses(estimate, points)
                estimate = self._at(estimate, points[losses.argmin()])
                if not losses[0] > losses.min() + TOLERANCE:
                    break
        return estimate

    def resampled(self, estimate: Estimate, count: int) -> list[Array]:
        """The weights as other runs of the same experiment might have given them, to first order."""
        _, jacobian, errors, _ = self._linearised(estimate)
        found = []
        for seed in range(count):
            shares = np.sqrt(block_weights(errors.shape[1], seed))[:, None]
            curvature, slope = self._quadratic(estimate, jacobian * shares, errors * shares)
            step = np.linalg.solve(_damped(curvature, np.array(RESAMPLE_DAMPING)), slope)
            found.append(estimate.weights - step[len(step) - self.family.size :])
        return found

    def _widened(self, estimate: Estimate) -> Estimate:
        return estimate._replace(weights=np.pad(estimate.weights, (0, self.family.size - len(estimate.weights))))

    def _start(self, estimate: Estimate) -> Array:
        return np.concatenate([packed(estimate.core), estimate.offsets, estimate.weights])

    def _parts(self, like: Estimate, points: Array) -> list[Array]:
        core, offsets, weights = np.hsplit(points, np.cumsum([len(packed(like.core)), len(like.offsets)]))
        return [*unpacked(core, like.core), offsets, weights]

    def _at(self, like: Estimate, point: Array) -> Estimate:
        A, B, C, L, offsets, weights = (part[0] for part in self._parts(like, point[None]))
        return Estimate(replace(like.core, A=A, B=B, C=C, L=L), offsets, weights)

    def _losses(self, like: Estimate, points: Array) -> Array:
        squares = self._mean_squares(self._errors(like, points))
        prior = np.square(self._parts(like, points)[-1]).sum(1) / self.worth
        return np.nan_to_num((np.log(squares).mean((1, 2)) + prior) / 2, nan=np.inf, posinf=np.inf)

    def _linearised(self, estimate: Estimate) -> tuple[Array, Array, Array, Array]:
        """The directions in which a point can move, the errors' slopes along them, the errors, and their scale."""
        core, point = free_directions(estimate.core), self._start(estimate)
        directions = np.eye(len(point))[core.shape[1] - len(core) :]
        directions[: len(core), : core.shape[1]] = core
        errors = self._errors(estimate, np.vstack([point, point + DIFFERENCE * directions]))
        counts, squares = self._counted.sum(1) @ self._bands, self._mean_squares(errors[:1])[0]
        scale = (self._bands @ (squares * squares.size * np.maximum(counts, 1)[:, None]) ** -0.5)[:, None]
        errors = np.nan_to_num(errors * scale)
        return directions, (errors[1:] - errors[0]) / DIFFERENCE, errors[0], scale

    def _quadratic(self, estimate: Estimate, jacobian: Array, errors: Array) -> tuple[Array, Array]:
        """Gauss and Newton's curvature of the loss, and its slope."""
        jacobian, others = jacobian.reshape(len(jacobian), -1), (len(jacobian) - self.family.size, 0)
        prior = np.pad(np.ones(self.family.size), others) / self.worth
        return jacobian @ jacobian.T + np.diag(prior), jacobian @ errors.ravel() + prior * np.pad(
            estimate.weights, others
        )

    def _mean_squares(self, errors: Array) -> Array:
        """(points, horizons, n). An error below the noise that the observer assumes is as good as none."""
        counts = np.maximum(self._counted.sum(1) @ self._bands, 1)
        return self._bands.T @ np.square(errors).sum(2) / counts[:, None] + LEAST_SENSOR_NOISE**2

    def _errors(self, like: Estimate, points: Array) -> Array:
        """(points, steps, windows, n). NaN for a point whose filter explodes."""
        try:
            return self._errors_of(like, points)
        except np.linalg.LinAlgError:
            if len(points) == 1:
                return np.full((1, *self._counted.shape, self.family.n), np.nan)
            return np.concatenate([self._errors(like, point[None]) for point in points])

    def _errors_of(self, like: Estimate, points: Array) -> Array:
        family, n, (A, B, C, L, offsets, weights) = self.family, self.family.n, self._parts(like, points)
        w, levels, v, flatness = family.signals(weights)
        known = (np.concatenate([w, v], 2) - offsets[:, None])[:, self._before].reshape(
            len(points), len(self._before), -1
        )
        x = known @ state_from_past(A, B, C, L, self.past, whitening(like.core.covariance))
        maps, reading, shown = family.unit_maps(weights), C.mT, offsets[:, None, :n]
        if family.rates:
            rates = [replace(like.core, A=a, B=b, C=c).rates().T for a, b, c in zip(A, B, C, strict=True)]
            reading, shown = (
                np.concatenate([reading, rates * family.rate_units], 2),
                np.concatenate([shown, 0 * shown], 2),
            )
        errors = np.empty((len(points), *self._ahead.T.shape, n))
        for step, rows in enumerate(self._ahead.T):
            seen, v = (x @ reading + shown).clip(-WILD, WILD), levels[:, rows]
            errors[:, step] = (w[:, rows] - seen[..., :n]) * flatness[:, rows]
            if family.coupled:
                gain, shift = maps.terms(seen)
                v = v + gain * v + shift
            x = x @ A.mT + (v - offsets[:, None, n:]) @ B.mT
        return errors * self._counted[..., None]


def _damped(curvature: Array, dampings: Array) -> Array:
    return curvature + dampings[..., None, None] * np.diag(np.diag(curvature) + 1e-12)


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Rows of deviations, with each input moved to where it acts."""

    y: Array
    u: Array
    age: Array  # the rows before each in its episode
    dead_times: tuple[int, ...]
    rates: Array | None = None  # of w, as a model estimates them

    @classmethod
    def of(cls, pairs: Pairs, dead_times: tuple[int, ...], stride: int = 1) -> "Excerpt":
        """A log that is to be thinned by `stride` gives that many times the rows."""
        data, coords, most, late = (
            pairs.data,
            pairs.coords,
            stride * MOST_VALUES // pairs.coords.n,
            max(dead_times, default=0),
        )
        pieces = stretches(data, stride * EXCERPT_ROWS if data.samples > most else most, most)
        pieces = [(x[late:-1], acting_inputs(u, dead_times)) for x, u in pieces if len(u) > late + 1]
        y, u = (np.vstack(part) for part in zip(*pieces, strict=True))
        return cls(
            y - coords.state, u - coords.input, np.concatenate([np.arange(len(x)) for x, _ in pieces]), dead_times
        )

    @cached_property
    def _starts(self) -> list[int]:
        return np.flatnonzero(self.age == 0)[1:].tolist()

    def about(self, u: Array) -> "Excerpt":
        return replace(self, u=self.u - u)

    def signals(self, maps: StaticMaps) -> tuple[Array, Array]:
        """w and v."""
        w, level = maps.lifted(self.y), maps.level(self.u)
        if not maps.coupled:
            return w, level
        gain, shift = maps.terms(np.hstack([w, self.rates]) if maps.reads_rates else w)  # type: ignore[list-item]
        return w, level + gain * level + shift

    def lifted(self, maps: StaticMaps, coords: Coordinates) -> Pairs:
        """A log of w and v, about the same operating point, with each input back where it was sent."""
        states, inputs = (np.split(part, self._starts) for part in self.signals(maps))
        sent = [np.minimum(np.arange(len(v))[:, None] + self.dead_times, len(v) - 1) for v in inputs]
        inputs = [np.take_along_axis(v, rows, 0) + coords.input for v, rows in zip(inputs, sent, strict=True)]
        names: Named = {"state_names": coords.state_names, "input_names": coords.input_names}
        return Pairs(Trajectories([w + coords.state for w in states], inputs, **names), coords)

    def with_rates(self, model: InnovationsModel, maps: StaticMaps, stride: int = 1) -> "Excerpt":
        """Differences of a noisy log would be mostly noise. So they come from the filter of the model between `maps`.

        They are for a step of the log itself, of which this one has every `stride`-th.
        """
        model = replace(model, dead_times=(0,) * len(self.dead_times)).with_stable_predictor(LEAST_SENSOR_NOISE)
        observer = design_observer(model, Uncertainty(), (), np.eye(0), np.eye(0))
        w, v = (
            np.split((lifted - lifted.mean(0)) / logged.std(0), self._starts)
            for lifted, logged in zip(self.signals(maps), (self.y, self.u), strict=True)
        )
        states = np.vstack([filtered(observer, *episode)[0] for episode in zip(w, v, strict=True)])
        return replace(self, rates=states @ model.rates().T * self.y.std(0) / stride)
