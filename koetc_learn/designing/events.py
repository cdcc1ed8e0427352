"""What a loop is taken to meet in operation. Choosing the observer, training and the report all use these sizes."""

from typing import NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.identification.observer import Observer

# As shares of each column's spread in the log, which is the only scale that the data give.
PUSH, STEP, LOAD, BIAS = 0.5, 1.0, 0.4, 0.1
COSTLY, LEAST_SHARE = 2.0, 0.3  # no event is larger than what costs as much as twice the logged inputs, within reason
HEADROOM = 0.5  # the share of the way to an input's limit that holding a set-point or a load may take
EVENT_SPACING = 8  # time constants from one event to the next: twice the settling time


class Events(NamedTuple):
    """Their largest usual sizes, in the user's units."""

    push: Array  # (n,): how far from the operating point the plant is found
    step: Array  # (tracked,)
    load: Array  # (m,), added to the input; zero without tracking


def usual_events(observer: Observer, scales: tuple[Array, Array], limits: Array | None, Q: Array, R: Array) -> Events:
    """`limits` are deviations from the operating input. Q and R are for columns in units of their spread."""
    (outputs, inputs), tracked = scales, list(observer.tracked)
    # A log may swing an output much further than the cost says matters.
    outputs = outputs * np.clip(COSTLY * np.sqrt(np.diag(R).mean() / (np.diag(Q) + 1e-300)), LEAST_SHARE, 1)
    if not tracked:
        return Events(PUSH * outputs, np.zeros(0), 0 * inputs)
    # The operating point may lie at a limit, and the loop still has the other side.
    room = np.inf if limits is None else HEADROOM * np.maximum(np.abs(limits).min(0), 0.2 * inputs)
    step = STEP * outputs[tracked]
    holding = step[:, None] * observer.readout[-len(tracked) :, observer.order :]
    shrink = 1 / max((np.linalg.norm(holding, axis=0) / room).max(), 1)
    return Events(shrink * PUSH * outputs, shrink * step, np.minimum(LOAD * inputs, HEADROOM * room))
