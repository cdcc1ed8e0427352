"""What `train`, `design` and `simulate` leave behind: metrics, figures, a report and a summary."""

import shlex
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from koetc_learn._support.aliases import Foreign, Named
from koetc_learn._support.display import as_text
from koetc_learn.designing.problem import Problem
from koetc_learn.io.files import write_json
from koetc_learn.loop.controller import Controller
from koetc_learn.report import figures
from koetc_learn.report.comparison import EVERY_STEP, Comparison, plot_tradeoff, under_pushes
from koetc_learn.report.disturbances import TITLE, DisturbanceSteps
from koetc_learn.report.model_plots import ModelCheck, plot_maps
from koetc_learn.report.page import Advice, Section, Verdict, write_report
from koetc_learn.report.protocol import Protocol
from koetc_learn.report.run_plots import plot_phase, plot_responses, plot_training
from koetc_learn.report.verdict import Findings, verdict_of
from koetc_learn.verify.claims import claims
from koetc_learn.verify.proof import ProvedRegion
from koetc_learn.verify.region import Region, region
from koetc_learn.verify.worst_step import why_no_region

CURVES = "Lower left is better. A curve leaves out the settings at which more runs fail than under the baseline."
MAPS = (
    "The Hammerstein–Wiener model is linear between these curves. Thin lines are other curves that the data allow, "
    "and the curves go on straight beyond the log. Beside a sensor's curve, each point is a measurement against the "
    "linear block's prediction of it, many steps ahead."
)


