"""What the linear loop of one model's observer costs on another model, when every step is sent."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from koetc_learn._support.checks import Array
from koetc_learn.control.feedback import time_constant
from koetc_learn.designing.events import BIAS, EVENT_SPACING, LOAD, PUSH, STEP
from koetc_learn.identification.kalman_filter import offsets, predicted_model
from koetc_learn.identification.observer import Observer
from koetc_learn.identification.state_space import InnovationsModel, with_past_inputs

# An error just before the next event weighs so much more than one at the start, or a slow tail would pass unnoticed.
LATE_WEIGHT = 50.0
FOREVER = 2**22  # steps after which a stable loop has surely come to rest


@dataclass(frozen=True, eq=False)
class Aim:
    """What the loop is for, in the models' units."""

    alpha: float
    Q: Array
    R: Array
    tracked: tuple[int, ...]
    delay: int = 0  # of the link, which adds to every dead time

    @property
    def time_constant(self) -> float:
        """In samples."""
        return time_constant(self.alpha)

    def slowness(self, observer: Observer) -> float:
        """Its time constant over the loop's."""
        return math.log(min(self.alpha, 1 - 1e-12)) / math.log(min(max(observer.decay_rate, 1e-300), 1 - 1e-15))

    def gain(self, model: InnovationsModel) -> Array:
        """Discounted LQR on the estimate. Raises LinAlgError if there is none."""
        (A, B), Q = (part / math.sqrt(self.alpha) for part in predicted_model(model)), model.C.T @ self.Q @ model.C
        P = solve_discrete_are(A, B, (Q + Q.T) / 2 + 1e-10 * np.trace(self.R) * np.eye(len(Q)), self.R)
        return -np.linalg.solve(self.R + B.T @ P @ B, B.T @ P @ A)


class LinearLoop:
    """The state is `[plant; observer's memory]`. The plant reads its delayed inputs from that memory."""

    def __init__(self, plant: InnovationsModel, observer: Observer, K: Array) -> None:
        (order, m), n, size = plant.B.shape, len(plant.C), observer.size
        self.plant, self.observer = plant, observer
        # Each signal is a map from [plant; memory; noise and bias; set-point; load].
        x, memory, self._noise, self._setpoint, self._load = np.vsplit(
            np.eye(order + size + n + len(observer.tracked) + m), np.cumsum([order, size, n, len(observer.tracked)])
        )
        self.y = plant.C @ x
        self.estimate, holding = np.vsplit(
            observer.readout.T @ np.vstack([memory, self.y + self._noise, self._setpoint]), [observer.order]
        )
        self.u = holding + K @ self.estimate
        past_inputs = memory[observer.transition.shape[1] :]
        A, B = with_past_inputs(plant.A, plant.B, plant.dead_times, len(past_inputs) // m)
        moved = A[:order] @ np.vstack([x, past_inputs]) + B[:order] @ self.u + plant.B @ self._load
        step = np.vstack([moved, observer.advance(memory.T, (self.y + self._noise).T, self.u.T).T])
        self.F, self._driven = step[:, : order + size], step

    def cost(self, aim: Aim) -> float:
        """Of a push, a set-point step, a load and a sensor's bias, and of the noise. Infinite if it is unstable."""
        states = len(self.F)
        if not self.stable():
            return math.inf
        stage = self.y.T @ aim.Q @ self.y + self.u.T @ aim.R @ self.u
        doublings = max(round(math.log2(EVENT_SPACING * aim.time_constant + max(self.plant.dead_times))), 1)
        weighted = _summed(self.F * LATE_WEIGHT ** (0.5**doublings / 2), stage[:states, :states], doublings)
        starts = self._events()
        return float(np.sum(starts * (weighted @ starts)) + 2**doublings * np.sum(stage * self.noise_covariance()))

    def stable(self) -> bool:
        F = self.F
        for _ in range(FOREVER.bit_length()):
            F = F @ F
            if not 1e-6 < np.abs(F).max() < 1e30:
                break
        return bool(np.abs(F).max() <= 1e-6)

    def noise_covariance(self) -> Array:
        """Of all that the signals are maps from, in the steady state."""
        states, v = len(self.F), self._noise.T
        entry = self._driven @ v
        entry[: self.plant.order] += self.plant.L
        covariance = v @ self.plant.covariance @ v.T
        covariance[:states, :states] = _summed(self.F.T, entry @ self.plant.covariance @ entry.T, FOREVER.bit_length())
        return covariance

    def _events(self) -> Array:
        """One column for each event: where it starts, less where it comes to rest."""
        pushes = PUSH * np.vstack([self.plant.nearest_rest(), self.observer.start.T])
        if not self.observer.tracked:
            # Without loads, a push that the observer did not start from is what makes it heed its measurements.
            return np.hstack([pushes, pushes * (np.arange(len(pushes)) < self.plant.order)[:, None]])
        constants = np.hstack(
            [STEP * self._setpoint.T, LOAD * self._load.T, BIAS * self._noise.T @ offsets(self.plant)[1]]
        )
        return np.hstack([pushes, -np.linalg.solve(np.eye(len(self.F)) - self.F, self._driven @ constants)])


def _summed(F: Array, Q: Array, doublings: int) -> Array:
    """The sum of `F'^k Q F^k` over 2^doublings steps."""
    for _ in range(doublings):
        Q, F = Q + F.T @ Q @ F, F @ F
        if np.abs(F).max() < 1e-8:
            break
    return Q
