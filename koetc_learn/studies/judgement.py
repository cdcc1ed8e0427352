"""What `train`, `design` and `simulate` leave behind: metrics, figures, a report and a summary."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from koetc_learn._support import figures
from koetc_learn._support.files import write_json
from koetc_learn._support.tables import Rows, as_text
from koetc_learn.control.controller import Controller
from koetc_learn.designing.model_check import checked
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.worst_step import why_no_region
from koetc_learn.errors import KoetcError
from koetc_learn.evaluation import operation_plots, plots
from koetc_learn.evaluation.claims import claims, optimism
from koetc_learn.evaluation.endings import endings_of
from koetc_learn.evaluation.map_plots import plot_maps
from koetc_learn.evaluation.phase_portrait import plot_phase
from koetc_learn.evaluation.region import Region, region
from koetc_learn.evaluation.report import Section, Verdict, write_report
from koetc_learn.studies.measures import LEEWAY, SETTLING, STEADY, Figures
from koetc_learn.studies.protocol import Protocol
from koetc_learn.studies.rivals import EVERY_STEP, OWN_CURVE, Comparison
from koetc_learn.studies.tradeoff_plot import plot_tradeoff

CURVES = (
    "Lower left is better. Each rival is drawn over those of its settings that lose no more runs than the baseline."
)
MAPS = (
    "The model is linear between these curves. Thin lines are other maps that the data allow, and the curves go on "
    "straight beyond the log. Beside a sensor's curve, each point is a measurement against the linear core's "
    "prediction of it, many steps ahead."
)


class Judgement:
    """A controller's runs, beside its rivals' when the `problem` that they need is given."""

    def __init__(self, controller: Controller, protocol: Protocol, problem: Problem | None = None) -> None:
        self.controller, self.protocol, self.problem = controller, protocol, problem
        self.run, self.metrics, _ = outcome = protocol.outcomes(controller)[0]
        self.measure, self.claims = protocol.measure(controller), claims(controller, self.run)
        self.comparison: Comparison | None = None
        if problem is not None:
            with suppress(KoetcError):  # a lift can be feasible where the linear model is not
                self.comparison = Comparison(outcome, problem, protocol, self.measure.curve_starts)
        self.baseline = self.comparison.baseline if self.comparison else None
        self.rivals = {name: row.figures for name, row in self.comparison.rows.items()} if self.comparison else {}

    def table(self) -> Rows:
        """Only this controller and the baseline's trigger have a γ*."""
        rows, columns = {"this controller": self.metrics} | self.rivals, self.measure.columns
        gammas = {"this controller": self.controller.gamma_star}
        if self.comparison is not None:
            gammas |= {name: self.comparison.linear.gamma_star for name in list(self.rivals)[:1] if name != EVERY_STEP}
        return [["", "γ*", *columns]] + [
            [name, f"{gammas[name]:.4f}" if name in gammas else "", *(cell(one) for cell in columns.values())]
            for name, one in rows.items()
        ]

    @cached_property
    def regions(self) -> list[Region]:
        """From the data and, if there is one, on the plant. None where this kind of controller has no region."""
        controller, plant = self.controller, self.protocol.plant
        if why_no_region(
            controller.observer is not None,
            controller.coords,
            controller.trigger_rule,
            controller.link,
            controller.input_rates,
        ):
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

    def verdict(self) -> Verdict:
        ours, base, where = self.metrics, self.baseline, self.protocol.where
        # A deadband is the user's choice not to settle.
        must_settle = self.measure is SETTLING and not self.controller.deadband and ours.converged == ours.runs
        reached, aim = ("settled", "settle") if must_settle else ("converged", "converge")
        if lost := ours.runs - getattr(ours, reached):
            text = f"On {where}, {lost} of {ours.runs} runs did not {aim}"
            text += f" ({ours.diverged} diverged)" if ours.diverged else ""
            text += "" if base is None else f", against {base.runs - getattr(base, reached)} under the baseline"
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
            (not self.claims.certified.holds, " The certificate does not cover this loop."),
            (self.claims.consistent.holds is False, " The data do not back the certificate everywhere."),
            (bool(self.controller.warnings), " Read the warnings."),
        ]
        caveats = "".join(doubt for applies, doubt in doubts if applies)
        return Verdict("good" if better and not caveats else "caution", f"{text}{comparison}.{caveats}")

    def _comparison(self) -> tuple[str, bool]:
        """In words that continue the verdict, and whether it is in this controller's favour."""
        ours, base, comparison = self.metrics, self.baseline, self.comparison
        measure = self.measure if getattr(ours, self.measure.saved) == ours.runs else STEADY
        text = f"converged, {measure.result(ours)}"
        if comparison is None or not all(getattr(base, name) > 0 for name in measure.labels):
            return text, True
        ratios = {name: getattr(ours, name) / getattr(base, name) for name in measure.labels}
        text += f". Against {comparison.against}: "
        text += ", ".join(f"{label} {ratios[name]:.2f}×" for name, label in measure.labels.items())

        def beats(other: Figures, us: Figures) -> bool:
            return all(getattr(other, name) < getattr(us, name) for name in (measure.spent, measure.price))

        beaten = [name for name, other in self.rivals.items() if beats(other, ours)]
        # A setting that only hindsight on these runs would pick is named, but does not lower the verdict.
        points = [
            point for name, points in comparison.frontiers(measure).items() if name != OWN_CURVE for point in points
        ]
        named = beaten + [point.label for point in points if beats(point.figures, comparison.ours)]
        text += f"; {named[0]} sends less at less {measure.labels[measure.price]}" if named else ""
        keeps_up = measure.matches_ours or (ratios[measure.price] <= 1 and ratios[measure.pace] <= LEEWAY)
        return text, ratios[measure.spent] <= 1 and keeps_up and not beaten

    def summary(self) -> str:
        lines = [self.verdict().text, "", as_text(self.table()), "", *(f"  {claim}" for claim in self.claims)]
        lines += [f"  {line}" for line in self._region_lines()]
        if self.controller.info.get("trained_on") == "plant":
            lines.append("  Trained through the plant, not from data alone.")
        return "\n".join(lines + [f"  {note}" for note in self.controller.info.get("notes", [])])

    def record(self) -> dict[str, Any]:
        controller, comparison, relative = self.controller, self.comparison, {}
        curves = comparison.curves if comparison else {}
        if comparison is not None:
            relative = {
                "error": np.divide(self.metrics.rms_error, comparison.baseline.rms_error or np.nan),
                "curves": {name: comparison.relative(point.figures for point in one) for name, one in curves.items()},
            }
        return {
            "evaluated_on": "surrogate" if self.protocol.plant is None else "plant",
            "trained_on": controller.info.get("trained_on", "data"),
            **{name: getattr(controller, name) for name in ("alpha", "gamma_star", "gamma", "deadband", "warnings")},
            **asdict(self.metrics),
            "baseline": None if self.baseline is None else asdict(self.baseline),
            "compared_with": {name: asdict(one) for name, one in self.rivals.items()},
            "rival_curves": {name: [point.record() for point in points] for name, points in curves.items()},
            "observer": controller.info.get("observer"),
            "track": controller.track,
            **relative,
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
        about = f"Means over {self.metrics.runs} runs on {self.protocol.where}. {self.measure.about}"
        sections = [Section("Against the baselines" if self.rivals else "Result", about, self.table())]
        if self.rivals and controller.info.get("training", {}).get("history"):
            sections.append(_drawn("Training", "", plots.plot_training(controller), out / "training.png"))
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

    def _loop_sections(self, out: Path) -> Iterator[Section]:
        controller, comparison, coords = self.controller, self.comparison, self.controller.coords
        if comparison is not None:
            figure, price = plot_tradeoff(comparison, self.run.on_surrogate), self.measure.labels[self.measure.price]
            about = f"{CURVES} These are {comparison.base.runs} of the runs."
            yield _drawn(f"Messages against {price}", about, figure, out / "tradeoff.png")
        if controller.observer is not None:
            rows = comparison.rows if comparison else {}
            runs = {"this controller": self.run} | {name: row.run for name, row in rows.items() if name != EVERY_STEP}
            figure = operation_plots.plot_responses(runs, self.protocol.phase_names(controller))
            yield _drawn("Responses", "", figure, out / "responses.png")
        found = self.problem and self.problem.estimation
        if found and found.models.maps:
            yield _drawn("The learned maps", MAPS, plot_maps(found), out / "maps.png")
        if found and (check := checked(found)):
            figure = operation_plots.plot_forecast(check.forecast, coords)
            yield _drawn("Measured against predicted", check.describe(), figure, out / "prediction.png")
        self.run.plot(out / "closed_loop.png")
        yield Section("Closed loop", image=out / "closed_loop.png")
        if self.regions:
            table = [[line, one.detail] for line, one in zip(self._region_lines(), self.regions, strict=True)]
            yield Section("Region of attraction", table=[["size", "what that means"], *table])
        if controller.observer is None and (coords.n == 2 or (self.regions and coords.n > 2)):
            logged = None if self.problem is None else self.problem.samples.now[:, : coords.n] + coords.state
            note = "With delays, V is drawn for a plant that has rested at each point." if coords.delays else ""
            yield _drawn("Phase portrait", note, plot_phase(self.run, self.regions, logged), out / "phase.png")


def _drawn(title: str, text: str, figure: Any, path: Path) -> Section:
    figures.save(figure, path)
    return Section(title, text, image=path)
