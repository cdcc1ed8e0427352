"""The log as the dictionary will see it: the observer's estimates, in coordinates with a meaning."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.identification.observer import Observer
from koetc_learn.identification.state_space import DEPENDENT

MOST_SAMPLES = 40_000  # the filter runs sample by sample, and the lifted fit gains nothing from more
LONGEST_STRETCH = 4000
WARM_UP = 50  # samples, or a quarter of a shorter episode, in which the estimate still depends on its start


def estimates(observer: Observer, data: Trajectories, coords: Coordinates) -> tuple[list[Array], list[Array]]:
    """Episodes of the estimate and of the input, both less their targets, with the set-point at the operating point."""
    states, inputs = [], []
    for x, u in stretches(data, LONGEST_STRETCH, MOST_SAMPLES):
        estimate, holding = filtered(observer, x - coords.state, u := u - coords.input)
        settled = min(WARM_UP, len(u) // 4)
        states.append(estimate[settled:])
        inputs.append((u if holding is None else u - holding[:-1])[settled:])
    return states, inputs


def stretches(data: Trajectories, longest: int, most: int) -> list[tuple[Array, Array]]:
    """States and inputs of pieces from all over the log, with about `most` samples at most."""
    pieces = [
        (x[start : start + longest + 1], u[start : start + longest])
        for x, u in zip(data.states, data.inputs, strict=True)
        for start in range(0, len(u), longest)
    ]
    return pieces[:: data.samples // most + 1]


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
