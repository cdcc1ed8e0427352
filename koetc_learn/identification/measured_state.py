"""The linear model of a plant whose columns are its state, for the filter that estimates its loads."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.anchors import Anchors
from koetc_learn.data.pairs import Samples
from koetc_learn.data.statistics import Statistics
from koetc_learn.identification.candidates import LEAST_SENSOR_NOISE
from koetc_learn.identification.lifted_fit import linear_fit
from koetc_learn.identification.state_space import InnovationsModel, kalman

# A residual that noise on the measurements explains in full still counts as a disturbance with this share.
LEAST_DISTURBANCE = 0.01


def measured_state_model(samples: Samples, statistics: Statistics, scales: tuple[Array, Array]) -> InnovationsModel:
    """Its state is the window of delays, in the units `scales`."""
    coords, (outputs, inputs) = statistics.coords, scales
    size = coords.spread(outputs, inputs)
    A, B = linear_fit(samples, statistics, Anchors.of(samples, statistics))
    change = statistics.window_scale / size
    A, B = A * change[:, None] / change, B * change[:, None] * inputs / statistics.input_scale

    residuals = samples.next / size - samples.now / size @ A.T - samples.input / inputs @ B.T
    weights = statistics.weights(samples) ** 2
    covariance = (residuals.T * weights) @ residuals / weights.sum()
    noise = np.diag((statistics.window_noise / size) ** 2)
    from_noise = np.trace(noise + A @ noise @ A.T) / max(np.trace(covariance), 1e-300)
    C, sensor = np.eye(coords.n, coords.size), noise[: coords.n, : coords.n] + LEAST_SENSOR_NOISE**2 * np.eye(coords.n)
    _, L, innovations = kalman(A, C, covariance * max(1 - from_noise, LEAST_DISTURBANCE), sensor, 0 * C.T)
    return InnovationsModel(A, B, C, L, innovations, (0,) * coords.m)
