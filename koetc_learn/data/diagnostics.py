"""What the data can support, before any dictionary is chosen: excitation, equilibrium, coverage and hidden states."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.operating_point import drift
from koetc_learn.data.pairs import Pairs, Samples, at_usual_pace, stride, thinned
from koetc_learn.data.regression import polynomial_terms, regress, rms, spectral_radius
from koetc_learn.data.statistics import SAMPLE_LIMIT, rounding_step
from koetc_learn.errors import DataError

WEAK_EXCITATION = 0.02  # of an input's size that is its own. Below it, small errors in the states swing B widely
FEWEST_PER_COLUMN, FEWEST_FOR_DRIFT = 3, 10  # samples, for a standard error to mean anything
# An input is refused if its own part is within this factor of the rounding, and below this share of its size.
ROUNDING_MARGIN, ROUNDED_EXCITATION = 2, 0.1
NO_EXCITATION = 1e-5  # or below this share, whatever the rounding
FEW_LEVELS = 0.1  # a grid coarser than this share of the spread was chosen, and is no rounding
SMOOTH = 3  # if the states shrink the error of predicting an input by less than this, it is no feedback
SIGNIFICANT_EFFECT, SIGNIFICANT_DRIFT = 4, 5  # standard errors; high, since neighbouring samples are not independent
SIZEABLE_DRIFT = 0.1  # of the usual step. In a long log the slightest drift is significant
OUTSIDE = 0.25  # of the logged range: how far beyond it the operating point may lie
LAW_SAMPLES, LAW_TERMS, SAMPLES_PER_TERM = 2000, 40, 10  # of the polynomial that stands for a feedback law
DITHER_REMEDY = "Log again with a random dither added to the input, of about a tenth of its range."

SAMPLES, MOST_TERMS = 4000, 40  # enough to compare two errors, and quick
SAMPLES_PER_COEFFICIENT = 5  # with fewer, an error says more about the fit than about the plant
EXACT = 1e-3  # of the change. Errors below this are as good as none, whatever their ratio
COVERAGE_LOOK = (2, 5)  # delays, which give a speed that is not logged, and steps, over which motion outgrows noise
NEAR = 0.35  # of the states' spread: samples within this rms distance of the operating point are near it
BANDS, LEAST_PASSES = 6, 3  # of a state's range, and through one of them: a step and its way back are a transient
BENDS = 16  # of a piecewise linear function of each state, enough for a few turns of an angle
NONLINEAR = 1.35  # the factor by which those functions must shrink the error of a linear model
# A model of the present sample must leave this share of the change unexplained, and past samples must shrink that by
# this factor. Against noise alone they gain about the square root of two.
UNEXPLAINED, HIDDEN_STATE = 0.35, 2.0
HIDDEN_DELAYS, HIDDEN_STEPS = 4, (1, 8)  # one step shows a fast hidden state, several a slow one under noise


@dataclass(frozen=True)
class InputReport:
    name: str
    excitation: float  # the share of the input's size that the window does not predict
    unexcited: bool  # whether rounding alone accounts for that share
    effect: float  # its largest t-statistic on any state
    smooth: bool  # whether its own past predicts it about as well without the states, so that it is no feedback


def examine_inputs(pairs: Pairs) -> list[InputReport]:
    """One report for each input, or none when the samples are too few for statistics."""
    reports, slower = _examined(pairs.sample(SAMPLE_LIMIT), pairs.coords), at_usual_pace(pairs)
    if slower is pairs or not (others := _examined(slower.sample(SAMPLE_LIMIT), pairs.coords)):
        return reports
    # Within one fast sample, noise hides an input's effect. Its excitation shows only at the log's own rate.
    return [replace(one, effect=max(one.effect, other.effect)) for one, other in zip(reports, others, strict=True)]


def _examined(samples: Samples, coords: Coordinates) -> list[InputReport]:
    if len(samples.now) < FEWEST_PER_COLUMN * (coords.size + coords.m + 1):
        return []
    regressors = np.hstack([samples.now, samples.input, np.ones((len(samples.now), 1))])
    steps = np.array([rounding_step(column) for column in regressors.T])
    targets = samples.next[:, : coords.n]
    squared_errors = np.square(regress(regressors, targets)[1]) + np.square(1e-9 * rms(targets))

    def effect(own: Array) -> float:
        return float((np.abs(own.T @ targets) / (np.sqrt(np.square(own).T @ squared_errors) + 1e-300)).max())

    reports = []
    for index, name in enumerate(coords.input_names):
        column = coords.size + index
        u = regressors[:, [column]]
        law, own = regress(np.delete(regressors, column, 1), u)
        # An input that was set to a few levels on purpose is not a rounded one.
        own_step = steps[column] if steps[column] < FEW_LEVELS * u.std() else 0.0
        rounding = np.sqrt((np.square(law[:, 0] * np.delete(steps, column)).sum() + own_step**2) / 12)
        # Delays explain much of a slow dither too, and amplify rounding, so they need clearer evidence.
        most = WEAK_EXCITATION if coords.delays else ROUNDED_EXCITATION
        unexcited = rms(own)[0] < min(ROUNDING_MARGIN * rounding, most * u.std()) + NO_EXCITATION * u.std()
        excitation = min(rms(own)[0], _beyond_nonlinear_feedback(samples.now, u)) / u.std()
        strongest = effect(own)
        smooth = False
        if coords.delays:  # after a dead time, only the input's past shows an effect
            lags = np.arange(coords.n * (coords.delays + 1) + index, column + 1, coords.m)
            held = regressors[:, lags].mean(1, keepdims=True)
            strongest = max(strongest, effect(regress(np.delete(regressors, lags, 1), held)[1]))
            smooth = (
                rms(regress(regressors[:, [*lags[:-1], -1]], u)[1])[0] < SMOOTH * rms(own)[0] + NO_EXCITATION * u.std()
            )
        reports.append(InputReport(name, excitation, bool(unexcited), strongest, bool(smooth)))
    return reports


def input_warnings(reports: list[InputReport]) -> list[str]:
    """Refuse an input without excitation, and warn of weak ones."""
    warnings = []
    for report in reports:
        if report.unexcited:
            raise DataError(
                f"Input {report.name!r} has no excitation: up to rounding it is a function of the state and the "
                f"other inputs ({report.excitation:.1e} of it is its own), so [Z0; U0] has no real full rank and B "
                f"would be meaningless. {DITHER_REMEDY}"
            )
        if report.excitation < WEAK_EXCITATION:
            warnings.append(
                f"Input {report.name!r} lacks excitation: only {report.excitation:.1%} of it is not predicted by "
                f"the state, as under feedback without dither, so B may be meaningless. {DITHER_REMEDY}"
            )
        if report.effect < SIGNIFICANT_EFFECT:
            warnings.append(
                f"The effect of input {report.name!r} is not distinguishable from zero ({report.effect:.1f} standard "
                "errors). Log with larger input changes, or add delays if it acts late."
            )
    return warnings


def zero_lies_outside(rows: Array) -> Array:
    """For each column."""
    low, high = rows.min(0), rows.max(0)
    return np.maximum(low, -high) > OUTSIDE * (high - low)


def range_warnings(samples: Samples, coords: Coordinates) -> list[str]:
    values = np.hstack([samples.now[:, : coords.n], samples.input])
    if (outside := zero_lies_outside(values)).any():
        names = [name for name, out in zip(coords.state_names + coords.input_names, outside, strict=True) if out]
        return [
            f"The operating point lies outside the logged range of {', '.join(map(repr, names))}. Give "
            "operating_point, the state to hold, in the log's units; the default is zero."
        ]
    return []


def equilibrium_warnings(samples: Samples, coords: Coordinates) -> list[str]:
    if len(samples.now) < FEWEST_FOR_DRIFT * (coords.size + coords.m):
        return []
    step, error, _ = drift(samples, coords)
    usual_step = rms(samples.next - samples.now)[: coords.n]
    drifting = np.abs(step) > np.maximum(SIGNIFICANT_DRIFT * error, SIZEABLE_DRIFT * usual_step)
    return [
        f"The operating point is not an equilibrium of the data: {coords.state_names[index]!r} drifts there by "
        f"{step[index]:.3g} a step, so expect an offset. Give the operating state alone to have its input estimated."
        for index in np.flatnonzero(drifting)
    ]


def _beyond_nonlinear_feedback(windows: Array, u: Array) -> float:
    """What is left of the input, where it is not saturated, after a polynomial feedback law."""
    free = (u[:, 0] > u.min()) & (u[:, 0] < u.max())
    if free.sum() < SAMPLES_PER_TERM * (windows.shape[1] + 1) or len(np.unique(u[free])) < SAMPLES_PER_TERM:
        return np.inf
    rows = np.random.default_rng(0).permutation(np.flatnonzero(free))[:LAW_SAMPLES]
    windows, u = windows[rows], u[rows]
    terms = polynomial_terms(windows / np.maximum(rms(windows), 1e-300), min(len(u) // SAMPLES_PER_TERM, LAW_TERMS))
    return float(rms(regress(np.hstack([terms, np.ones_like(u)]), u)[1])[0])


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
    """A linear plant can be learned anywhere. Of another, the samples near the operating point must tell enough."""
    if (found := Changes.of(at_usual_pace(pairs), *COVERAGE_LOOK)) is None:
        return []
    x = found.windows[:, : pairs.coords.n]
    knots = np.linspace(x.min(0), x.max(0), BENDS + 2)[1:-1]
    bent = np.hstack([found.windows, np.abs(x[:, None] - knots).reshape(len(x), -1)])
    if not (found.error(found.windows) > NONLINEAR * found.error(bent)).any() or _is_determined_nearby(found, x):
        return []
    few = "There are too few data near the operating point to tell how the plant moves there"
    # In a single transient each state is a function of time, and so its bends explain anything.
    if _passes(x) < LEAST_PASSES:
        return [
            f"{few}. The log is a single transient, which is too little excitation to show whether the plant is "
            "linear. Log several steps of the input, up and down, around the operating point."
        ]
    return [
        f"{few}, and it is clearly nonlinear, so the model may be wrong where it matters, even about stability. Log "
        "while some controller holds it there, with dither. If an angle makes whole turns, shift it so that they "
        "coincide."
    ]


def _distance(x: Array) -> Array:
    return rms((x / (x.std(0) + 1e-300)).T)


def _is_determined_nearby(found: Changes, x: Array) -> bool:
    """Whether a fit to the near samples knows how the plant moves by itself: its standard error is below that motion.

    The motion is taken from the log's own windows, drawn in towards the operating point, under the operating input.
    """
    distance, regressors = _distance(x), np.hstack([found.windows, found.inputs])
    if (count := (near := distance < NEAR).sum()) <= regressors.shape[1] + 1:
        return False
    probes = np.hstack([found.windows * NEAR / 2 / rms(distance), 0 * found.inputs])
    weights, size = 1 / (distance[:, None] + NEAR / 3), rms(regressors[near]) + 1e-300
    motion = rms(probes[:, :-1] @ regress(regressors[:, :-1] * weights, found.change * weights)[0])
    leverage = np.square(probes / size @ np.linalg.pinv(regressors[near] / size, 1e-8)).sum(1).mean()
    # The changes of neighbouring samples overlap, and so count for fewer.
    variance = leverage * COVERAGE_LOOK[1] * count / (count - regressors.shape[1])
    return bool((variance**0.5 * rms(regress(regressors[near], found.change[near])[1]) <= motion).all())


def growth_nearby(pairs: Pairs) -> float:
    """The modulus of the plant's largest mode near the operating point: the lesser, by two halves of those samples."""
    samples, size = thinned(pairs, every := stride(pairs)).sample(SAMPLES), pairs.coords.size
    rows = np.flatnonzero(_distance(samples.now[:, : pairs.coords.n]) < NEAR)
    regressors = np.hstack([samples.now, samples.input, np.ones((len(samples.now), 1))])
    if len(rows) < 2 * SAMPLES_PER_COEFFICIENT * regressors.shape[1]:
        return 0.0
    halves = (regress(regressors[half], samples.next[half])[0][:size] for half in np.array_split(rows, 2))
    return min(map(spectral_radius, halves)) ** (1 / every)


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