class Judgement:
    """A controller's runs, beside its baselines' when the `problem` that they need is given."""

    def __init__(
        self,
        controller: Controller,
        protocol: Protocol,
        problem: Problem | None = None,
        proof: ProvedRegion | None = None,
    ) -> None:
        self.controller, self.protocol, self.problem, self.proof = controller, protocol, problem, proof
        self.main = main = Comparison(controller, replace(protocol, pushes=None), problem)
        self.run, self.metrics, self.claims = main.run, main.figures, claims(controller, main.run)
        self.pushed = under_pushes(controller, protocol, problem)
        self.disturbed = controller.feedforward and DisturbanceSteps(controller, protocol)

    @cached_property
    def regions(self) -> list[Region]:
        """From the data, on the plant, and the proved one. None where this kind of controller has no region."""
        controller, plant = self.controller, self.protocol.plant
        if why_no_region(controller.law):
            return []
        on_plant = [region(controller, plant)] if plant and plant.outputs == plant.n else []
        return [region(controller), *on_plant, *filter(None, [self.proof])]

    def _covered(self, found: Region) -> float:
        return float(found.contains(self.run.states[:, 0]).mean())

    def _region_lines(self) -> list[str]:
        return [
            f"{found.title}: "
            + (
                "empty"
                if found.empty
                else f"V ≤ {found.level:.3g}, which holds {self._covered(found):.0%} of the starts"
            )
            + "."
            for found in self.regions
        ]

    def verdict(self) -> Verdict:
        return verdict_of(self.main, self.pushed, self.claims)

    def advice(self, file: str) -> Advice:
        share = self._covered(self.regions[0]) if self.regions else None
        return Findings(self.main, self.pushed, self.claims, share).advice(file)

    def summary(self) -> str:
        lines = [self.verdict().text, "", as_text(self.main.table()), ""]
        lines += [f"{self.pushed.title}:", as_text(self.pushed.table()), ""] if self.pushed else []
        lines += [f"{TITLE}:", as_text(self.disturbed.table()), ""] if self.disturbed else []
        lines += [f"  {claim}" for claim in self.claims]
        lines += [f"  {line}" for line in self._region_lines()]
        lines += [f"  The proof: {self.proof.detail}"] if self.proof else []
        if self.controller.info.get("trained_on") == "plant":
            lines.append("  Trained through the plant, not from data alone.")
        return "\n".join(lines + [f"  {note}" for note in self.controller.info.get("notes", [])])

    def record(self) -> Named:
        controller, main, curves, relative = self.controller, self.main, self.main.curves, {}
        if main.rows:
            relative = {
                "error": np.divide(self.metrics.rms_error, main.baseline.rms_error or np.nan),
                "curves": {name: main.relative(point.figures for point in one) for name, one in curves.items()},
            }
        return {
            "evaluated_on": "surrogate" if self.protocol.plant is None else "plant",
            "trained_on": controller.info.get("trained_on", "data"),
            **{name: getattr(controller, name) for name in ("alpha", "gamma_star", "gamma", "deadband", "warnings")},
            **asdict(self.metrics),
            "baseline": asdict(main.baseline) if main.rows else None,
            "compared_with": {name: asdict(row.figures) for name, row in main.rows.items()},
            "rival_curves": {name: [point.record() for point in points] for name, points in curves.items()},
            "pushes": self.pushed and self.pushed.record(),
            "exogenous": self.disturbed and self.disturbed.record(),
            "observer": controller.info.get("observer"),
            "track": controller.track,
            **relative,
            "claims": {
                name: {"holds": claim.holds, "detail": claim.detail} for name, claim in self.claims._asdict().items()
            },
            "held_out": controller.info.get("held_out"),
            "optimistic": self.protocol.plant is None,
            "regions": {
                "proved" if found is self.proof else "plant" if found.on_plant else "data": {
                    "level": found.level,
                    "inner_level": found.inner_level,
                    "share_of_starts": self._covered(found),
                    "detail": found.detail,
                }
                for found in self.regions
            },
        }

    def write(self, out: Path, title: str, file: Foreign = None) -> str:
        """Write the files, and return the summary for the terminal. `file` is the controller's, if not in `out`."""
        controller, advice = self.controller, self.advice(shlex.quote(str(file or _nearby(out))))
        write_json(out / "metrics.json", self.record())
        sections = [part for one in (self.main, self.pushed) if one for part in self._comparison_sections(one, out)]
        if self.main.rows and controller.info.get("training", {}).get("history"):
            sections.append(_drawn("Training", "", plot_training(controller), out / "training.png"))
        sections += self._loop_sections(out)
        notes = " ".join(controller.info.get("notes", []))
        sections.append(Section("The controller", notes, [("setting", "value"), *controller.settings()]))
        write_report(out / "report.html", title, self.verdict(), self.claims, controller.warnings, sections, advice)
        names = ", ".join(sorted(path.name + "/" * path.is_dir() for path in out.iterdir() if path.name[0] != "."))
        files = f"Files in {out}" + f": {names}" * (len(names) < 200)
        return f"{self.summary()}\n\n{files}\n\n{advice}"

    def _comparison_sections(self, comparison: Comparison, out: Path) -> Iterator[Section]:
        measure = comparison.measure
        about = f"Means over {comparison.figures.runs} runs on {self.protocol.where}. {measure.about}"
        yield Section(comparison.title, about, comparison.table())
        if comparison.rows:
            figure, price = plot_tradeoff(comparison, self.run.on_surrogate), measure.labels[measure.price]
            about = f"{CURVES} These are {comparison.base.runs} of the runs."
            name = "tradeoff.png" if comparison is self.main else "tradeoff_pushes.png"
            yield _drawn(f"Messages against {price}", about, figure, out / name)
        if comparison is self.pushed:
            comparison.run.plot(out / "pushes.png")
            yield Section("A run under impulse disturbances", "Grey lines mark the impulses.", image=out / "pushes.png")

    def _loop_sections(self, out: Path) -> Iterator[Section]:
        controller, rows, coords = self.controller, self.main.rows, self.controller.coords
        if controller.observer is not None:
            runs = {"this controller": self.run} | {name: row.run for name, row in rows.items() if name != EVERY_STEP}
            figure = plot_responses(runs, self.protocol.phase_names(controller))
            yield _drawn("Responses", "", figure, out / "responses.png")
        if self.disturbed:
            figures.save(self.disturbed.plot(), out / "disturbances.png")
            yield Section(TITLE, self.disturbed.about, self.disturbed.table(), out / "disturbances.png")
        found = self.problem and self.problem.observed
        if found and found.models.maps:
            yield _drawn("The static nonlinearities", MAPS, plot_maps(found), out / "maps.png")
        if found and (check := ModelCheck.of(found)):
            figure = check.plot()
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


def _drawn(title: str, text: str, figure: Figure, path: Path) -> Section:
    figures.save(figure, path)
    return Section(title, text, image=path)


def _nearby(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
