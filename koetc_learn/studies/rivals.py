"""Simpler ways to save messages, each over the whole range of its one setting."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import Policy
from koetc_learn.data.regression import rms
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import InfeasibleError
from koetc_learn.evaluation.baselines import linear_baseline, periodic_policy, send_on_delta
from koetc_learn.evaluation.run import Metrics
from koetc_learn.studies.protocol import Protocol

PERIODS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 50, 75)
# Of the usual size of the inputs, or of z. Below this range they send on every step, and above it few runs settle.
THRESHOLDS = np.geomspace(3e-4, 0.3, 13)
SAME_LIFT, PERIODIC, ON_DELTA, DEADBAND = (
    "periodic, same lift",
    "periodic, linear",
    "send-on-delta",
    "baseline + deadband",
)
HOPELESS = 5.0  # times the cost at its first setting, at which a curve ends
AT_REST = 1e-6  # of the start. Without noise, nothing after that changes the messages to settle, or the cost
LEEWAY = 1.15  # over the baseline's settling time and cost, within which a saving counts

MEASURE = {
    False: "Messages, their bytes if compact, and settling (in steps) count until the state stays within 1 % of its "
    "starting norm, in runs of four horizons.",
    True: "Noise keeps a loop from settling, so the measure is the steady rate of messages and the rms error that goes "
    "with it, over the second half of runs of four horizons.",
}
MATCHED = (
    "Each rival has the period or threshold, in brackets, with the fewest messages that loses no run and stays within "
    f"{LEEWAY} times the baseline's cost and its settling time or error. One that has none is left out."
)
CURVES = (
    "Lower left is better. Each rival is drawn over those of its settings that lose no more runs than the baseline."
)


class Point(NamedTuple):
    setting: float  # the period, or the threshold as a share of the usual size
    metrics: Metrics
    controller: Controller
    policy: Policy


Curves = dict[str, list[Point]]


def rival_curves(controller: Controller, baseline: Controller, problem: Problem, protocol: Protocol) -> Curves:
    """The periodic rivals have the controller's hold. A curve ends at the latest where it loses half of the runs."""
    linear = replace(linear_baseline(problem, protocol.plant is None, problem.hold), surrogate=controller.surrogate)
    size = float(np.linalg.norm(rms(baseline.lift_windows(problem.samples.now))))
    noisy = protocol.noisy(controller)

    def curve(runs: Controller, settings: Iterable[float], policy_for: Callable[..., Policy]) -> list[Point]:
        points = []
        for setting in settings:
            try:
                policy = policy_for(setting)
            except InfeasibleError:
                break
            # Under noise the cost keeps growing, so it must be that of one horizon, as the baseline's is.
            metrics = protocol.metrics(runs, policy) if noisy else protocol.settling(runs, policy, AT_REST)
            points.append(Point(float(setting), metrics, runs, policy))
            hopeless = metrics.cost > HOPELESS * points[0].metrics.cost
            if hopeless or 2 * saved(metrics, noisy) < metrics.runs:
                break
        return points

    # The controller's own gain may suit a period better than one that is designed for it, so both compete.
    same_lift = curve(controller, PERIODS, controller.policy.periodic)
    if controller.hold_rule.constant_input:
        same_lift += curve(controller, PERIODS, lambda period: periodic_policy(controller, period, problem.Q))
    return {
        SAME_LIFT: same_lift,
        PERIODIC: curve(linear, PERIODS, lambda period: periodic_policy(linear, period, problem.Q)),
        ON_DELTA: curve(
            baseline, THRESHOLDS, lambda share: send_on_delta(baseline, share, problem.statistics.input_scale)
        ),
        DEADBAND: curve(baseline, THRESHOLDS, lambda share: replace(baseline.policy, deadband=share * size)),
    }


def as_record(curves: Curves) -> dict[str, list[dict[str, float]]]:
    return {
        name: [{"setting": point.setting, **asdict(point.metrics)} for point in points]
        for name, points in curves.items()
    }


def saved(metrics: Metrics, noisy: bool) -> int:
    """Under noise no run settles to 1 %, so there it is enough to converge."""
    return metrics.converged if noisy else metrics.settled


def spent(metrics: Metrics, noisy: bool) -> float:
    return metrics.steady_rate if noisy else metrics.messages


def frontier(points: list[Point], baseline: Metrics, noisy: bool) -> list[Point]:
    """The points that lose no more runs than the baseline, and that no other beats in both messages and cost."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: (spent(point.metrics, noisy), point.metrics.cost)):
        cheaper = not kept or point.metrics.cost < kept[-1].metrics.cost
        if cheaper and saved(point.metrics, noisy) >= saved(baseline, noisy) and np.isfinite(point.metrics.cost):
            kept.append(point)
    return kept


def matched(points: list[Point], baseline: Metrics, noisy: bool) -> Point | None:
    """The fewest messages within `LEEWAY` of the baseline's cost, and of its settling time or its error at rest."""

    def pace(metrics: Metrics) -> float:
        return metrics.steady_error if noisy else metrics.settling

    allowed = [point for point in points if pace(point.metrics) <= LEEWAY * pace(baseline)]
    return next(
        (point for point in frontier(allowed, baseline, noisy) if point.metrics.cost <= LEEWAY * baseline.cost), None
    )
