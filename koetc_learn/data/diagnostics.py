"""What the data can support, before any dictionary is chosen."""

from dataclasses import dataclass, replace

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.noise import rounding_step
from koetc_learn.data.operating_point import drift
from koetc_learn.data.pace import at_usual_pace
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.regression import polynomial_terms, regress, rms
from koetc_learn.data.statistics import SAMPLE_LIMIT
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
