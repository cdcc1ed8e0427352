"""The feedforward of a model that has measured disturbances among its inputs, and the log without their effect."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from koetc_learn._support.aliases import Array
from koetc_learn.data.operating_point import point_of
from koetc_learn.data.prepared import PreparedLog
from koetc_learn.errors import DataError, InfeasibleError
from koetc_learn.identify.kalman import target
from koetc_learn.identify.map_fit import Excerpt
from koetc_learn.identify.plant_models import PlantModels
from koetc_learn.lmi.gains import lqr
from koetc_learn.models.feedforward import Feedforward
from koetc_learn.models.hammerstein_wiener import StaticMaps
from koetc_learn.models.state_space import InnovationsModel, with_past_inputs

# Feedforward cannot destabilise a loop, so it may be far stiffer than the feedback. The weights on an input of the
# log's size are tried in turn, until a step of a disturbance makes the input overshoot by at most so many times its
# steady change, or the log's spread. A stiffer inverse of the model would mostly pass on the model's error.
EFFORTS, OVERSHOOT = (1e-3, 1e-2, 1e-1, 1.0), 1.0
STEADY_EFFORT = 1e-6
MOST_ORDER = 12  # of the filter, or the model's own if that is more. Under the predictive hold a message carries it
NEGLIGIBLE = {False: 3e-3, True: 1e-8}  # a Hankel singular value beside the largest, on a noisy and on a clean log


def feedforward_of(
    models: PlantModels, log: PreparedLog, Q: Array, tracked: tuple[int, ...], delay: int
) -> Feedforward:
    """The optimal response to a step of each disturbance, as a filter of low order. `delay` is the link's."""
    coords, model, (outputs, inputs), maps = log.coords, models.simplest, models.scales, models.maps
    m, Q = coords.m - coords.uncontrolled, Q * np.outer(outputs, outputs)
    try:
        step, entry, readout, steady = _step_response(model, m, Q / np.trace(Q), tracked, delay)
    except InfeasibleError:
        raise DataError(
            f"No input can hold the plant against {', '.join(map(repr, coords.input_names[m:]))}: the model has a mode "
            "that does not decay, and that only they reach. Check the columns, or log with more excitation."
        ) from None
    clean = models.state_is_measured and not log.statistics.noise.any()
    step, entry, readout = _truncated(step, entry, readout, NEGLIGIBLE[clean], max(MOST_ORDER, model.order))
    r, readout = (
        coords.uncontrolled,
        np.hstack([readout, steady / inputs[m:]]).T * np.r_[outputs, inputs[:m], inputs[:m]],
    )
    of_outputs, acting, sent = np.hsplit(readout, [coords.n, coords.n + m])
    return Feedforward(
        coords.input_names[m:], coords.input[m:], log.samples.input[:, m:].std(0),
        np.vstack([entry / inputs[m:], np.eye(r)]).T, np.block([[step.T, 0 * entry], [0 * entry.T, np.eye(r)]]),
        of_outputs, acting, sent, maps and maps.actuator[:, m:], maps and _controlled(maps, m),
    )  # fmt: skip


def without_disturbances(
    log: PreparedLog, models: PlantModels, feedforward: Feedforward, order: int | str | None
) -> tuple[PreparedLog, PlantModels]:
    """The log less its reference trajectories, and its models. A mode that only a disturbance drives is gone."""
    coords, own, episodes = log.coords, log.coords.controlled, []
    for x, u in log.pairs.data.episodes:
        y, inputs, _ = feedforward.separated(x - coords.state, np.vstack([u, u[-1:]]) - coords.input)
        episodes.append((y + own.state, inputs + own.input))
    log = PreparedLog.of(log.pairs.data.like(episodes), point_of(own), own.delays)
    pairs, lifting = log.pairs if order else log.instrumented, models.lifting
    if lifting is not None:
        lifting = lifting._replace(members=[_controlled(maps, own.m) for maps in lifting.members])
        pairs = Excerpt.of(pairs, (0,) * own.m).lifted(lifting.members[0], own)
    found = PlantModels(pairs, log.statistics, order, models.time_constant, lifting)
    found.inputs, found.warnings, found.maps_were_tried = models.inputs, models.warnings, True
    return log, found


def _controlled(maps: StaticMaps, m: int) -> StaticMaps:
    return replace(maps, actuator=maps.actuator[:, :m])


def _step_response(
    model: InnovationsModel, m: int, Q: Array, tracked: tuple[int, ...], delay: int
) -> tuple[Array, Array, Array, Array]:
    """Of the plant under the LQR that knows all the inputs on their way, less its new steady state, in columns.

    Returns its step; its start for each disturbance; and the maps from it, and from d, to `[y; u acting; u sent]`.
    """
    (order, width), n = model.B.shape, len(model.C)
    own, pushes = replace(model, B=model.B[:, :m]), model.B[:, m:]
    steady = target(own, pushes, np.zeros((n, width - m)), tracked, Q, STEADY_EFFORT * np.eye(m))
    x, u = np.vsplit(steady[:, : width - m], [order])
    dead_times = [late + delay * (column < m) for column, late in enumerate(model.dead_times)]
    A, B = with_past_inputs(model.A, model.B, dead_times, max(dead_times))
    start, C = (
        -np.vstack([x, *[u, np.eye(width - m)] * max(dead_times)]),
        np.pad(model.C, ((0, 0), (0, len(A) - order))),
    )
    for effort in EFFORTS:
        K = lqr(A, B[:, :m], C.T @ Q @ C + 1e-12 * np.eye(len(A)), effort * np.eye(m), 1.0)
        closed, state, peak = A + B[:, :m] @ K, start, np.abs(u)
        for _ in range(max(dead_times) + 2 * order + 10):
            peak, state = np.maximum(peak, np.abs(u + K @ state)), closed @ state
        if (peak - np.abs(u) <= OVERSHOOT * np.maximum(np.abs(u), 1)).all():
            break
    acting = np.eye(len(A))[order + (delay - 1) * width :][:m] if delay else K
    return closed, start, np.vstack([C, acting, K]), np.vstack([model.C @ x, u, u])


def _truncated(A: Array, B: Array, C: Array, negligible: float, most: int) -> tuple[Array, Array, Array]:
    """Balanced truncation, which keeps a filter stable."""

    def root(step: Array, entry: Array) -> Array:
        values, vectors = np.linalg.eigh(solve_discrete_lyapunov(step, entry @ entry.T, "bilinear"))
        return vectors * np.sqrt(values.clip(0))

    reached, seen = root(A, B), root(A.T, C.T)
    left, sizes, right = np.linalg.svd(seen.T @ reached)
    order = min(int((sizes > negligible * max(sizes[0], 1)).sum()), most)
    into, back = (seen @ left[:, :order] / sizes[:order] ** 0.5).T, reached @ right[:order].T / sizes[:order] ** 0.5
    return into @ A @ back, into @ B, C @ back
