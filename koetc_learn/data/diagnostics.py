"""What the data can support, before any dictionary is chosen."""

from dataclasses import dataclass

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.frame import Frame
from koetc_learn.data.operating_point import drift
from koetc_learn.data.pairs import Samples
from koetc_learn.data.statistics import Statistics, polynomial_terms, regress, rms
from koetc_learn.errors import DataError

WEAK_EXCITATION = 0.02
DITHER_REMEDY = "Log again with a random dither added to the input, of about a tenth of its range."


@dataclass(frozen=True)
class InputReport:
    """`excitation` is the share of an input's size that the state does not predict. `rounding` is the share
    that rounding of the log would leave alone. `effect` is the input's largest t-statistic on any state."""

    name: str
    excitation: float
    rounding: float
    effect: float

    @property
    def unexcited(self) -> bool:
        return self.excitation < min(2 * self.rounding, 0.1) + 1e-7


def examine_inputs(samples: Samples, frame: Frame) -> list[InputReport]:
    """One report for each input, or none when the samples are too few for statistics."""
    if len(samples.now) < 3 * (frame.size + frame.m + 1):
        return []
    regressors = np.hstack([samples.now, samples.input, np.ones((len(samples.now), 1))])
    steps = np.array([_rounding_step(column) for column in regressors.T])
    unexplained = regress(regressors, samples.next[:, : frame.n])[1]
    reports = []
    for index, name in enumerate(frame.input_names):
        column = frame.size + index
        u, others = regressors[:, column : column + 1], np.delete(regressors, column, 1)
        law, own = regress(others, u)
        # An input that was set to a few levels on purpose is not a rounded one.
        own_step = steps[column] if steps[column] < 0.1 * u.std() else 0.0
        rounding = np.sqrt((np.square(law[:, 0] * np.delete(steps, column)).sum() + own_step**2) / 12)
        excitation = min(rms(own)[0], _beyond_nonlinear_feedback(samples.now, u))
        pull = np.abs(own.T @ samples.next[:, : frame.n])
        effect = (pull / (np.sqrt(np.square(own).T @ np.square(unexplained)) + 1e-300)).max()
        # A nonlinear law leaves the linear model's B defined, if biased: that is a warning, not a refusal.
        rounding = rounding if rms(own)[0] < 2 * rounding else 0.0
        floor = 0.0 if rms(own)[0] < 1e-7 * u.std() else 2e-7
        reports.append(InputReport(name, max(excitation / u.std(), floor), rounding / u.std(), float(effect)))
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


def operating_point_warnings(samples: Samples, statistics: Statistics) -> list[str]:
    frame = statistics.frame
    values = np.hstack([samples.now[:, : frame.n], samples.input])
    low, high = values.min(0), values.max(0)
    outside = np.maximum(low, -high) > 0.25 * (high - low)
    if outside.any():
        names = [
            name for name, out in zip(frame.state_names + frame.input_names, outside, strict=True) if out
        ]
        return [
            f"The operating point lies outside the logged range of {', '.join(map(repr, names))}. Give "
            "operating_point, the state to hold, in the log's units; the default is zero."
        ]
    if len(values) < 10 * (frame.size + frame.m):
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
    rows = np.flatnonzero(free)[:: free.sum() // 2000 + 1]
    windows, u = windows[rows], u[rows]
    terms = polynomial_terms(windows / np.maximum(rms(windows), 1e-300), min(len(u) // 10, 40))
    return float(rms(regress(np.hstack([terms, np.ones_like(u)]), u)[1])[0])


def _rounding_step(values: Array) -> float:
    """The grid on which the values lie, or zero."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-12 * np.abs(values).max()]
    if len(gaps) < 5:
        return 0.0
    multiples = np.sort(gaps)[:50] / gaps.min()
    return float(gaps.min()) if np.abs(multiples - multiples.round()).max() < 0.05 else 0.0
