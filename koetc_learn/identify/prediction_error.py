"""Refining a model by its error in predicting one step and many steps ahead.

One step ahead, a model of low order spends itself on the noise, and control needs the slow dynamics. But many steps
ahead, the inputs of a closed loop betray the noise that is still to come, and a fit would learn the feedback law.
So the innovations of the long ARX model are first projected out of the future, and return only as a constant.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from koetc_learn._support.aliases import Array
from koetc_learn.identify.subspace import Arx, Windows, flat, whitening
from koetc_learn.models.state_space import InnovationsModel, powers

HORIZONS = 4  # spaced evenly on a log scale, from one step to the longest
MOST_GROWTH = 10.0  # of an unstable mode over the longest horizon; beyond, errors show that mode alone
ITERATIONS = 25
WORK = 150_000  # iterations times the square of the parameters, so that a plant with many outputs takes seconds
TOLERANCE = 3e-4  # a smaller gain in the loss, which is the log of an error, ends the search
DEAD_TIME_GAIN = 0.005  # in the loss, which a dead time must earn
DIFFERENCE = 1e-7  # the step of finite differences, on parameters of size one


class Fit(NamedTuple):
    model: InnovationsModel
    loss: float  # the log of the geometric mean, over horizons and outputs, of the rms prediction error


class PredictionError:
    def __init__(self, windows: Windows, arx: Arx) -> None:
        longest = min(windows.future, np.log(MOST_GROWTH) / max(np.log(arx.growth()), 1e-9))
        self.horizons = np.unique(np.geomspace(1, max(longest, 2), HORIZONS).round().astype(int)) - 1
        self.windows, self.output_weight = windows, whitening(arx.covariance)
        innovations = np.linalg.qr(arx.innovations(self.horizons[-1] + 1))[0]
        # Orthonormal columns for the noise that has entered by each horizon.
        self._noise = [innovations[:, : (h + 1) * arx.n] for h in self.horizons]
        self._noise_weight = whitening(arx.noise_ahead(self.horizons[-1] + 1)[self.horizons])

    def refined(self, model: InnovationsModel, pinned: bool = False) -> Fit:
        """Levenberg and Marquardt's method. Unless `pinned`, dead times first move, and are then rounded."""
        dead_times = np.array(model.dead_times, dtype=float)
        with np.errstate(all="ignore"):
            if dead_times.any() and not pinned:
                model, dead_times, _ = self._search(model, dead_times, np.flatnonzero(dead_times).tolist())
            model, dead_times, loss = self._search(model, dead_times.round())
            # A chain of lags starts so gently that it passes for a short dead time.
            for column in np.flatnonzero((dead_times > 0) & (dead_times < self.horizons[-1]) & (not pinned)):
                without = self._search(model, dead_times * (np.arange(len(dead_times)) != column))
                if without[2] < loss + DEAD_TIME_GAIN:
                    model, dead_times, loss = without
        model = replace(model, dead_times=tuple(dead_times.astype(int).tolist()))
        one_step = self._errors([part[None] for part in _matrices(model)], self.windows.aligned(model.dead_times))[0, 0]
        return Fit(replace(model, covariance=one_step.T @ one_step), loss)

    def _search(
        self, model: InnovationsModel, dead_times: Array, moving: Sequence[int] = ()
    ) -> tuple[InnovationsModel, Array, float]:
        def errors_at(points: Array, delays: Array) -> Array:
            return self._errors(unpacked(points, model), self.windows.aligned(delays))

        point = packed(model)
        errors, damping = errors_at(point[None], dead_times)[0], 1e-4
        loss, weight = self._loss(errors)
        parameters = model.order * (model.B.shape[1] + 2 * len(model.C))
        for _ in range(min(ITERATIONS, WORK // parameters**2)):
            directions = free_directions(_at(model, point))
            slopes = [errors_at(point + DIFFERENCE * directions, dead_times)]
            for column in moving:
                slopes.append(errors_at(point[None], dead_times + DIFFERENCE * np.eye(len(dead_times))[column]))
            jacobian = (self._bias((np.concatenate(slopes) - errors) / DIFFERENCE) @ weight).reshape(-1, errors.size)
            curvature, slope = jacobian @ jacobian.T, jacobian @ (self._bias(errors) @ weight).ravel()
            before = loss
            while loss == before and damping < 1e3:
                step = -np.linalg.solve(curvature + damping * np.diag(np.diag(curvature) + 1e-12), slope)
                moved, delays = point + step[: len(directions)] @ directions, dead_times.copy()
                for column, change in zip(moving, np.nan_to_num(step[len(directions) :]), strict=True):
                    delays[column] = np.clip(delays[column] + change, 0, self.windows.lead - 1)
                try:
                    tried = errors_at(moved[None], delays)[0]
                except np.linalg.LinAlgError:  # the step has made the predictor explode
                    tried = np.nan * errors
                if self._loss(tried)[0] < loss:
                    point, dead_times, errors, damping = moved, delays, tried, damping / 30
                    loss, weight = self._loss(errors)
                    break
                damping *= 10
            else:
                break
            if before - loss < TOLERANCE and damping < 1e-5:
                break
        return _at(model, point), dead_times, loss

    def _loss(self, errors: Array) -> tuple[float, Array]:
        """The loss, and the weights (horizons, n, n) under which least squares descends it."""
        # In units of the noise, so that rounding cannot make a model that explodes look better than the noise allows.
        bias = self._bias(errors) @ self._noise_weight
        if not np.isfinite(squares := bias.mT @ bias).all():
            return np.inf, squares
        excess, directions = np.linalg.eigh(squares)
        ratios = 1 + np.maximum(excess, 0)
        loss = np.log(ratios).mean() / 2 - np.log(np.diagonal(self._noise_weight, axis1=1, axis2=2)).mean()
        return float(loss), self._noise_weight @ directions / np.sqrt(ratios)[:, None]

    def _bias(self, errors: Array) -> Array:
        """The part of errors (..., horizons, rows, n) that the noise to come does not explain."""
        each = np.moveaxis(errors, -3, 0)
        return np.stack([e - noise @ (noise.T @ e) for e, noise in zip(each, self._noise, strict=True)], -3)

    def _errors(self, matrices: Sequence[Array], signals: Array) -> Array:
        """(models, horizons, rows, n), for a batch of models."""
        A, B, C, L = matrices
        past, (count, n, _) = self.windows.past, C.shape
        to_state = state_from_past(A, B, C, L, past, self.output_weight)
        seen = C[:, None] @ powers(A, self.horizons[-1] + 1)
        markov = (seen @ B[:, None]).mT
        maps = np.zeros((count, len(self.horizons), past + self.horizons[-1] + 1, signals.shape[2], n))
        for index, h in enumerate(self.horizons):
            maps[:, index, :past] = -(to_state @ seen[:, h].mT).reshape(count, past, -1, n)
            maps[:, index, past : past + h, n:] = -markov[:, :h][:, ::-1]
            maps[:, index, past + h, :n] = np.eye(n)
        columns = maps.transpose(2, 3, 0, 1, 4).reshape(-1, count * len(self.horizons) * n)
        errors = flat(signals[:, : maps.shape[2]]) @ columns
        return errors.reshape(len(signals), count, -1, n).transpose(1, 2, 0, 3)


def state_from_past(A: Array, B: Array, C: Array, L: Array, past: int, output_weight: Array) -> Array:
    """(models, past * (n + m), order): the predictor, started from the state that fits the window best."""
    (count, n, order), G = C.shape, np.concatenate([L, B], 2)
    F = powers(A - L @ C, past + 1)
    seen = (output_weight.T @ C)[:, None] @ F[:, :past]
    gramians = np.cumsum(seen.mT @ seen, 1)
    start = np.zeros((count, past, order, G.shape[2]))
    start[:, :-1] = -F[:, 1:past].mT @ (gramians[:, -2::-1] @ G[:, None])
    start[..., :n] += seen.mT @ output_weight.T
    whole = gramians[:, -1] + 1e-3 * np.eye(order)  # what the window does not show, starts at zero
    carried = np.linalg.solve(np.nan_to_num(whole), F[:, past].mT).mT
    return (F[:, past - 1 :: -1] @ G[:, None] + carried[:, None] @ start).mT.reshape(count, -1, order)


def _matrices(model: InnovationsModel) -> tuple[Array, ...]:
    return model.A, model.B, model.C, model.L


def packed(model: InnovationsModel) -> Array:
    return np.concatenate([part.ravel() for part in _matrices(model)])


def unpacked(points: Array, like: InnovationsModel) -> list[Array]:
    shapes = [part.shape for part in _matrices(like)]
    parts = np.hsplit(points, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
    return [part.reshape(len(points), *shape) for part, shape in zip(parts, shapes, strict=True)]


def _at(like: InnovationsModel, point: Array) -> InnovationsModel:
    A, B, C, L = (part[0] for part in unpacked(point[None], like))
    return replace(like, A=A, B=B, C=C, L=L)


def free_directions(model: InnovationsModel) -> Array:
    """The changes of the parameters that are not a mere change of the state's coordinates."""
    A, B, C, L = _matrices(model)
    T = np.eye(A.size).reshape(-1, *A.shape)
    return null_space(
        np.hstack([part.reshape(len(T), part[0].size) for part in (T @ A - A @ T, T @ B, -C @ T, T @ L)])
    ).T
