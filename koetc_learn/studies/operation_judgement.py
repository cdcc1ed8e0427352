"""The judgement of a controller with an observer: life in operation, beside simpler ways to save messages."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import Policy
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import InfeasibleError
from koetc_learn.evaluation import figures, operation_plots
from koetc_learn.evaluation.baselines import linear_baseline, periodic_policy, send_on_delta
from koetc_learn.evaluation.report import Section
from koetc_learn.evaluation.run import Metrics, Run
from koetc_learn.evaluation.tables import Rows
from koetc_learn.studies.judgement import Judgement
from koetc_learn.studies.protocol import Protocol

PERIODS = (1, 2, 4, 6, 8, 12, 16, 24, 32, 50, 75, 120, 200)
CURVE_STARTS = 12  # for each point of a curve
DEADBAND_FACTORS = np.geomspace(1 / 8, 8, 13)
DELTAS = np.geomspace(0.003, 3, 25)  # of each input's spread in the log
LEEWAY = 1.05  # a rival may have this many times our error, since its settings come in steps
FAILING = 3.0  # times the error of sending on every step, at which a curve ends
EVERY_STEP = "linear, every step"


def judgement_of(controller: Controller, protocol: Protocol, problem: Problem | None = None) -> Judgement:
    return (Judgement if controller.observer is None else OperationJudgement)(controller, protocol, problem)


def rms_error(run: Run) -> Any:
    """Of each run, weighted by Q. Infinite if it diverged."""
    errors = run.deviations()[0]
    return np.where(run.diverged, np.inf, np.sqrt(((errors @ run.controller.Q) * errors).sum(-1).mean(-1)))


class OperationJudgement(Judgement):
    """Rivals have the same observer and hold, an LQR gain, and the fewest messages that give about our error."""

    def __init__(self, controller: Controller, protocol: Protocol, problem: Problem | None = None) -> None:
        self.runs: dict[str, Run] = {}
        self.curves: dict[str, list[tuple[float, float]]] = {}
        super().__init__(controller, protocol, problem)

    def _measured(self) -> Metrics:
        return self.run.metrics()

    def _add_rivals(self, problem: Problem) -> None:
        assert problem.estimation is not None
        controller = self.controller
        linear = replace(
            linear_baseline(problem, True, problem.hold), surrogate=controller.surrogate, info=controller.info
        )
        # The yardstick keeps the observer that was designed for sending on every step.
        self.runs[EVERY_STEP] = self.protocol.run(linear, linear.policy.periodic(1))
        linear, spread = replace(linear, observer=controller.observer), problem.estimation.models.scales[1]

        def with_deadbands(factors: Any) -> Policy:
            return replace(controller.policy, deadband=controller.deadband * factors)

        self.curves["this controller, other deadbands"] = self._sweep(controller, with_deadbands, DEADBAND_FACTORS)
        periodic = self._periodic(linear, problem)
        self.curves["periodic"] = list(periodic.values())
        on_delta = self._sweep(linear, lambda deltas: send_on_delta(linear, deltas, spread), DELTAS)
        self.curves["send-on-delta"] = on_delta

        ours = self._point(self.run, slice(CURVE_STARTS))[1]
        period = _matching(periodic, ours)
        self.runs[f"every {period} step{'s' * (period > 1)}"] = self.protocol.run(
            linear, periodic_policy(linear, period, problem.Q)
        )
        delta = _matching(dict(zip(DELTAS, on_delta, strict=True)), ours)
        self.runs["send-on-delta"] = self.protocol.run(linear, send_on_delta(linear, delta, spread))
        self.rivals = {name: (None, run.metrics()) for name, run in self.runs.items()}

    def _point(self, run: Run, rows: slice = slice(None)) -> tuple[float, float]:
        """The share of steps sent, and the error relative to the yardstick's from the same starts."""
        errors = rms_error(run)[rows]
        yardstick = rms_error(self.runs[EVERY_STEP])[: len(errors)]
        with np.errstate(invalid="ignore"):
            return float(run.sent[rows].mean()), float(np.sqrt(np.square(errors).sum() / np.square(yardstick).sum()))

    def _sweep(self, controller: Controller, policy_for: Any, values: Any) -> list[tuple[float, float]]:
        """All values in one batch, each from the same starts."""
        starts = self.protocol.starts_for(controller)[:CURVE_STARTS]
        batch = replace(self.protocol, x0=np.tile(starts, (len(values), 1)))
        run = batch.run(controller, policy_for(np.repeat(values, len(starts))))
        return [self._point(run, slice(k * len(starts), (k + 1) * len(starts))) for k in range(len(values))]

    def _periodic(self, linear: Controller, problem: Problem) -> dict[int, tuple[float, float]]:
        few, curve = replace(self.protocol, x0=self.protocol.starts_for(linear)[:CURVE_STARTS]), {}
        with suppress(InfeasibleError):
            for period in PERIODS:
                curve[period] = self._point(few.run(linear, periodic_policy(linear, period, problem.Q)))
                if not curve[period][1] < FAILING:
                    break
        return curve

    def table(self) -> Rows:
        rows = [["", "sent", "error", "offset", "cost", "converged"]]
        for name, run in ({"this controller": self.run} | self.runs).items():
            metrics, offset = run.metrics(), self._offset(run)
            error = f"{self._point(run)[1]:.2f}×" if self.runs else f"{np.mean(rms_error(run)):.3g}"
            cells = [f"{metrics.sent:.1%}", error, "" if offset is None else f"{offset:.1%}", f"{metrics.cost:.4g}"]
            rows.append([name, *cells, f"{metrics.converged}/{metrics.runs}"])
        return rows

    def _offset(self, run: Run) -> float | None:
        """The worst mean error over the last quarter of a phase, in set-point steps, as a mean over runs."""
        if run.setpoint is None or run.sent.shape[1] < 12:
            return None
        tracked, phase = list(run.controller.loop.estimator.tracked), run.sent.shape[1] // 3
        errors = run.deviations()[0][:, : 3 * phase, tracked] / np.ptp(run.setpoint[0], axis=0)
        ends = errors.reshape(len(errors), 3, phase, -1)[:, :, -phase // 4 :]
        return float(np.nan_to_num(np.abs(ends.mean(2)).max((1, 2)).mean(), nan=np.inf))

    def _must_settle(self) -> bool:
        return False

    def _comparison(self) -> tuple[str, bool]:
        text = f"converged, sending on {self.metrics.sent:.1%} of steps"
        if not self.runs:
            return text, True
        error = self._point(self.run)[1]
        beaten = [
            name
            for name, run in self.runs.items()
            if run.metrics().sent < self.metrics.sent and self._point(run)[1] < error
        ]
        text += f" at {error:.2f} times the error of sending on every step"
        return text + (f"; {beaten[0]} does better on both counts" if beaten else ""), not beaten

    def record(self) -> dict[str, Any]:
        figures = {"error": self._point(self.run)[1], "curves": self.curves} if self.runs else {}
        observer = self.controller.info.get("observer")
        return (
            super().record()
            | {"observer": observer, "track": self.controller.track, "offset": self._offset(self.run)}
            | figures
        )

    def _about(self) -> str:
        events = "a push, a set-point step and a load" if self.controller.track else "a push"
        return (
            f"Means over {self.metrics.runs} runs on {self.protocol.where}, each with {events}. The error is the rms "
            "of the outputs less their targets, weighted by Q. The offset is the worst mean error at the end of a "
            "phase, as a share of the set-point step. " + (self.__doc__ or "") * bool(self.runs)
        )

    def _loop_sections(self, out: Path) -> list[Section]:
        sections, coords = [], self.controller.coords
        events = ["push", "set-point step", "load"] if self.controller.track else ["push"]
        shown = {"this controller": self.run} | {name: run for name, run in self.runs.items() if name != EVERY_STEP}
        figures.save(operation_plots.plot_responses(shown, events), out / "responses.png")
        sections.append(Section("Responses", image=out / "responses.png"))
        if self.runs:
            figures.save(
                operation_plots.plot_curves(self.curves, self._point(self.run), self.run.on_surrogate),
                out / "tradeoff.png",
            )
            knob = (
                "For fewer messages at more error, train with a higher objective.error_ceiling: it moves the star "
                "along the first curve, and tunes the rest to match. A run that diverged ends its curve."
            )
            sections.append(Section("Messages against error", knob, image=out / "tradeoff.png"))
        if self.problem is not None and self.problem.estimation is not None:
            found = self.problem.estimation
            if check := found.models.checked(found.choice.model, coords):
                figures.save(operation_plots.plot_forecast(check.forecast, coords), out / "prediction.png")
                sections.append(Section("Measured against predicted", check.describe(), image=out / "prediction.png"))
        self.run.plot(out / "closed_loop.png")
        return [*sections, Section("The trigger at work", image=out / "closed_loop.png")]


def _matching(curve: dict[Any, tuple[float, float]], error: float) -> Any:
    """The setting with the fewest messages at about this error or less; without one, that with the least error."""
    allowed = [key for key in curve if curve[key][1] <= LEEWAY * error]
    return min(allowed, key=lambda key: curve[key][0]) if allowed else min(curve, key=lambda key: curve[key][1])
