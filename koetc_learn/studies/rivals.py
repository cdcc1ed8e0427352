"""A controller beside its baseline, and beside simpler ways to save messages over the whole range of their setting."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from koetc_learn.control.controller import Controller
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.policy import Policy
from koetc_learn.data.regression import rms
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import InfeasibleError
from koetc_learn.evaluation.baselines import linear_baseline, periodic_policy, sampled_gain, send_on_delta
from koetc_learn.studies.measures import OPERATION, PUSHES, Figures, Measure
from koetc_learn.studies.protocol import Outcome, Protocol

PERIODS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 50, 75, 120, 200)
# Of the usual size of the inputs, or of z. Below this range they send on every step, and above it few runs settle.
THRESHOLDS = np.geomspace(3e-4, 0.3, 13)
DELTAS, DEADBAND_FACTORS = np.geomspace(0.003, 3, 25), np.geomspace(1 / 8, 8, 13)  # the same in operation
SAME_LIFT, PERIODIC, ON_DELTA = "periodic, same lift", "periodic, linear", "send-on-delta"
DEADBAND, EVERY_STEP, OWN_CURVE = "baseline + deadband", "linear, every step", "this controller, other deadbands"
HOPELESS = 5.0  # times the price at its first setting, at which a curve ends
BATCH = 1200  # runs that are simulated together. More would gain little, and mostly lie beyond a curve's end


class Rival(NamedTuple):
    name: str
    controller: Controller  # whose lift and observer it runs on
    settings: Iterable[float]
    policy_for: Callable[[Any], Policy]
    label: str = "{name} ({setting:.2g})"

    def policies(self) -> Iterator[tuple[float, Policy]]:
        with suppress(InfeasibleError):
            yield from ((setting, self.policy_for(setting)) for setting in self.settings)


class Point(NamedTuple):
    setting: float  # the period, or the threshold as a share of the usual size
    figures: Figures
    rival: Any = None
    policy: Any = None

    @property
    def label(self) -> str:
        return self.rival.label.format(name=self.rival.name, setting=self.setting, s="s" * (self.setting > 1))

    def record(self) -> dict[str, Any]:
        return {"setting": self.setting, **asdict(self.figures)}


class Comparison:
    """`rows` has the baseline, and then each rival at its best setting, on all starts.

    The curves have the first `curve_starts`, and so have `ours` and `base`. With 0 there are none.
    """

    def __init__(self, outcome: Outcome, problem: Problem, protocol: Protocol, curve_starts: int) -> None:
        controller = outcome.run.controller
        self.measure = measure = protocol.measure(controller)
        field = {OPERATION: _in_operation, PUSHES: _under_pushes}.get(measure, _in_recovery)
        self.against, self.linear, yardsticks, rivals = field(controller, problem, protocol)
        self.rows = {name: protocol.outcomes(self.linear, [policy])[0] for name, policy in yardsticks.items()}
        self.ours, self.base = outcome.figures, next(iter(self.rows.values())).figures
        self.baseline, few = self.base, protocol
        if 0 < curve_starts < outcome.figures.runs:
            few = replace(protocol, x0=protocol.starts_for(controller)[:curve_starts])
            self.ours, self.base = (one.first(curve_starts) for one in (outcome, next(iter(self.rows.values()))))

        self.curves: dict[str, list[Point]] = {}
        for rival in rivals if curve_starts else []:
            self.curves.setdefault(rival.name, []).extend(_curve(rival, few, measure))
        self.matched: dict[str, Point] = {}
        whole, part = (outcome.figures, self.ours) if measure.matches_ours else (self.baseline, self.base)
        for name in [name for name in self.curves if name != OWN_CURVE]:
            for point in matching(self.curves[name], self.base, part, measure):
                (row,) = protocol.outcomes(point.rival.controller, [point.policy])
                # A setting that only suits the curve's few starts gives way to the next.
                if matching([point := point._replace(figures=row.figures)], self.baseline, whole, measure):
                    self.matched[name], self.rows[point.label] = point, row
                    break

    def frontiers(self, measure: Measure | None = None) -> dict[str, list[Point]]:
        return {name: frontier(points, self.base, measure or self.measure) for name, points in self.curves.items()}

    def at_equal_cost(self, leeway: float = 1.0) -> dict[str, float]:
        """This controller's messages over each rival's, where that rival has `leeway` times this controller's price."""
        found = {name: spent_at(points, self.ours, self.measure, leeway) for name, points in self.frontiers().items()}
        return {name: getattr(self.ours, self.measure.spent) / spent for name, spent in found.items()}

    def relative(self, figures: Iterable[Figures]) -> np.ndarray:
        """Rows of what is spent and of the price, over the baseline's."""
        rows = [[getattr(one, self.measure.spent), getattr(one, self.measure.price)] for one in (self.base, *figures)]
        with np.errstate(all="ignore"):
            return np.array(rows)[1:] / np.array(rows[0])


Field = tuple[str, Controller, dict[str, Policy], list[Rival]]


