"""Linear state-space models of a plant that shows only some outputs: one model, and an ensemble of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import solve_discrete_are

from koetc_learn._support.aliases import Array, Values
from koetc_learn._support.arrays import join, times, zeros
from koetc_learn.models.dynamics import Dynamics

DEPENDENT = 0.02  # outputs that differ by less than this share of their spread count as one
LEAST_PROCESS_NOISE = 1e-6  # relative to the innovations; without any, a mode on the unit circle has no filter
# Without an input, all motion comes from the first state. The filter must find that, from about so many samples.
FREE_MEMORY = 50


@dataclass(frozen=True, eq=False)
class InnovationsModel:
    """`x+ = A x + B u[k - dead time] + L v` and `y = C x + v`, where v is white noise.

    Outputs and inputs are deviations from the operating point, each in units of its spread in the log.
    """

    A: Array
    B: Array
    C: Array
    L: Array
    covariance: Array  # of v
    dead_times: tuple[int, ...]  # in samples, one for each input

    @property
    def order(self) -> int:
        return len(self.A)

    def later(self, steps: int) -> "InnovationsModel":
        """With so much more dead time."""
        return replace(self, dead_times=tuple(dead_time + steps for dead_time in self.dead_times))

    def with_stable_predictor(self, sensor_noise: float = 0.0) -> "InnovationsModel":
        """The model with its own Kalman filter's L. The spectrum stays, but for any `sensor_noise` added to it."""
        cross, sensor = self.L @ self.covariance, self.covariance + sensor_noise**2 * np.eye(len(self.C))
        process = cross @ self.L.T
        if not self.B.size:
            seen = (self.C @ powers(self.A, FREE_MEMORY)).reshape(-1, self.order)
            process = process + np.trace(sensor) * np.linalg.pinv(seen.T @ seen, 1e-8)
        _, L, covariance = kalman(self.A, self.C, process, sensor, cross)
        return replace(self, L=L, covariance=covariance)

    def faster(self, stride: int, covariance: Array) -> "InnovationsModel":
        """For `stride` steps in place of each, where the innovations have this covariance.

        Each mode keeps its gain and its disturbance. One that changes its sign in each step has no such root, and
        only keeps its decay.
        """
        poles, modes = np.linalg.eig(self.A.astype(complex))
        alternating = (poles.real <= 0) & (np.abs(poles.imag) < 1e-12)
        roots = np.where(alternating, np.abs(poles), poles) ** (1 / stride)
        shares = np.divide(1 - roots, 1 - poles, out=0 * poles + 1 / stride, where=np.abs(1 - poles) > 1e-9)
        A, entry = (((modes * factors) @ np.linalg.inv(modes)).real for factors in (roots, shares))
        L = (
            entry
            @ self.L
            @ np.linalg.cholesky(stride * self.covariance)
            @ np.linalg.inv(np.linalg.cholesky(covariance))
        )
        dead_times = tuple(stride * dead_time for dead_time in self.dead_times)
        return InnovationsModel(A, entry @ self.B, self.C, L, covariance, dead_times)

    def response(self, z: complex) -> Array:
        """The transfer matrix (n, m) at z, without the dead times."""
        return self.C @ np.linalg.solve(z * np.eye(self.order) - self.A, self.B)

    def nearest_rest(self) -> Array:
        """The matrix (order, n) from outputs to the state that shows them and moves least under a constant input."""
        motion = np.hstack([self.A - np.eye(self.order), self.B])
        motion /= np.linalg.norm(motion[:, : self.order], 2) + 1e-12
        # What two sensors of one quantity differ by is noise, and no state should be made to show it.
        directions, sizes, _ = np.linalg.svd(self.C, full_matrices=False)
        shown = directions[:, sizes > DEPENDENT * sizes[0]].T
        # Showing the outputs comes first, then resting, and of what is left the smallest state.
        rows = np.vstack([1e3 * shown @ np.pad(self.C, ((0, 0), (0, self.B.shape[1]))), motion])
        rows = np.vstack([rows, 1e-3 * np.eye(rows.shape[1])])
        return 1e3 * np.linalg.pinv(rows)[: self.order, : len(shown)] @ shown

    def rates(self) -> Array:
        """The matrix (n, order) from the state to the outputs' next step, under the input that would hold them."""
        return self.C @ (self.A - np.eye(self.order)) @ (np.eye(self.order) - self.nearest_rest() @ self.C)


def kalman(A: Array, C: Array, process: Array, sensor: Array, cross: Array) -> tuple[Array, Array, Array]:
    """The steady predictor: the covariance of its state's error, its gain, and the covariance of its innovations."""
    process = (process + process.T) / 2 + LEAST_PROCESS_NOISE * np.linalg.eigvalsh(sensor)[0] * np.eye(len(A))
    size = np.trace(sensor)  # the solver is most accurate on numbers near one
    P = size * solve_discrete_are(A.T, C.T, process / size, (sensor + sensor.T) / (2 * size), s=cross / size)
    covariance = C @ P @ C.T + sensor
    return P, (A @ P @ C.T + cross) @ np.linalg.inv(covariance), covariance


