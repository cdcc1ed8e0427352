"""What the data can support, before any dictionary is chosen."""

from dataclasses import dataclass

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.frame import Frame
from koetc_learn.data.operating_point import drift
from koetc_learn.data.pairs import Samples
from koetc_learn.data.statistics import polynomial_terms, regress, rms, rounding_step
from koetc_learn.errors import DataError

WEAK_EXCITATION = 0.02
DITHER_REMEDY = "Log again with a random dither added to the input, of about a tenth of its range."


@dataclass(frozen=True)
class InputReport:
    name: str
    excitation: float  # the share of the input's size that the window does not predict
    unexcited: bool  # whether rounding alone accounts for that share
    effect: float  # its largest t-statistic on any state
    smooth: bool  # whether its own past predicts it about as well without the states, so that it is no feedback


def examine_inputs(samples: Samples, frame: Frame) -> list[InputReport]:
    """One report for each input, or none when the samples are too few for statistics."""
    if len(samples.now) < 3 * (frame.size + frame.m + 1):
        return []
    regressors = np.hstack([samples.now, samples.input, np.ones((len(samples.now), 1))])
    steps = np.array([rounding_step(column) for column in regressors.T])
    targets = samples.next[:, : frame.n]
    squared_errors = np.square(regress(regressors, targets)[1]) + np.square(1e-9 * rms(targets))

    def effect(own: Array) -> float:
        return float((np.abs(own.T @ targets) / (np.sqrt(np.square(own).T @ squared_errors) + 1e-300)).max())

    reports = []
    for index, name in enumerate(frame.input_names):
        column = frame.size + index
        u = regressors[:, [column]]
        law, own = regress(np.delete(regressors, column, 1), u)
        # An input that was set to a few levels on purpose is not a rounded one.
        own_step = steps[column] if steps[column] < 0.1 * u.std() else 0.0
        rounding = np.sqrt((np.square(law[:, 0] * np.delete(steps, column)).sum() + own_step**2) / 12)
        # Delays explain much of a slow dither too, and amplify rounding, so they need clearer evidence.
        most = WEAK_EXCITATION if frame.delays else 0.1
        unexcited = rms(own)[0] < min(2 * rounding, most * u.std()) + 1e-5 * u.std()
        excitation = min(rms(own)[0], _beyond_nonlinear_feedback(samples.now, u)) / u.std()
        strongest = effect(own)
        smooth = False
        if frame.delays:  # after a dead time, only the input's past shows an effect
            lags = np.arange(frame.n * (frame.delays + 1) + index, column + 1, frame.m)
            held = regressors[:, lags].mean(1, keepdims=True)
            strongest = max(strongest, effect(regress(np.delete(regressors, lags, 1), held)[1]))
            smooth = rms(regress(regressors[:, [*lags[:-1], -1]], u)[1])[0] < 3 * rms(own)[0] + 1e-5 * u.std()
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
        if report.effect < 4:
            warnings.append(
                f"The effect of input {report.name!r} is not distinguishable from zero ({report.effect:.1f} standard "
                "errors). Log with larger input changes, or add delays if it acts late."
            )
    return warnings


def range_warnings(samples: Samples, frame: Frame) -> list[str]:
    values = np.hstack([samples.now[:, : frame.n], samples.input])
    low, high = values.min(0), values.max(0)
    outside = np.maximum(low, -high) > 0.25 * (high - low)
    if outside.any():
        names = [name for name, out in zip(frame.state_names + frame.input_names, outside, strict=True) if out]
        return [
            f"The operating point lies outside the logged range of {', '.join(map(repr, names))}. Give "
            "operating_point, the state to hold, in the log's units; the default is zero."
        ]
    return []


def equilibrium_warnings(samples: Samples, frame: Frame) -> list[str]:
    if len(samples.now) < 10 * (frame.size + frame.m):
        return []
    step, error, _ = drift(samples, frame)
    usual_step = rms(samples.next - samples.now)[: frame.n]
    drifting = np.abs(step) > np.maximum(5 * error, 0.1 * usual_step)
    return [
        f"The operating point is not an equilibrium of the data: {frame.state_names[index]!r} drifts there by "
        f"{step[index]:.3g} a step, so expect an offset. Give the operating state alone to have its input estimated."
        for index in np.flatnonzero(drifting)
    ]


def _beyond_nonlinear_feedback(windows: Array, u: Array) -> float:
    """What is left of the input, where it is not saturated, after a polynomial feedback law."""
    free = (u[:, 0] > u.min()) & (u[:, 0] < u.max())
    if free.sum() < 10 * (windows.shape[1] + 1) or len(np.unique(u[free])) < 10:
        return np.inf
    rows = np.random.default_rng(0).permutation(np.flatnonzero(free))[:2000]
    windows, u = windows[rows], u[rows]
    terms = polynomial_terms(windows / np.maximum(rms(windows), 1e-300), min(len(u) // 10, 40))
    return float(rms(regress(np.hstack([terms, np.ones_like(u)]), u)[1])[0])
