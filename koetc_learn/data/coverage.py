"""Whether the log can stand for the plant: near the operating point, and with the columns that it has."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from koetc_learn._support.checks import Array
from koetc_learn.data.pace import at_usual_pace
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import polynomial_terms, regress, rms

SAMPLES, MOST_TERMS = 4000, 40  # enough to compare two errors, and quick
SAMPLES_PER_COEFFICIENT = 5  # with fewer, an error says more about the fit than about the plant
EXACT = 1e-3  # of the change. Errors below this are as good as none, whatever their ratio

COVERAGE_LOOK = (2, 5)  # delays, which give a speed that is not logged, and steps, over which motion outgrows noise
NEAR_SHARE = 0.05  # "near" is the ball that would hold this share of a normal cloud about the operating point
SLOW_SHARE = 0.3  # and "slow" likewise, for the change over the next steps
LEAST_DWELL = 0.0075  # of the log, that is both: half of what it would be if the two had nothing to do with each other
BANDS, LEAST_PASSES = 6, 3  # of a state's range, and through one of them: a step and its way back are a transient
BENDS = 16  # of a piecewise linear function of each state, enough for a few turns of an angle
NONLINEAR = 1.35  # the factor by which those functions must shrink the error of a linear model

# A model of the present sample must leave this share of the change unexplained, and past samples must shrink that by
# this factor. Against noise alone they gain about the square root of two.
UNEXPLAINED, HIDDEN_STATE = 0.35, 2.0
HIDDEN_DELAYS, HIDDEN_STEPS = 4, (1, 8)  # one step shows a fast hidden state, several a slow one under noise


class Changes(NamedTuple):
    windows: Array
    inputs: Array  # those over the steps ahead, and a constant
    change: Array  # of the states over those steps

    @classmethod
    def of(cls, pairs: Pairs, delays: int, steps: int) -> "Changes | None":
        """None if the episodes are too short."""
        if max(map(len, pairs.data.inputs)) < delays + steps + 1:
            return None
        pairs = Pairs(pairs.data, replace(pairs.coords, delays=delays))
        rows = pairs.ahead(steps).rows(SAMPLES)
        windows, inputs = pairs.windows(rows), [pairs.inputs(rows + k) for k in range(steps)]
        change = (pairs.windows(rows + steps) - windows)[:, : pairs.coords.n]
        return cls(windows, np.hstack([*inputs, np.ones((len(rows), 1))]), change)

    def error(self, terms: Array) -> Array:
        """Of a regression on `terms` and the inputs, for each state. NaN if the samples are too few to tell."""
        regressors = np.hstack([terms, self.inputs])
        count, width = regressors.shape
        if count < SAMPLES_PER_COEFFICIENT * width:
            return np.full(self.change.shape[1], np.nan)
        return rms(regress(regressors, self.change)[1]) / np.sqrt(1 - width / count) + EXACT * rms(self.change)


def coverage_warnings(pairs: Pairs) -> list[str]:
    """A linear plant can be learned anywhere. Another must have lingered where it is to be held."""
    if (found := Changes.of(at_usual_pace(pairs), *COVERAGE_LOOK)) is None:
        return []
    n = pairs.coords.n
    x = found.windows[:, :n]
    near, slow = (
        np.square(values / (size + 1e-300)).sum(1) < 2 * gammaincinv(n / 2, share)
        for values, size, share in ((x, x.std(0), NEAR_SHARE), (found.change, rms(found.change), SLOW_SHARE))
    )
    if (share := (near & slow).mean()) >= LEAST_DWELL:
        return []
    knots = np.linspace(x.min(0), x.max(0), BENDS + 2)[1:-1]
    bent = np.hstack([found.windows, np.abs(x[:, None] - knots).reshape(len(x), -1)])
    if not (found.error(found.windows) > NONLINEAR * found.error(bent)).any():
        return []
    lingers = f"There are too few data near the operating point: the plant lingers there for {share:.1%} of the log"
    # In a single transient each state is a function of time, and so its bends explain anything.
    if _passes(x) < LEAST_PASSES:
        return [
            f"{lingers}, which is a single transient. That is too little excitation to show whether the plant is "
            "linear. Log several steps of the input, up and down, around the operating point."
        ]
    return [
        f"{lingers}, and it is clearly nonlinear, so the model may be wrong where it matters. Log while some "
        "controller holds it there, with dither. If an angle makes whole turns, shift it so that they coincide."
    ]


def _passes(rows: Array) -> int:
    """The most times that a state goes through one band of its range, up or down."""
    bands = BANDS * (rows - rows.min(0)) / (np.ptp(rows, axis=0) + 1e-300)
    sides = ((column > band + 1).astype(int) - (column < band) for column in bands.T for band in range(1, BANDS - 1))
    return int(max(np.count_nonzero(np.diff(side[side != 0])) for side in sides))


def hidden_states(pairs: Pairs) -> list[str]:
    """The names of the columns whose past plainly says what the present sample does not."""
    pairs = at_usual_pace(pairs)
    n, hidden = pairs.coords.n, np.zeros(pairs.coords.n, dtype=bool)
    for steps in HIDDEN_STEPS:
        if (found := Changes.of(pairs, HIDDEN_DELAYS, steps)) is not None:
            x = found.windows[:, :n]
            present = found.error(polynomial_terms(x / (rms(x) + 1e-300), MOST_TERMS))
            hidden |= (present > UNEXPLAINED * found.change.std(0)) & (
                present > HIDDEN_STATE * found.error(found.windows)
            )
    return [name for name, is_hidden in zip(pairs.coords.state_names, hidden, strict=True) if is_hidden]
