"""A controller beside its baselines: a linear design, and simpler ways to save messages, over all their settings."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.linalg import block_diag, solve_discrete_are

from koetc_learn._support.aliases import Array, Foreign, Named, Values
from koetc_learn._support.arrays import squared
from koetc_learn._support.display import Rows
from koetc_learn.data.regression import rms
from koetc_learn.designing.design import linear_baseline
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import InfeasibleError, KoetcError
from koetc_learn.identify.expansion import expanded
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.holds import Hold
from koetc_learn.loop.policy import Policy
from koetc_learn.loop.triggers import Instant, Trigger
from koetc_learn.report.figures import COLOURS, SURROGATE_NOTE, add_legend, new_figure
from koetc_learn.report.protocol import OPERATION, PUSHES, Figures, Measure, Outcome, Protocol

PERIODS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 50, 75, 120, 200)
# Of the usual size of the inputs, or of z. Below this range they send on every step, and above it few runs settle.
THRESHOLDS = np.geomspace(3e-4, 0.3, 13)
DELTAS, DEADBAND_FACTORS = np.geomspace(0.003, 3, 25), np.geomspace(1 / 8, 8, 13)  # the same in operation
SAME_LIFT, PERIODIC, ON_DELTA = "periodic, same lift", "periodic, linear", "send-on-delta"
DEADBAND, EVERY_STEP, OWN_CURVE = "baseline + deadband", "linear, every step", "this controller, other deadbands"
HOPELESS = 5.0  # times the price at its first setting, at which a curve ends
GOLDEN = (5**0.5 - 1) / 2  # its multiples modulo 1 are evenly spread, however many there are
BATCH = 1200  # runs that are simulated together. More would gain little, and mostly lie beyond a curve's end

STYLES = (("-", "."), ("--", "x"), (":", "+"), ("-.", "1"), ((0, (5, 1, 1, 1, 1, 1)), "2"))
LEAST_TOP, MOST_TOP = 1.6, 4.0  # of the cost axis. A curve goes on to costs that nobody would accept


class Baseline(NamedTuple):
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
    baseline: Foreign = None
    policy: Foreign = None

    @property
    def label(self) -> str:
        return self.baseline.label.format(name=self.baseline.name, setting=self.setting, s="s" * (self.setting > 1))

    def record(self) -> Named:
        return {"setting": self.setting, **asdict(self.figures)}


class Comparison:
    """A controller's runs. With the `problem` to design them for, those of its baselines stand beside them.

    Attributes:
        rows: the linear design, and then each other baseline at its best setting, on all starts.
        baseline: the figures of the first row, if there is one.
        curves: each baseline over its settings, on the first `curve_starts`. With 0 there are none.
        ours, base: the figures of the controller and of the first row, on those starts.
    """

    failure: KoetcError | None = None  # why there are no baselines, although there is a problem

    def __init__(
        self, controller: Controller, protocol: Protocol, problem: Problem | None, curve_starts: int | None = None
    ) -> None:
        self.controller, self.protocol, self.measure = controller, protocol, protocol.measure(controller)
        self.run, self.figures, _ = outcome = protocol.outcomes(controller)[0]
        self.rows: dict[str, Outcome] = {}
        self.curves: dict[str, list[Point]] = {}
        self.matched: dict[str, Point] = {}
        if problem is not None:
            try:
                self._compare(outcome, problem, self.measure.curve_starts if curve_starts is None else curve_starts)
            except KoetcError as error:  # a lift can be feasible where the linear model is not
                self.rows, self.curves, self.matched, self.failure = {}, {}, {}, error

    @property
    def baseline(self) -> Figures:
        return next(iter(self.rows.values())).figures

    @property
    def title(self) -> str:
        if self.measure is PUSHES:
            return "Under impulse disturbances at random times"
        return "Against the baselines" if self.rows else "Result"

    def _compare(self, outcome: Outcome, problem: Problem, curve_starts: int) -> None:
        controller, protocol, measure = self.controller, self.protocol, self.measure
        field = {OPERATION: _in_tracking, PUSHES: _under_pushes}.get(measure, _in_regulation)
        self.against, self.linear, yardsticks, swept = field(controller, problem, protocol)
        self.rows = {name: protocol.outcomes(self.linear, [policy])[0] for name, policy in yardsticks.items()}
        self.ours, self.base, few = self.figures, self.baseline, protocol
        if 0 < curve_starts < self.figures.runs:
            few = replace(protocol, x0=protocol.starts_for(controller)[:curve_starts])
            self.ours, self.base = (one.first(curve_starts) for one in (outcome, next(iter(self.rows.values()))))

        for baseline in swept if curve_starts else []:
            self.curves.setdefault(baseline.name, []).extend(_curve(baseline, few, measure))
        whole, part = (self.figures, self.ours) if measure.matches_ours else (self.baseline, self.base)
        for name in [name for name in self.curves if name != OWN_CURVE]:
            for point in matching(self.curves[name], self.base, part, measure):
                (row,) = protocol.outcomes(point.baseline.controller, [point.policy])
                # A setting that only suits the curve's few starts gives way to the next.
                if matching([point := point._replace(figures=row.figures)], self.baseline, whole, measure):
                    self.matched[name], self.rows[point.label] = point, row
                    break

    def table(self) -> Rows:
        """Only this controller and the linear design's trigger have a γ*."""
        rows = {"this controller": self.figures} | {name: row.figures for name, row in self.rows.items()}
        gammas = {name: self.linear.gamma_star for name in list(self.rows)[:1] if name != EVERY_STEP}
        gammas["this controller"], columns = self.controller.gamma_star, self.measure.columns
        return [["", "γ*", *columns]] + [
            [name, f"{gammas[name]:.4f}" if name in gammas else "", *(cell(one) for cell in columns.values())]
            for name, one in rows.items()
        ]

    def record(self) -> Named:
        return {
            **{name: getattr(self.figures, name) for name in ("sent", "cost", "runs", "converged")},
            "compared_with": {name: asdict(row.figures) for name, row in self.rows.items()},
            "at_equal_cost": self.at_equal_cost(),
            "with_leeway": self.at_equal_cost(self.measure.leeway),
        }

    def frontiers(self, measure: Measure | None = None) -> dict[str, list[Point]]:
        return {name: frontier(points, self.base, measure or self.measure) for name, points in self.curves.items()}

    def at_equal_cost(self, leeway: float = 1.0) -> dict[str, float]:
        """This controller's messages over each baseline's, where that has `leeway` times this controller's price."""
        found = {name: spent_at(points, self.ours, self.measure, leeway) for name, points in self.frontiers().items()}
        return {name: getattr(self.ours, self.measure.spent) / spent for name, spent in found.items()}

    def relative(self, figures: Iterable[Figures]) -> np.ndarray:
        """Rows of what is spent and of the price, over the baseline's."""
        rows = [[getattr(one, self.measure.spent), getattr(one, self.measure.price)] for one in (self.base, *figures)]
        with np.errstate(all="ignore"):
            return np.array(rows)[1:] / np.array(rows[0])