def with_past_inputs(A: Array, B: Array, dead_times: Sequence[int], length: int) -> tuple[Array, Array]:
    """The model of `[x; u[k-1]; ...; u[k-length]]`."""
    order, m = B.shape
    step = np.zeros((order + m * length, order + m * (length + 1)))  # from [x; u[k]; ...; u[k-length]]
    step[:order, :order], step[order:, order : order + m * length] = A, np.eye(m * length)
    step[:order, order + m * np.array(dead_times, dtype=int) + np.arange(m)] = B
    return np.delete(step, np.s_[order : order + m], 1), step[:, order : order + m]


def acting_inputs(u: Array, dead_times: Sequence[int]) -> Array:
    """What reaches the plant in each step of an episode, from the longest dead time on."""
    return np.column_stack([u[max(dead_times, default=0) - d : len(u) - d, j] for j, d in enumerate(dead_times)])


def shifted_in(state: Values, u: Values, before: Values) -> Values:
    """`[state; u; the older inputs of before]`: the part of that model's step that needs no arithmetic."""
    if state.shape[-1] == before.shape[-1]:
        return state
    return join([state, u, before[..., state.shape[-1] : -u.shape[-1]]])


def powers(matrix: Array, count: int) -> Array:
    """The powers 0 to count - 1 of matrices (..., p, p), as (..., count, p, p)."""
    stack = np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape)[..., None, :, :]
    while stack.shape[-3] < count:
        stack = np.concatenate([stack, stack[..., : count - stack.shape[-3], :, :] @ matrix[..., None, :, :]], -3)
        matrix = matrix @ matrix
    return stack


@dataclass(frozen=True, eq=False)
class StateSpaceEnsemble(Dynamics):
    """Plausible linear models `x+ = [s, u, v] @ transition` and `y = s @ output + v`, in the user's units."""

    lag: ClassVar[int] = 1
    start: Values  # (members, n, size): the state of a plant that rests at given outputs
    transition: Values  # (members, size + m + n, order): the rest of s are past inputs
    output: Values  # (members, size, n)
    noise: Values  # (members, n, n): v is unit white noise times this

    @classmethod
    def of(cls, models: Sequence[InnovationsModel], outputs: Array, inputs: Array) -> "StateSpaceEnsemble":
        """`outputs` and `inputs` are the models' units. Smaller models are padded with states that stay zero."""
        order, length = max(model.order for model in models), max(max(model.dead_times, default=0) for model in models)
        members = []
        for model in models:
            rows, lines = (0, order - model.order), (0, length * len(inputs))
            start, B, L, C = (
                np.pad(part, (rows, (0, 0))) for part in (model.nearest_rest(), model.B, model.L, model.C.T)
            )
            A, B = with_past_inputs(np.pad(model.A, rows), B / inputs, model.dead_times, length)
            start, C = (np.pad(part, (lines, (0, 0))) for part in (start / outputs, C * outputs))
            transition = np.hstack([A[:order], B[:order], L / outputs])
            members.append((start.T, transition.T, C, np.linalg.cholesky(model.covariance).T * outputs))
        return cls(*(np.array(part, order="C") for part in zip(*members, strict=True)))

    def models(self, outputs: Values = 1.0, inputs: Values = 1.0) -> list[InnovationsModel]:
        """The members again, for these units and without their padding."""
        size, (order, n), found = self.output.shape[1], (self.transition.shape[2], self.noise.shape[2]), []
        m = self.transition.shape[1] - size - n
        for step, output, noise in zip(self.transition, self.output, self.noise, strict=True):
            own = np.flatnonzero(output[:order].any(1) | step.any(0))
            delayed = np.vstack([step[size : size + m], step[order:size]])[:, own].reshape(
                1 + (size - order) // max(m, 1), m, len(own)
            )
            dead_times = np.abs(delayed).sum(2).argmax(0)
            B, root = delayed[dead_times, np.arange(m)].T * inputs, noise / outputs
            A, C, L = step[own][:, own].T, (output[own] / outputs).T, step[-n:, own].T * outputs
            found.append(InnovationsModel(A, B, C, L, root.T @ root, tuple(dead_times.tolist())))
        return found

    @property
    def members(self) -> int:
        return len(self.start)

    @property
    def A(self) -> Array:
        """Of the first member."""
        return self.models()[0].A

    def nominal(self) -> Self:
        """The first member alone."""
        return self.converted(lambda part: part[:1])

    def first(self, window: Values) -> Values:
        return self._inner(window) @ self.start

    def advance(self, state: Values, u: Values, noise: Values = None) -> Values:
        return shifted_in(times(self._known(state, u, noise), self.transition), u, state)

    def outputs(self, state: Values) -> Values:
        return times(state, self.output)

    def coloured(self, white: Values) -> Values:
        return white @ self.noise

    def pushed(self, state: Values, push: Values) -> Values:
        return state + push @ self.start

    def along(self, y: Array, u: Array) -> Array:
        """By the Kalman filter, which takes what it did not expect as the noise."""
        states = [self.first(y[None, :, 0])]
        for seen, applied in zip(y.swapaxes(0, 1)[:-1, None], u.swapaxes(0, 1)[:, None], strict=False):
            states.append(self.advance(states[-1], applied, self._inner(seen) - states[-1] @ self.output))
        return np.stack(states, 2)[0]

    def _inner(self, y: Values) -> Values:
        """The outputs as the linear part has them."""
        return y

    def _known(self, state: Values, u: Values, noise: Values) -> Values:
        return join([state, u, zeros((*u.shape[:-1], self.noise.shape[-1]), u) if noise is None else noise])
