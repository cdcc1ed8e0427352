"""Reading the user's operating point, and estimating the input that holds it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Flags, Given, Named
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.labels import in_order
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.regression import polynomial_terms, regress, rms
from koetc_learn.data.statistics import SAMPLE_LIMIT
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError

# A fit about the operating point: the quantile of the distance at which weights begin to fall, the power with which
# they fall, and the polynomial's degree. The local fit has less bias, and needs more data close by.
BROAD_FIT, LOCAL_FIT = (0.5, 2, 3), (0.1, 3, 5)
SAMPLES_PER_TERM, MOST_TERMS = 20, 60  # so that the constant term, which is the drift, is well determined
NEAREST = 10  # the first guess is the mean input of the nearest tenth of the samples
NEWTON_STEPS = (False, False, False, True, True)  # whether each uses the local fit
# A local step is taken if it pins the input to a fiftieth of its spread, and moves it by less than this share.
LOCAL_PRECISION, LOCAL_STEP = 50, 0.15


def centred(data: Trajectories, operating_point: Given) -> Trajectories:
    """The `driven` data, with their angles within half a turn of the operating point."""
    state = checked_point(data, operating_point)[0]
    return data.driven().about(state)


def checked_point(data: Trajectories, operating_point: Given) -> tuple[Array, Given]:
    if not isinstance(data, Trajectories):
        raise ArgumentError(
            f"data must be Trajectories, got {type(data).__name__}. Use Trajectories(states, inputs) or read_log."
        )
    state, held_by = parts_of(operating_point, data.n)
    state = in_order("operating_point", state, data.state_names)
    if np.size(state) != data.n and np.any(checks.array("operating_point", state)):
        raise ArgumentError(f"The state of operating_point must have {data.n} values, got {state!r}.")
    held_by = in_order("operating_point", held_by, data.input_names[: data.m - data.uncontrolled])
    return checks.vector("The state of operating_point", state, data.n), held_by


def make_coordinates(data: Trajectories, operating_point: Given, delays: int) -> tuple[Coordinates, bool]:
    """Return the coordinates, and whether its input was estimated. `data` must be `centred`.

    `operating_point` is None (the origin), a state, `(state, input)` or `{"state": ..., "input": ...}`. The
    mapping may give "exogenous" too. What it leaves out is estimated.
    """
    state, held_by = checked_point(data, operating_point)
    m, disturbed_by = data.m - data.uncontrolled, 0 if operating_point is None else None
    disturbed_by = operating_point.get("exogenous") if isinstance(operating_point, Mapping) else disturbed_by
    given = {"input": (held_by, data.input_names[:m]), "exogenous": (disturbed_by, data.input_names[m:])}
    known = [
        checks.vector(f"The {key} of operating_point", 0 if part is None else in_order(key, part, names), len(names))
        for key, (part, names) in given.items()
    ]
    coords = Coordinates(
        state,
        np.concatenate(known),
        checks.whole("delays", delays),
        data.state_names,
        data.input_names,
        data.sample_time,
        data.turns if data.angles else None,
        data.uncontrolled,
    )
    if (free := np.repeat([held_by is None, disturbed_by is None], [m, data.uncontrolled])).any():
        coords = replace(coords, input=_holding_input(data, coords, free))
    return coords, held_by is None and m > 0


def drift(samples: Samples, coords: Coordinates, local: bool = False) -> tuple[Array, Array, Array]:
    """Fit a model about the operating point and evaluate it there.

    Returns the step (n,) that the state would take, its standard error (n,), and the step's change
    per unit of constant input (m, n).
    """
    regressors = np.hstack([samples.now, samples.input])
    scale = np.maximum(rms(regressors), 1e-300)
    regressors = regressors / scale
    radius = np.linalg.norm(regressors, axis=1, keepdims=True)
    nearest, power, degree = LOCAL_FIT if local else BROAD_FIT
    weight = 1 / (radius / (np.quantile(radius, nearest) + 1e-12) + 1) ** power
    terms = polynomial_terms(regressors, min(len(radius) // SAMPLES_PER_TERM, MOST_TERMS), degree)
    terms = np.hstack([terms, np.ones_like(radius)]) * weight
    coefficients, residuals = regress(terms, samples.next[:, : coords.n] * weight)
    influence = np.linalg.pinv(terms, rcond=1e-10)[-1]
    error = np.sqrt(np.square(influence) @ np.square(residuals))
    linear = coefficients[: len(scale)] / scale[:, None]
    sensitivity = linear[coords.n * (coords.delays + 1) :].reshape(coords.delays + 1, coords.m, coords.n).sum(0)
    return coefficients[-1], error, sensitivity


def _holding_input(data: Trajectories, coords: Coordinates, free: Flags) -> Array:
    """Newton's method on the drift, from the inputs logged near the operating state. Only the `free` ones move."""
    samples = Pairs(data, coords).sample(SAMPLE_LIMIT)
    states = samples.now[:, : coords.n]
    state_scale = np.maximum(rms(states), 1e-300)
    near = np.argsort(np.linalg.norm(states / state_scale, axis=1))[: len(states) // NEAREST + 1]
    held_by, spread = coords.input + free * samples.input[near].mean(0), free * samples.input.std(0)
    for local in NEWTON_STEPS:
        shifted = replace(coords, input=held_by)
        step, error, sensitivity = drift(Pairs(data, shifted).sample(SAMPLE_LIMIT), shifted, local)
        # The prior keeps the estimate near the logged inputs when their effect is lost in the noise.
        trust = 1 / (error + 1e-12 * state_scale)
        matrix = np.vstack([(sensitivity * spread[:, None] * trust).T, np.eye(coords.m)])
        change, _, _, precision = np.linalg.lstsq(matrix, np.r_[-step * trust, np.zeros(coords.m)])
        if local and (precision[free.sum() - 1] < LOCAL_PRECISION or np.abs(change).max() > LOCAL_STEP):
            break  # the data near the operating point are too thin to improve on the broad fit
        held_by = held_by + spread * change
    return held_by


def parts_of(operating_point: Given, n: int) -> tuple[Given, Given]:
    if operating_point is None:
        return 0, 0
    if isinstance(operating_point, Mapping):
        if "state" not in operating_point or not set(operating_point) <= {"state", "input", "exogenous"}:
            raise ArgumentError(
                f"operating_point takes the keys state, input and exogenous, got {list(operating_point)}."
            )
        return operating_point["state"], operating_point.get("input")
    if isinstance(operating_point, (list, tuple)) and len(operating_point) == 2:
        state, held_by = operating_point
        if n == 1 or np.ndim(state) > 0:
            return state, held_by
    return operating_point, None


def point_of(coords: Coordinates) -> Named:
    """The `operating_point` that gives these coordinates."""
    m = coords.m - coords.uncontrolled
    return {"state": coords.state, "input": coords.input[:m], "exogenous": coords.input[m:]}