def under_pushes(controller: Controller, protocol: Protocol, problem: Problem | None) -> Comparison | None:
    """From a start, a clock sends just when it is needed. Pushes show what a trigger is for.

    Unless they are asked for, they need baselines, and no observer, whose runs have later events anyway.
    """
    if protocol.pushes is None and (problem is None or controller.observer is not None):
        return None
    return Comparison(controller, replace(protocol, pushes=protocol.pushes or "auto"), problem)


Field = tuple[str, Controller, dict[str, Policy], list[Baseline]]


def _in_regulation(controller: Controller, problem: Problem, protocol: Protocol) -> Field:
    """The periodic baselines have the controller's hold."""

    def linear_for(hold: Hold | None) -> Controller:
        # A log's columns come in any units, where an unscaled trigger would be a straw man.
        linear = expanded(linear_baseline(problem, protocol.plant is None, hold), problem.reduction)
        return replace(linear, surrogate=controller.surrogate)

    lift, Q = (baseline := linear_for(None)).lift_module, _weight(controller, problem)
    linear = baseline if problem.hold.label == baseline.hold else linear_for(problem.hold)
    size, spread = (
        float(np.linalg.norm(rms(Lift(lift.dictionary, lift.scaling, lift.mixing)(problem.samples.now)))),
        problem.statistics.input_scale,
    )
    swept = [
        Baseline(SAME_LIFT, controller, PERIODS, controller.policy.periodic),
        Baseline(PERIODIC, linear, PERIODS, lambda period: periodic_policy(linear, period, Q)),
        Baseline(ON_DELTA, baseline, THRESHOLDS, lambda share: send_on_delta(baseline, share, spread)),
        Baseline(DEADBAND, baseline, THRESHOLDS, lambda share: replace(baseline.policy, deadband=share * size)),
    ]
    if controller.hold_rule.constant_input:  # its own gain may suit a period better than a redesigned one: both compete
        swept.append(Baseline(SAME_LIFT, controller, PERIODS, lambda period: periodic_policy(controller, period, Q)))
    yardsticks = {"baseline (linear, static, zoh)": baseline.policy, EVERY_STEP: baseline.policy.periodic(1)}
    return "the linear baseline", baseline, yardsticks, swept


