"""What `train`, `design` and `simulate` leave behind: metrics, figures, a report and a summary."""

from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from koetc_learn._support.files import write_json
from koetc_learn.control.controller import Controller
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.worst_step import why_no_region
from koetc_learn.errors import KoetcError
from koetc_learn.evaluation import figures, plots
from koetc_learn.evaluation.baselines import linear_baseline
from koetc_learn.evaluation.claims import claims, optimism
from koetc_learn.evaluation.endings import endings_of
from koetc_learn.evaluation.phase_portrait import plot_phase
from koetc_learn.evaluation.region import Region, region
from koetc_learn.evaluation.report import Section, Verdict, write_report
from koetc_learn.evaluation.run import Metrics
from koetc_learn.evaluation.tables import Rows, as_text
from koetc_learn.studies import rivals
from koetc_learn.studies.protocol import Protocol
from koetc_learn.studies.tradeoff_plot import plot_tradeoff


class Judgement:
    """A controller's runs, beside the baselines' when the `problem` that they need is given."""

    def __init__(self, controller: Controller, protocol: Protocol, problem: Problem | None = None) -> None:
        self.controller, self.protocol, self.problem = controller, protocol, problem
        self.run = protocol.run(controller)
        self.noisy, self.claims = protocol.noisy(controller), claims(controller, self.run)
        self.metrics = self._measured()
        self.baseline: Metrics | None = None
        self.rivals: dict[str, tuple[float | None, Metrics]] = {}
        self.rival_curves: rivals.Curves = {}
        if problem is not None:
            with suppress(KoetcError):  # a lift can be feasible where the linear model is not
                self._add_rivals(problem)

    def _measured(self) -> Metrics:
        return self.protocol.metrics(self.controller)

    def _add_rivals(self, problem: Problem) -> None:
        # A log's columns come in any units, where an unscaled trigger would be a straw man.
        linear = linear_baseline(problem, scale=self.protocol.plant is None)
        linear = replace(linear, surrogate=self.controller.surrogate)
        self.baseline = self.protocol.metrics(linear)
        self.rivals["baseline (linear, static, zoh)"] = linear.gamma_star, self.baseline
        self.rivals["linear, every step"] = None, self.protocol.metrics(linear, linear.policy.periodic(1))
        self.rival_curves = rivals.rival_curves(self.controller, linear, problem, self.protocol)
        for name, points in self.rival_curves.items():
            if point := rivals.matched(points, self.baseline, self.noisy):
                self.rivals[f"{name} ({point.setting:.2g})"] = (
                    None,
                    self.protocol.metrics(point.controller, point.policy),
                )

    def table(self) -> Rows:
        rows = {"this controller": (self.controller.gamma_star, self.metrics)} | self.rivals
        measure = ["steady rate", "steady error"] if self.noisy else ["messages", "bytes", "settling", "settled"]

        def cells(m: Metrics) -> list[str]:
            if self.noisy:
                return [f"{m.steady_rate:.1%}", f"{m.steady_error:.3g}"]
            return [f"{m.messages:.1f}", f"{m.bytes:.0f}", f"{m.settling:.1f}", f"{m.settled}/{m.runs}"]

        return [["", "γ*", *measure, "cost", "sent", "converged"]] + [
            [
                name,
                f"{gamma:.4f}" if gamma else "",
                *cells(m),
                f"{m.cost:.4g}",
                f"{m.sent:.1%}",
                f"{m.converged}/{m.runs}",
            ]
            for name, (gamma, m) in rows.items()
        ]

    @cached_property
    def regions(self) -> list[Region]:
        """From the data and, if there is one, on the plant. None where this kind of controller has no region."""
        controller, plant = self.controller, self.protocol.plant
        if why_no_region(controller.observer is not None, controller.coords, controller.trigger_rule):
            return []
        return [region(controller), *([region(controller, plant)] if plant and plant.outputs == plant.n else [])]

    def _covered(self, found: Region) -> float:
        return float(found.contains(self.run.states[:, 0]).mean())

    def _region_lines(self) -> list[str]:
        return [
            f"Region {'checked on the plant' if found.on_plant else 'estimated from the data'}: "
            + (
                "empty"
                if found.empty
                else f"V ≤ {found.level:.3g}, which holds {self._covered(found):.0%} of the starts"
            )
            + "."
            for found in self.regions
        ]

    def _must_settle(self) -> bool:
        """A deadband is the user's choice not to."""
        return not (self.noisy or self.controller.deadband or self.metrics.converged < self.metrics.runs)

    def verdict(self) -> Verdict:
        ours, base, where = self.metrics, self.baseline, self.protocol.where
        reached, aim = ("settled", "settle") if self._must_settle() else ("converged", "converge")
        if lost := ours.runs - getattr(ours, reached):
            text = f"On {where}, {lost} of {ours.runs} runs did not {aim}"
            text += f" ({ours.diverged} diverged)" if ours.diverged else ""
            text += "" if base is None else f", against {base.runs - getattr(base, reached)} under the linear baseline"
            return Verdict("bad", f"{text}. They count as sending on every step.")
        if (ends := endings_of(self.run)).growing.any() or ends.offset.any():
            text = f"On {where}, all runs came near, but {ends.growing.sum()} of {ours.runs} were growing at the end"
            return Verdict(
                "bad" if ends.growing.any() else "caution", f"{text}, and {ends.offset.sum()} kept an offset."
            )
        text = f"On {where}, " + ("the run " if ours.runs == 1 else f"all {ours.runs} runs ")
        comparison, better = self._comparison()
        doubts = [
            (self.protocol.plant is None, f" {optimism(self.controller)} Nothing has been tested on the real plant."),
            (not self.claims.certified.holds, " The certificate does not cover this trigger."),
            (self.claims.consistent.holds is False, " The data do not back the certificate everywhere."),
            (bool(self.controller.warnings), " Read the warnings."),
        ]
        caveats = "".join(doubt for applies, doubt in doubts if applies)
        return Verdict("good" if better and not caveats else "caution", f"{text}{comparison}.{caveats}")

    def _comparison(self) -> tuple[str, bool]:
        """In words that continue the verdict, and whether it is in this controller's favour."""
        ours, base, resting = self.metrics, self.baseline, self.noisy or self.metrics.settled < self.metrics.runs
        if resting:
            text = f"converged, and at rest it sends on {ours.steady_rate:.1%} of steps"
            names = {"rate": "steady_rate", "error at rest": "steady_error", "cost": "cost"}
        else:
            text = f"converged, with {ours.messages:.1f} messages in the {ours.settling:.0f} steps until within 1 %"
            names = {"messages": "messages", "settling time": "settling", "cost": "cost"}
        if base is None or not all(getattr(base, name) > 0 for name in names.values()):
            return text, True
        spent, pace, cost = ratios = [getattr(ours, name) / getattr(base, name) for name in names.values()]
        text += ". Against the linear baseline: " + ", ".join(map("{} {:.2f}×".format, names, ratios))
        beaten = [
            name for name, (_, other) in self.rivals.items()
            if rivals.spent(other, resting) < rivals.spent(ours, resting) and other.cost < ours.cost
        ]  # fmt: skip
        # A setting that only hindsight on these runs would pick is named, but does not lower the verdict.
        named = beaten + [
            f"{name} ({point.setting:.2g})"
            for name, points in self.rival_curves.items()
            for point in rivals.frontier(points, base, resting)
            if rivals.spent(point.metrics, resting) < rivals.spent(ours, resting) and point.metrics.cost < ours.cost
        ]
        text += f"; {named[0]} sends less at less cost" if named else ""
        return text, spent <= 1 and cost <= 1 and pace <= rivals.LEEWAY and not beaten

    def summary(self) -> str:
        lines = [self.verdict().text, "", as_text(self.table()), "", *(f"  {claim}" for claim in self.claims)]
        lines += [f"  {line}" for line in self._region_lines()]
        if self.controller.info.get("trained_on") == "plant":
            lines.append("  Trained through the plant, not from data alone.")
        return "\n".join(lines + [f"  {note}" for note in self.controller.info.get("notes", [])])

    def record(self) -> dict[str, Any]:
        controller = self.controller
        return {
            "evaluated_on": "surrogate" if self.protocol.plant is None else "plant",
            "trained_on": controller.info.get("trained_on", "data"),
            **{name: getattr(controller, name) for name in ("alpha", "gamma_star", "gamma", "deadband", "warnings")},
            **asdict(self.metrics),
            "baseline": None if self.baseline is None else asdict(self.baseline),
            "compared_with": {name: asdict(metrics) for name, (_, metrics) in self.rivals.items()},
            "rival_curves": rivals.as_record(self.rival_curves),
            "claims": {
                name: {"holds": claim.holds, "detail": claim.detail} for name, claim in self.claims._asdict().items()
            },
            "held_out": controller.info.get("held_out"),
            "optimistic": self.protocol.plant is None,
            "regions": {
                "plant" if found.on_plant else "data": {
                    "level": found.level,
                    "inner_level": found.inner_level,
                    "share_of_starts": self._covered(found),
                    "detail": found.detail,
                }
                for found in self.regions
            },
        }

    def write(self, out: Path, title: str) -> str:
        """Write the files, and return the summary for the terminal."""
        controller = self.controller
        write_json(out / "metrics.json", self.record())
        sections = [Section("Against the baselines" if self.rivals else "Result", self._about(), self.table())]
        if self.rivals and controller.info.get("training", {}).get("history"):
            figures.save(plots.plot_training(controller), out / "training.png")
            sections.append(Section("Training", image=out / "training.png"))
        sections += self._loop_sections(out)
        sections.append(
            Section(
                "The controller",
                " ".join(controller.info.get("notes", [])),
                [("setting", "value"), *controller.settings()],
            )
        )
        write_report(out / "report.html", title, self.verdict(), self.claims, controller.warnings, sections)
        names = ", ".join(sorted(path.name + "/" * path.is_dir() for path in out.iterdir() if path.name[0] != "."))
        return (
            f"{self.summary()}\n\nFiles in {out}: {names}"
            if len(names) < 200
            else f"{self.summary()}\n\nFiles in {out}"
        )

    def _about(self) -> str:
        return (
            f"Means over {self.metrics.runs} starts on {self.protocol.where}. {rivals.MEASURE[self.noisy]} Cost is the "
            "sum of x'Qx + u'Ru, and 'sent' the share of steps in one horizon. "
        ) + rivals.MATCHED * bool(self.rival_curves)

    def _loop_sections(self, out: Path) -> list[Section]:
        self.run.plot(out / "closed_loop.png")
        sections, coords = [Section("Closed loop", image=out / "closed_loop.png")], self.controller.coords
        if self.baseline is not None and self.rival_curves:
            figure = plot_tradeoff(self.metrics, self.baseline, self.rival_curves, self.noisy, self.run.on_surrogate)
            figures.save(figure, out / "tradeoff.png")
            sections.insert(0, Section("Messages against cost", rivals.CURVES, image=out / "tradeoff.png"))
        if self.regions:
            rows = [[line, found.detail] for line, found in zip(self._region_lines(), self.regions, strict=True)]
            sections.append(Section("Region of attraction", table=[["size", "what that means"], *rows]))
        if coords.n == 2 or (self.regions and coords.n > 2):
            logged = None if self.problem is None else self.problem.samples.now[:, : coords.n] + coords.state
            figures.save(plot_phase(self.run, self.regions, logged), out / "phase.png")
            note = "With delays, V is drawn for a plant that has rested at each point." if coords.delays else ""
            sections.append(Section("Phase portrait", note, image=out / "phase.png"))
        return sections
