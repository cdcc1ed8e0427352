"""The observer of a model: its Kalman filter, with constant loads in the state for offset-free tracking."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from koetc_learn._support.aliases import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.trajectories import Trajectories, stretches
from koetc_learn.loop.estimator import Observer
from koetc_learn.models.prediction import WARM_UP
from koetc_learn.models.state_space import DEPENDENT, InnovationsModel, kalman, with_past_inputs

NEAR_REST = 1 + 1e-6  # a frequency that stands for zero, where an integrator has no finite gain
FAST_MODE = 0.05  # a mode that decays to this within a step is over before a correction of it could act

MOST_SAMPLES = 40_000  # the filter runs sample by sample, and the lifted fit gains nothing from more
LONGEST_STRETCH = 4000


class Uncertainty(NamedTuple):
    """What the filter expects beyond the log's own noise: standard deviations per step, in the model's units."""

    input_noise: float = 0.0
    load_drift: float = 0.0
    bias_drift: float = 0.0
    disturbance: float = 1.0  # a factor on the log's own, part of which the drifts may stand for

    def scaled(self, added: float, own: float) -> "Uncertainty":
        return Uncertainty._make(np.multiply(self, [added, added, added, own]).tolist())


def predicted_model(model: InnovationsModel) -> tuple[Array, Array]:
    """A and B of the estimate. It looks ahead by the longest dead time, and so has none itself."""
    ahead = [
        np.linalg.matrix_power(model.A, max(model.dead_times, default=0) - dead_time) for dead_time in model.dead_times
    ]
    return model.A, np.reshape(
        [power @ column for power, column in zip(ahead, model.B.T, strict=True)], model.B.T.shape
    ).T


def _undone(A: Array, later: Array) -> Array:
    """`A^-1 later`, but for modes that A all but wipes out."""
    damped = A.T @ A + FAST_MODE**2 * np.eye(len(A))
    first = np.linalg.solve(damped, A.T @ later)
    return first + np.linalg.solve(damped, A.T @ (later - A @ first))  # takes out the damping's bias on the other modes


def offsets(model: InnovationsModel) -> tuple[Array, Array]:
    """The directions of constant loads on the inputs, and of biases on the outputs: n in all.

    With fewer, a wrong model would leave a steady innovation and with it an offset. More could not be told apart.
    """
    outputs, _, inputs = np.linalg.svd(model.response(NEAR_REST))
    count = min(len(outputs), len(inputs))
    return inputs[:count].T if count < len(inputs) else np.eye(count), outputs[:, count:]


def design_observer(
    model: InnovationsModel,
    uncertainty: Uncertainty,
    tracked: tuple[int, ...],
    Q: Array,
    R: Array,
    length: int | None = None,
) -> Observer:
    """The memory is `[x; loads; biases; past inputs]`, with `length` past values of each input, or as few as needed."""
    (order, m), n = model.B.shape, len(model.C)
    length = max(model.dead_times, default=0) if length is None else length
    loads, biases = offsets(model) if tracked else (np.zeros((m, 0)), np.zeros((n, 0)))
    drifts = np.repeat([uncertainty.load_drift, uncertainty.bias_drift], [loads.shape[1], biases.shape[1]])
    A, extra = block_diag(model.A, np.eye(len(drifts))), ((0, len(drifts)), (0, 0))
    A[:order, order : order + loads.shape[1]] = model.B @ loads
    C = np.hstack([model.C, np.zeros((n, loads.shape[1])), biases])

    cross = uncertainty.disturbance * model.L @ model.covariance
    process = block_diag(
        uncertainty.disturbance * cross @ model.L.T + uncertainty.input_noise**2 * model.B @ model.B.T,
        np.diag(drifts**2),
    )
    _, L, _ = kalman(A, C, process, model.covariance, np.pad(cross, extra))
    # The correction of the present state, which one step of the model turns into the predictor's.
    correction = _undone(A, L)

    steady = target(model, A[:order, order:], C[:, order:], tracked, Q, R)
    A, B = with_past_inputs(A, np.pad(model.B, extra), model.dead_times, length)
    L, correction, C = (np.pad(part, ((0, m * length), (0, 0))) for part in (L, correction, C.T))
    C, size = C.T, len(A)
    # Everything below is a map from [memory; y; set-point].
    corrected = np.hstack([np.eye(size) - correction @ C, correction, np.zeros((size, len(tracked)))])
    given = np.vstack([corrected[order : order + len(drifts)], np.eye(size + n + len(tracked))[size + n :]])
    state, holding = np.vsplit(steady @ given, [order])
    goal = np.vstack([state, corrected[order : order + len(drifts)], np.tile(holding, (length, 1))])
    ahead = np.eye(order, size)
    for _ in range(max(model.dead_times, default=0)):
        ahead = ahead @ A
    estimate = ahead @ (corrected - goal)
    start = np.pad(model.nearest_rest(), ((0, size - order), (0, 0)))
    transition = np.hstack([A - L @ C, L, B])[: order + len(drifts)]
    return Observer(start.T, transition.T, np.vstack([estimate, holding]).T, (C @ goal).T, tracked, expected=C.T)


def target(
    model: InnovationsModel, pushes: Array, shifts: Array, tracked: tuple[int, ...], Q: Array, R: Array
) -> Array:
    """The map from [loads; biases; set-point] to the steady `[x; u]` that meets the set-point at the least cost."""
    (order, m), rows = model.B.shape, list(tracked)
    if not tracked and not pushes.size:
        return np.zeros((order + m, 0))
    steady = np.block([[model.A - np.eye(order), model.B], [model.C[rows], np.zeros((len(rows), m))]])
    wanted = np.block([[-pushes, np.zeros((order, len(rows)))], [-shifts[rows], np.eye(len(rows))]])
    some, free = np.linalg.lstsq(steady, wanted, rcond=1e-12)[0], null_space(steady, rcond=1e-12)
    cost = block_diag(model.C.T @ Q @ model.C, R)
    return some - free @ np.linalg.pinv(free.T @ cost @ free) @ free.T @ cost @ some


def estimates(observer: Observer, data: Trajectories, coords: Coordinates) -> tuple[list[Array], list[Array]]:
    """Episodes of the estimate and of the input, both less their targets, with the set-point at the operating point."""
    states, inputs = [], []
    for x, u in stretches(data, LONGEST_STRETCH, MOST_SAMPLES):
        estimate, holding = filtered(observer, x - coords.state, u := u - coords.input)
        settled = min(WARM_UP, len(u) // 4)
        states.append(estimate[settled:])
        inputs.append((u if holding is None else u - holding[:-1])[settled:])
    return states, inputs


def filtered(observer: Observer, y: Array, u: Array) -> tuple[Array, Array | None]:
    """What `observer.read` gives along one episode of deviations."""
    memory = np.tile(observer.first(y[0]), (len(y), 1))
    for k in range(len(y) - 1):
        memory[k + 1] = observer.advance(memory[k], y[k], u[k])
    return observer.read(memory, y, np.zeros((len(y), len(observer.tracked))))


def outputs_first(states: Array, C: Array) -> Array:
    """T such that `states @ T` begins with the outputs `C x`. The rest is uncorrelated with them, and of size one."""
    values, vectors = np.linalg.eigh(states.T @ states / len(states))
    root = vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    chosen = np.zeros((0, len(root)))
    for output in C @ root:
        own = output - output @ np.linalg.pinv(chosen) @ chosen
        if np.linalg.norm(own) > DEPENDENT * np.linalg.norm(output):
            chosen = np.vstack([chosen, output])
    rest = np.linalg.svd(chosen)[2][len(chosen) :]
    return (np.vstack([chosen, rest]) @ np.linalg.inv(root)).T
