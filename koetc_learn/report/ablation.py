"""Ablations: cells of settings over seeds, each finished cell kept on disk."""

import hashlib
import json
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from koetc_learn._support import checks
from koetc_learn._support.aliases import Named
from koetc_learn._support.devices import threads
from koetc_learn._support.display import plain
from koetc_learn.designing.design import solve
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import DataError, InfeasibleError, SolverError, without_warnings
from koetc_learn.identify.fit import lifted_model
from koetc_learn.io.files import write_json
from koetc_learn.loop.controller import Controller
from koetc_learn.report.comparison import Comparison, under_pushes
from koetc_learn.report.protocol import MEASURES, SETTLING, Protocol
from koetc_learn.training import driver
from koetc_learn.training.settings import Objective, Schedule
from koetc_learn.training.stages import TrainingModule
from koetc_learn.verify.claims import claims

METHODS = ("fixed", "learned", "prediction")


@dataclass(frozen=True)
class Cell:
    """One setting with one seed. `settings` is all that defines it, as JSON values."""

    name: str
    method: str
    settings: Named
    protocol: Protocol
    problem: Callable[[], Problem]
    dictionary: Dictionary
    objective: Objective
    schedule: Schedule
    design_options: Named
    through_plant: bool
    with_baselines: bool  # their curves take seconds and hardly depend on the seed, so only the first has them

    def __post_init__(self) -> None:
        checks.choice(f"The method of cell {self.name!r}", self.method, METHODS)

    @property
    def folder(self) -> str:
        """Changed settings give another folder, so that a stale result is never taken for a finished one."""
        digest = hashlib.sha256(json.dumps([self.name, self.method, self.settings], sort_keys=True).encode())
        label = re.sub(r"[^a-z0-9.]+", "-", self.name.lower()).strip("-.")[:60]
        return f"{label}-seed{self.schedule.seed}-{digest.hexdigest()[:8]}"


def finished(cells: Sequence[Cell], out: Path) -> list[Named]:
    paths = (out / "cells" / cell.folder / "result.json" for cell in cells)
    return [json.loads(path.read_text("utf-8")) for path in paths if path.exists()]


def run_cell(cell: Cell, out: Path) -> Named:
    """Run the cell unless it has finished before. An infeasible cell is a result, with its reason."""
    if done := finished([cell], out):
        return done[0]
    folder, started = out / "cells" / cell.folder, time.perf_counter()
    record: Named = {"cell": cell.name, "method": cell.method, "seed": cell.schedule.seed, "problem": None}
    with threads(1), without_warnings():
        try:
            problem = cell.problem()
            controller = _controller(cell, problem)
            controller.save(folder / "controller.safetensors")
            record |= _judged(controller, cell, problem) | {"controller": f"cells/{cell.folder}/controller.safetensors"}
        except (DataError, InfeasibleError, SolverError) as error:
            record["problem"] = str(error)
    record["seconds"] = round(time.perf_counter() - started, 1)
    write_json(folder / "result.json", record)
    return plain(record)


def _controller(cell: Cell, problem: Problem) -> Controller:
    if cell.method == "learned":
        plant = cell.protocol.plant if cell.through_plant else None
        return driver.run(
            TrainingModule(problem, cell.dictionary, cell.objective, cell.schedule, plant), progress=False
        )
    if cell.method == "prediction" and problem.observed is None:  # an observer's maps are fitted for prediction anyway
        model = lifted_model(problem.estimation.log, cell.dictionary, cell.schedule.seed)
        return solve(problem, model, **cell.design_options | {"scale": True})
    return solve(problem, cell.dictionary, **cell.design_options)


def _judged(controller: Controller, cell: Cell, problem: Problem) -> Named:
    """Each cell meets the baselines on its own data, noise and starts."""
    protocol, pushed = replace(cell.protocol, pushes=None), under_pushes(controller, cell.protocol, problem)
    comparison = Comparison(controller, protocol, problem, len(protocol.starts_for(controller)) * cell.with_baselines)
    if comparison.failure:
        raise comparison.failure
    return {
        "observables": len(controller.A),
        "hold": controller.hold,
        "trigger": controller.trigger,
        "trained_on": controller.info.get("trained_on", "data"),
        "noise": protocol.noise,
        "disturbance": protocol.disturbance,
        "gamma_star": controller.gamma_star,
        **asdict(comparison.figures),
        "noisy": comparison.measure is not SETTLING,
        "measure": next(name for name, one in MEASURES.items() if one is comparison.measure),
        **{name: claim.holds for name, claim in claims(controller, comparison.run)._asdict().items()},
        "baseline": asdict(comparison.baseline),
        "rival_curves": {name: [point.record() for point in one] for name, one in comparison.frontiers().items()},
        "rivals": {name: point.record() for name, point in comparison.matched.items()},
        "pushes": pushed and pushed.record(),
    }
