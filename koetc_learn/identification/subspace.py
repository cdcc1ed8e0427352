"""Predictor-based subspace identification: a long ARX fit, then an SVD. It stays consistent under feedback."""

from functools import cached_property

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.regression import regress
from koetc_learn.identification.state_space import InnovationsModel
from koetc_learn.identification.windows import Windows, flat, log_volumes

SAMPLES_PER_COEFFICIENT = 5  # the fewest with which the ARX fit's residuals still resemble the noise


class Arx:
    """`y[k] = sum over the last lags of [y, u] @ coefficients + v`, with the lags that Akaike's criterion asks for."""

    def __init__(self, windows: Windows, dead_times: tuple[int, ...], least_lags: int) -> None:
        self.signals, self.dead_times, self.now = windows.aligned(dead_times), dead_times, windows.past
        self.n, width = windows.outputs.shape[2], self.signals.shape[2]
        most = int(np.clip(windows.count // (SAMPLES_PER_COEFFICIENT * width), 1, self.now))
        newest_first = flat(self.signals[:, self.now - most : self.now][:, ::-1])
        loss = log_volumes(newest_first, windows.outputs[:, self.now])[::width]
        used = width * np.arange(most + 1)
        criterion = loss + 2 * self.n * used / np.maximum(windows.count - used, 1)
        self.lags = min(max(int(criterion.argmin()), least_lags), most)
        self.coefficients, residuals = regress(self.history(self.now), windows.outputs[:, self.now])
        self.covariance = residuals.T @ residuals

    def history(self, step: int) -> Array:
        return flat(self.signals[:, step - self.lags : step])

    def innovations(self, steps: int) -> Array:
        """(rows, steps * n): what could not be predicted of each of the next outputs."""
        ahead = range(self.now, self.now + steps)
        return np.hstack([self.signals[:, k, : self.n] - self.history(k) @ self.coefficients for k in ahead])

    @cached_property
    def _companion(self) -> Array:
        own = self.coefficients.reshape(self.lags, -1, self.n)[:, : self.n].reshape(-1, self.n)
        return np.vstack([np.eye(len(own))[self.n :], own.T])

    def growth(self) -> float:
        """The modulus of the largest pole."""
        return float(np.abs(np.linalg.eigvals(self._companion)).max())

    def noise_ahead(self, steps: int) -> Array:
        """(steps, n, n): the covariance of the error 1, 2, ... steps ahead, under given inputs."""
        responses = [np.eye(len(self._companion))[:, -self.n :]]
        for _ in range(steps - 1):
            responses.append(self._companion @ responses[-1])
        impulse = np.array(responses)[:, -self.n :]
        return np.cumsum(impulse @ self.covariance @ impulse.mT, 0)

    def reduced(self, order: int) -> InnovationsModel:
        """The model whose state holds what the past says most about the future, in units of the noise."""
        width, whitened = self.signals.shape[2], self.coefficients @ whitening(self.covariance)
        # The part that today's past plays in the predictions 0, 1, 2, ... steps from now.
        later = [
            np.vstack([np.zeros((k * width, self.n)), whitened[: len(whitened) - k * width]]) for k in range(self.lags)
        ]
        _, sizes, directions = np.linalg.svd(self.history(self.now) @ np.hstack(later), full_matrices=False)
        to_state = np.hstack(later) @ directions[:order].T / sizes[:order]
        x, following = self.history(self.now) @ to_state, self.history(self.now + 1) @ to_state
        y, u = np.hsplit(self.signals[:, self.now], [self.n])
        C, v = regress(x, y)
        A, B, L = np.hsplit(regress(np.hstack([x, u, v]), following)[0].T, [order, order + u.shape[1]])
        return InnovationsModel(A, B, C.T, L, v.T @ v, self.dead_times)


def whitening(covariance: Array) -> Array:
    """W (..., n, n) such that rows with this covariance, times W, have the identity's."""
    return np.linalg.inv(np.linalg.cholesky(covariance)).mT
