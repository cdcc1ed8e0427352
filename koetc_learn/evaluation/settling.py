"""What a run sends until it has settled. A share of a fixed horizon would reward a loop for being slow."""

from typing import NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.evaluation.record import Flags, Record

SETTLED = 0.01  # of the starting norm


class Settling(NamedTuple):
    """One entry for each run. One that never settles counts as sending on every step."""

    settled: Flags
    steps: Array
    messages: Array  # the first included
    steady_rate: Array  # the share of steps sent over the second half of the run
    steady_error: Array  # the rms of the norm there


def norm_weights(Q: Array) -> Array:
    """The squared norm weighs columns by Q's diagonal, so that their units do not matter, unless it ignores one."""
    return np.diag(Q).copy() if np.diag(Q).all() else np.ones(len(Q))


def deviations_of(run: Record) -> Array:
    """Of all states, the last included, from the operating point or the targets."""
    if run.target is None:
        return run.states - run.controller.coords.state
    return run.states - np.concatenate([run.target, run.target[..., -1:, :]], -2)


def upset_of(run: Record, norm: Array) -> Array:
    """The norm at the start, or after a push if that is larger."""
    if run.pushed is None:
        return norm[..., 0]
    return np.fmax(norm[..., 0], np.fmax.reduce(norm[..., 1:] * run.pushed.reshape(norm[..., 1:].shape), -1))


def settling_of(run: Record) -> Settling:
    steps, norm = run.sent.shape[-1], np.sqrt(np.square(deviations_of(run)) @ norm_weights(run.controller.Q))
    outside = ~(norm <= SETTLED * upset_of(run, norm)[..., None])
    moving = np.flip(np.logical_or.accumulate(np.flip(outside, -1), -1), -1)
    settled, moving = ~moving[..., -1], moving[..., :-1]
    return Settling(
        settled,
        moving.sum(-1),
        np.where(settled, np.maximum((run.sent & moving).sum(-1), 1), steps),
        np.where(run.converged, run.sent[..., steps // 2 :].mean(-1), 1),
        np.where(run.diverged, np.inf, np.sqrt(np.square(norm[..., steps // 2 :]).mean(-1))),
    )
