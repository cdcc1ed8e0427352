"""What `train`, `design` and `simulate` leave behind: metrics, figures, a report and a summary."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from koetc_learn._support.files import write_json
from koetc_learn.control.controller import Controller
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import KoetcError
from koetc_learn.evaluation import figures, plots
from koetc_learn.evaluation.baselines import linear_baseline
from koetc_learn.evaluation.claims import claims
from koetc_learn.evaluation.report import Section, Verdict, write_report
from koetc_learn.evaluation.run import Metrics
from koetc_learn.evaluation.tables import Rows, as_text
from koetc_learn.studies.protocol import Protocol


class Judgement:
    """A controller's runs, beside the baselines' when the `problem` that they need is given."""

    def __init__(self, controller: Controller, protocol: Protocol, problem: Problem | None = None) -> None:
        self.controller, self.protocol = controller, protocol
        self.run = protocol.run(controller)
        self.metrics, self.claims = self.run.metrics(), claims(controller, self.run)
        self.baseline: Metrics | None = None
        self.rivals: dict[str, tuple[float | None, Metrics]] = {}
        if problem is not None:
            with suppress(KoetcError):  # a lift can be feasible where the linear model is not
                self._add_rivals(problem)

    def _add_rivals(self, problem: Problem) -> None:
        # A log's columns come in any units, where an unscaled trigger would be a straw man.
        linear = linear_baseline(problem, scale=self.protocol.plant is None)
        linear = replace(linear, surrogate=self.controller.surrogate)
        self.baseline = self.protocol.run(linear).metrics()
        self.rivals["baseline (linear, static, zoh)"] = linear.gamma_star, self.baseline
        same_hold = linear_baseline(problem, self.protocol.plant is None, problem.hold)
        curve = self.protocol.periodic(replace(same_hold, surrogate=self.controller.surrogate))
        nearest = min(curve, key=lambda period: abs(1 / period - self.metrics.sent_raw))
        for period in sorted({1, nearest}):
            name = "linear, every step" if period == 1 else f"linear, every {period} steps ({self.controller.hold})"
            self.rivals[name] = None, curve[period]

    def table(self) -> Rows:
        rows = {"this controller": (self.controller.gamma_star, self.metrics)} | self.rivals
        return [["", "γ*", "sent", "cost", "converged"]] + [
            [
                name,
                "" if gamma is None else f"{gamma:.4f}",
                f"{m.sent:.1%}",
                f"{m.cost:.4g}",
                f"{m.converged}/{m.runs}",
            ]
            for name, (gamma, m) in rows.items()
        ]

    def verdict(self) -> Verdict:
        ours, base, where = self.metrics, self.baseline, self.protocol.where
        if ours.converged < ours.runs:
            text = f"On {where}, {ours.runs - ours.converged} of {ours.runs} runs did not converge"
            text += f" ({ours.diverged} diverged)" if ours.diverged else ""
            text += "" if base is None else f", against {base.runs - base.converged} under the linear baseline"
            return Verdict("bad", f"{text}. They count as sending on every step.")
        runs = "the run" if ours.runs == 1 else f"all {ours.runs} runs"
        text = f"On {where}, {runs} converged, sending on {ours.sent:.1%} of steps"
        comparison, better = self._comparison()
        doubts = [
            (self.protocol.plant is None, " Nothing has been tested on the real plant."),
            (not self.claims.certified.holds, " The certificate does not cover this trigger."),
            (self.claims.consistent.holds is False, " Held-out data do not back the certificate."),
            (bool(self.controller.warnings), " Read the warnings."),
        ]
        caveats = "".join(doubt for applies, doubt in doubts if applies)
        return Verdict("good" if better and not caveats else "caution", f"{text}{comparison}.{caveats}")

    def _comparison(self) -> tuple[str, bool]:
        """In words that continue the verdict, and whether it is in this controller's favour."""
        ours, base = self.metrics, self.baseline
        if base is None or not base.cost > 0:
            return "", True
        text = f" (linear baseline: {base.sent:.1%}) at {ours.cost / base.cost:.2f} times the baseline's cost"
        return text, ours.sent <= base.sent and ours.cost <= base.cost

    def summary(self) -> str:
        lines = [self.verdict().text, "", as_text(self.table()), "", *(f"  {claim}" for claim in self.claims)]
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
            "claims": {
                name: {"holds": claim.holds, "detail": claim.detail} for name, claim in self.claims._asdict().items()
            },
            "held_out": controller.info.get("held_out"),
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
        return f"Means over {self.metrics.runs} starts on {self.protocol.where}. Cost is the sum of x'Qx + u'Ru."

    def _loop_sections(self, out: Path) -> list[Section]:
        self.run.plot(out / "closed_loop.png")
        sections, coords = [Section("Closed loop", image=out / "closed_loop.png")], self.controller.coords
        if coords.n == 2:
            figures.save(plots.plot_phase(self.run), out / "phase.png")
            note = "With delays, V is drawn for a plant that has rested at each point." if coords.delays else ""
            sections.append(Section("Phase portrait", note, image=out / "phase.png"))
        return sections