def _under_pushes(controller: Controller, problem: Problem, protocol: Protocol) -> Field:
    """The baselines have the controller's model and hold. Its own gain and the LQR of its model both compete."""
    against, baseline, yardsticks, _ = _in_regulation(controller, problem, protocol)
    spread, Q = problem.estimation.spread[1], _weight(controller, problem)

    def with_lqr(delta: float) -> Policy:
        return send_on_delta(controller, delta, spread).with_gain(sampled_gain(controller, 1, Q))

    def redesigned(period: int) -> Policy:
        gain = sampled_gain(controller, period if controller.hold_rule.constant_input else 1, Q)
        return controller.policy.periodic(period).with_gain(gain)

    swept = [
        Baseline(SAME_LIFT, controller, PERIODS, controller.policy.periodic),
        Baseline(SAME_LIFT, controller, PERIODS, redesigned),
        Baseline(ON_DELTA, controller, DELTAS[::2], lambda delta: send_on_delta(controller, delta, spread)),
        Baseline(ON_DELTA, controller, DELTAS[::2], with_lqr),
    ]
    return against, baseline, yardsticks, swept


def _weight(controller: Controller, problem: Problem) -> Array:
    """Q, on what the controller's lift takes."""
    return problem.Q if problem.observed else controller.Q


def _in_tracking(controller: Controller, problem: Problem, protocol: Protocol) -> Field:
    """The first keeps the observer that was designed for sending on every step. The others get the controller's."""
    baseline = replace(
        expanded(linear_baseline(problem, True, problem.hold), problem.reduction),
        surrogate=controller.surrogate,
        info=controller.info,
    )
    linear, spread, own = (
        replace(baseline, observer=controller.observer),
        problem.estimation.spread[1],
        controller.policy,
    )
    swept = [
        Baseline(OWN_CURVE, controller, DEADBAND_FACTORS, lambda factor: replace(own, deadband=factor * own.deadband)),
        Baseline(
            "periodic",
            linear,
            PERIODS,
            lambda period: replace(periodic_policy(linear, period, problem.Q), trigger=_Staggered()),
            "every {setting:g} step{s}",
        ),
        Baseline(ON_DELTA, linear, DELTAS, lambda delta: send_on_delta(linear, delta, spread), "{name}"),
    ]
    return "sending on every step", baseline, {EVERY_STEP: baseline.policy.periodic(1)}, swept


