"""What counts when a controller is compared with others. Each task has its measure."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace

import numpy as np

from koetc_learn.control.operators import quadratic
from koetc_learn.evaluation.run import Metrics, Run

LEEWAY = 1.15  # over the baseline's settling time and cost, within which a saving counts


@dataclass(frozen=True)
class Figures(Metrics):
    rms_error: float = np.nan  # of the outputs less their targets, weighted by Q
    offset: float | None = None  # the worst mean error at the end of a phase, in set-point steps

    @classmethod
    def of(cls, usual: Run, longer: Run) -> "Figures":
        """Shares, cost and convergence come from the usual runs, and the rest from their continuation."""
        metrics = usual.metrics()
        if longer is not usual:
            kept = ("sent", "sent_raw", "cost", "converged", "diverged")
            metrics = replace(longer.metrics(), **{name: getattr(metrics, name) for name in kept})
        errors = usual.deviations()[0]
        squared = np.where(usual.diverged, np.inf, quadratic(errors, usual.controller.Q).mean(-1))
        return cls(**asdict(metrics), rms_error=float(np.sqrt(squared.mean())), offset=_offset(usual, errors))


@dataclass(frozen=True, eq=False)
class Measure:
    """The first four fields name fields of `Figures`."""

    spent: str
    pace: str
    price: str  # what the rivals' curves set against the messages
    saved: str  # the runs that are not lost
    labels: Mapping[str, str]  # of the figures that the verdict compares with the baseline's
    columns: Mapping[str, Callable[[Figures], str]]
    result: Callable[[Figures], str]  # in words that continue "all runs converged"
    about: str
    horizons: int = 4  # that a run lasts, so that a slow loop can settle
    curve_starts: int = 50  # for each point of a rival's curve in a report
    leeway: float = LEEWAY  # of a rival's pace and price
    matches_ours: bool = False  # whether that is over this controller's figures, and not over the baseline's

    def beats(self, one: Figures, other: Figures) -> bool:
        return all(getattr(one, name) < getattr(other, name) for name in (self.spent, self.price))


_OF_ALL: dict[str, Callable[[Figures], str]] = {
    "cost": lambda one: f"{one.cost:.4g}",
    "sent": lambda one: f"{one.sent:.1%}",
    "converged": lambda one: f"{one.converged}/{one.runs}",
}
_MATCHED = (
    " Cost is the sum of x'Qx + u'Ru, and 'sent' the share of steps in one horizon. A rival has the period or "
    f"threshold, in brackets, with the fewest messages that loses no run and stays within {LEEWAY} times the "
    "baseline's cost and its settling time or error. One that has none is left out."
)
SETTLING = Measure(
    "messages", "settling", "cost", "settled",
    {"messages": "messages", "settling": "settling time", "cost": "cost"},
    {
        "messages": lambda one: f"{one.messages:.1f}",
        "bytes": lambda one: f"{one.bytes:.0f}",
        "settling": lambda one: f"{one.settling:.1f}",
        "settled": lambda one: f"{one.settled}/{one.runs}",
    } | _OF_ALL,
    lambda one: f"with {one.messages:.1f} messages in the {one.settling:.0f} steps until within 1 %",
    "Messages, their bytes if compact, and settling (in steps) count until the state stays within 1 % of its starting "
    "norm, in runs of four horizons." + _MATCHED,
)  # fmt: skip
STEADY = Measure(
    "steady_rate", "steady_error", "cost", "converged",
    {"steady_rate": "steady rate", "steady_error": "error at rest", "cost": "cost"},
    {
        "steady rate": lambda one: f"{one.steady_rate:.1%}",
        "steady error": lambda one: f"{one.steady_error:.3g}",
    } | _OF_ALL,
    lambda one: f"and at rest it sends on {one.steady_rate:.1%} of steps",
    "Noise keeps a loop from settling, so the measure is the steady rate of messages and the rms error that goes with "
    "it, over the second half of runs of four horizons." + _MATCHED,
)  # fmt: skip
OPERATION = Measure(
    "sent", "rms_error", "rms_error", "converged",
    {"sent": "messages", "rms_error": "error"},
    {
        "error": lambda one: f"{one.rms_error:.3g}",
        "offset": lambda one: "" if one.offset is None else f"{one.offset:.1%}",
    } | _OF_ALL,
    lambda one: f"sending on {one.sent:.1%} of steps",
    "Each has a push and, with tracking, a set-point step, or with maps a tour, and a load. The error is the rms of "
    "the outputs less their "
    "targets, weighted by Q. The offset is the worst mean error at the end of a phase, as a share of the set-point "
    "step. A rival has the same observer and hold, an LQR gain, and the fewest messages that give about this error. "
    "For fewer messages at more error, train with a higher objective.error_ceiling.",
    horizons=1, curve_starts=12, leeway=1.05, matches_ours=True,
)  # fmt: skip
PUSHES = Measure(
    "sent", "cost", "cost", "converged",
    {"sent": "messages", "cost": "cost"},
    _OF_ALL,
    lambda one: f"sending on {one.sent:.1%} of steps",
    "Each begins at rest and is pushed at random times, about three times, as far as the starts lie. Cost is the sum "
    "of x'Qx + u'Ru. A rival has the same model and hold, and the period or threshold, in brackets, with the fewest "
    "messages that loses no run and costs at most 1.05 times as much as this controller.",
    horizons=1, curve_starts=25, leeway=1.05, matches_ours=True,
)  # fmt: skip
MEASURES = {"settling": SETTLING, "steady": STEADY, "operation": OPERATION}


def _offset(run: Run, errors: np.ndarray) -> float | None:
    """Over the last quarter of each phase, in the largest step, as a mean over runs."""
    if run.setpoint is None or run.pushed is not None or run.sent.shape[1] < 12:
        return None
    tracked, jumps = list(run.controller.loop.estimator.tracked), np.abs(np.diff(run.setpoint[0], axis=0))
    count = round(run.sent.shape[1] / (jumps.any(1).argmax() + 1))
    phase = run.sent.shape[1] // count
    errors = errors[:, : count * phase, tracked] / jumps.max(0)
    ends = errors.reshape(len(errors), count, phase, -1)[:, :, -phase // 4 :]
    return float(np.nan_to_num(np.abs(ends.mean(2)).max((1, 2)).mean(), nan=np.inf))