def _in_recovery(controller: Controller, problem: Problem, protocol: Protocol) -> Field:
    """The periodic rivals have the controller's hold."""

    def linear_for(hold: Hold | None) -> Controller:
        # A log's columns come in any units, where an unscaled trigger would be a straw man.
        return replace(linear_baseline(problem, protocol.plant is None, hold), surrogate=controller.surrogate)

    baseline = linear_for(None)
    linear = baseline if problem.hold.label == baseline.hold else linear_for(problem.hold)
    size, spread = (
        float(np.linalg.norm(rms(baseline.lift_windows(problem.samples.now)))),
        problem.statistics.input_scale,
    )
    rivals = [
        Rival(SAME_LIFT, controller, PERIODS, controller.policy.periodic),
        Rival(PERIODIC, linear, PERIODS, lambda period: periodic_policy(linear, period, problem.Q)),
        Rival(ON_DELTA, baseline, THRESHOLDS, lambda share: send_on_delta(baseline, share, spread)),
        Rival(DEADBAND, baseline, THRESHOLDS, lambda share: replace(baseline.policy, deadband=share * size)),
    ]
    if controller.hold_rule.constant_input:  # its own gain may suit a period better than a redesigned one: both compete
        rivals.append(
            Rival(SAME_LIFT, controller, PERIODS, lambda period: periodic_policy(controller, period, problem.Q))
        )
    yardsticks = {"baseline (linear, static, zoh)": baseline.policy, EVERY_STEP: baseline.policy.periodic(1)}
    return "the linear baseline", baseline, yardsticks, rivals


def _under_pushes(controller: Controller, problem: Problem, protocol: Protocol) -> Field:
    """The rivals have the controller's model and hold. Its own gain and the LQR of its model both compete."""
    against, baseline, yardsticks, _ = _in_recovery(controller, problem, protocol)
    spread = problem.sensing.spread[1]

    def with_lqr(delta: float) -> Policy:
        return send_on_delta(controller, delta, spread).with_gain(sampled_gain(controller, 1, problem.Q))

    def redesigned(period: int) -> Policy:
        gain = sampled_gain(controller, period if controller.hold_rule.constant_input else 1, problem.Q)
        return controller.policy.periodic(period).with_gain(gain)

    rivals = [
        Rival(SAME_LIFT, controller, PERIODS, controller.policy.periodic),
        Rival(SAME_LIFT, controller, PERIODS, redesigned),
        Rival(ON_DELTA, controller, DELTAS[::2], lambda delta: send_on_delta(controller, delta, spread)),
        Rival(ON_DELTA, controller, DELTAS[::2], with_lqr),
    ]
    return against, baseline, yardsticks, rivals


def _in_operation(controller: Controller, problem: Problem, protocol: Protocol) -> Field:
    """The baseline keeps the observer that was designed for sending on every step. The rivals get the controller's."""
    baseline = replace(
        linear_baseline(problem, True, problem.hold), surrogate=controller.surrogate, info=controller.info
    )
    linear, spread, own = replace(baseline, observer=controller.observer), problem.sensing.spread[1], controller.policy
    rivals = [
        Rival(OWN_CURVE, controller, DEADBAND_FACTORS, lambda factor: replace(own, deadband=factor * own.deadband)),
        Rival(
            "periodic",
            linear,
            PERIODS,
            lambda period: periodic_policy(linear, period, problem.Q),
            "every {setting:g} step{s}",
        ),
        Rival(ON_DELTA, linear, DELTAS, lambda delta: send_on_delta(linear, delta, spread), "{name}"),
    ]
    return "sending on every step", baseline, {EVERY_STEP: baseline.policy.periodic(1)}, rivals


def _curve(rival: Rival, protocol: Protocol, measure: Measure) -> list[Point]:
    """It ends at the latest where it loses half of the runs."""
    points: list[Point] = []
    policies, together = rival.policies(), max(BATCH // len(protocol.starts_for(rival.controller)), 1)
    while batch := dict(islice(policies, together)):
        outcomes = protocol.outcomes(rival.controller, list(batch.values()))
        for (setting, policy), (_, figures, _) in zip(batch.items(), outcomes, strict=True):
            points.append(Point(float(setting), figures, rival, policy))
            hopeless = getattr(figures, measure.price) > HOPELESS * getattr(points[0].figures, measure.price)
            if hopeless or 2 * getattr(figures, measure.saved) < figures.runs:
                return points
    return points


def frontier(points: list[Point], baseline: Figures, measure: Measure) -> list[Point]:
    """The points that lose no more runs than the baseline, and that no other beats in both messages and price."""
    kept: list[Point] = []
    least = np.inf
    for point in sorted(
        points, key=lambda point: [getattr(point.figures, name) for name in (measure.spent, measure.price)]
    ):
        price, saved = getattr(point.figures, measure.price), getattr(point.figures, measure.saved)
        if price < least and saved >= getattr(baseline, measure.saved):
            kept, least = [*kept, point], price
    return kept


def spent_at(points: list[Point], ours: Figures, measure: Measure, leeway: float) -> float:
    """What a frontier spends at our price, between its settings on log scales. If none is that good, every step."""
    spent, prices = (
        np.log([getattr(one.figures, name) for one in points[::-1]]) for name in (measure.spent, measure.price)
    )
    wanted = np.log(leeway * getattr(ours, measure.price))
    if not np.isfinite(wanted):
        return np.nan
    return float(np.exp(np.interp(wanted, prices, spent, left=0.0))) if points else 1.0


def matching(points: list[Point], baseline: Figures, reference: Figures, measure: Measure) -> list[Point]:
    """Those at about the pace and the price of `reference`, with the fewest messages first."""

    def keeps_up(point: Point) -> bool:
        names = measure.pace, measure.price
        return all(getattr(point.figures, name) <= measure.leeway * getattr(reference, name) for name in names)

    return frontier(list(filter(keeps_up, points)), baseline, measure)