def _curve(baseline: Baseline, protocol: Protocol, measure: Measure) -> list[Point]:
    """It ends at the latest where it loses half of the runs."""
    points: list[Point] = []
    policies, together = baseline.policies(), max(BATCH // len(protocol.starts_for(baseline.controller)), 1)
    while batch := dict(islice(policies, together)):
        outcomes = protocol.outcomes(baseline.controller, list(batch.values()))
        for (setting, policy), (_, figures, _) in zip(batch.items(), outcomes, strict=True):
            points.append(Point(float(setting), figures, baseline, policy))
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


def periodic_policy(linear: Controller, period: int, Q: Array | None = None) -> Policy:
    """Transmit every `period` steps. If the hold keeps the input constant, the gain is redesigned for that period.

    Q weighs the leading entries of what the dictionary sees, where that is not what the controller measures.
    """
    policy = linear.policy.periodic(period)
    if not policy.hold.constant_input:
        return policy
    return policy.with_gain(sampled_gain(linear, period, linear.Q if Q is None else Q))


class _Staggered(Trigger):
    """Cuts the first period of each run short by another share, and leaves the rest to the heartbeat.

    All runs meet their set-point step at one instant. Whether a period divides that instant must not decide its error.
    """

    name, state_size = "staggered", 1
    known: ClassVar[dict[str, Any]] = {}

    def compare(self, now: Instant) -> tuple[Values, Values]:
        shares = np.arange(now.silence.shape[-1]) * GOLDEN % 1
        return 1.0 * (now.state[..., 0] == np.floor(shares * now.feedback.heartbeat)), 0.5

    def update(self, now: Instant, sent: Values, error: Values, threshold: Values) -> Values:
        return now.state + 1


class _SendOnDelta(Trigger):
    name = "send-on-delta"
    known: ClassVar[dict[str, Any]] = {}  # a baseline only, so neither a string nor a file can ask for it

    def __init__(self, spread: Array) -> None:
        self.spread = spread

    def compare(self, now: Instant) -> tuple[Values, Values]:
        return squared((now.input - now.held_input) / self.spread), now.feedback.deadband**2


def send_on_delta(linear: Controller, delta: float, spread: Array) -> Policy:
    """Transmit when that would change the input by `delta` times its `spread`. No certificate covers this."""
    return replace(linear.policy, trigger=_SendOnDelta(spread), deadband=delta)


def sampled_gain(linear: Controller, period: int, Q: Array) -> Array:
    """Discounted LQR of the slower loop, with the cost of the steps between samples counted exactly."""
    (p, m), readout = linear.B.shape, linear.lift_module.readout(len(Q))
    stage = block_diag(readout @ Q @ readout.T, linear.R)
    step = np.block([[linear.A, linear.B], [np.zeros((m, p)), np.eye(m)]]) / np.sqrt(linear.alpha)
    cost, flow = np.zeros_like(stage), np.eye(p + m)
    for _ in range(period):
        cost, flow = cost + flow.T @ stage @ flow, step @ flow
    A, B, cost = flow[:p, :p], flow[:p, p:], (cost + cost.T) / 2
    try:
        with np.errstate(invalid="ignore"):  # balancing an unstable model over a long period
            P = solve_discrete_are(A, B, cost[:p, :p], cost[p:, p:], s=cost[:p, p:])
        return -np.linalg.solve(cost[p:, p:] + B.T @ P @ B, B.T @ P @ A + cost[p:, :p])
    except (np.linalg.LinAlgError, ValueError):
        raise InfeasibleError(f"No gain meets the decay rate with a period of {period} steps.") from None


def plot_tradeoff(comparison: Comparison, on_surrogate: bool) -> Figure:
    figure, (axes,) = new_figure(1, 1, (9, 4.6))
    star = comparison.relative([comparison.ours])[0]
    axes.plot(*star, "*", color=COLOURS[1], markersize=15, label="this controller", zorder=3)
    curves = {name: comparison.relative(point.figures for point in one) for name, one in comparison.frontiers().items()}
    draw_baselines(axes, curves, [star[1]], comparison.measure)
    add_legend(figure, axes)
    figure.suptitle(SURROGATE_NOTE if on_surrogate else "Simulated on the plant", fontsize=11)
    return figure


def draw_baselines(axes: Axes, curves: Mapping[str, Array], costs: Sequence[float], measure: Measure) -> None:
    """Add the baseline and the curves, rows of (messages, cost), and scale the axes to show `costs` as well."""
    axes.plot(1, 1, "o", color="black", label="baseline", zorder=2)
    for index, (name, curve) in enumerate(curves.items()):
        line, marker = STYLES[index % len(STYLES)]
        axes.plot(*curve.T, linestyle=line, marker=marker, color="#777777", linewidth=1, label=name, zorder=1)
    spent, price = (f"{measure.labels[name]} / baseline" for name in (measure.spent, measure.price))
    axes.set(xscale="log", xlabel=spent, ylabel=price)
    axes.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=FuncFormatter(lambda ratio, _: f"{ratio:g}"),
        minor_formatter=NullFormatter(),
    )
    shown = [cost for cost in (1.0, *costs) if np.isfinite(cost)]
    lowest = min(*shown, *(cost for curve in curves.values() for cost in curve[:, 1] if np.isfinite(cost)), 1.0)
    axes.set_ylim(0.9 * lowest, np.clip(1.1 * max(shown), LEAST_TOP, MOST_TOP))
