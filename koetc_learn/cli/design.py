"""`koetc design`."""

from pathlib import Path

from koetc_learn._support.aliases import Named
from koetc_learn._support.devices import threads
from koetc_learn.cli.settings import picked, problem_of, protocol_of, source_of, write_config
from koetc_learn.designing.design import solve
from koetc_learn.identify.surrogate import SURROGATE_STEPS
from koetc_learn.report.judgement import Judgement


def run(settings: Named, out: Path) -> str:
    protocol = protocol_of(settings)
    with threads(1):
        problem = problem_of(settings, protocol)
        controller = solve(
            problem,
            source_of(settings, problem.logged.coords.n),
            surrogate_steps=SURROGATE_STEPS if protocol.plant is None else 0,
            # A log's columns come in any units, and a plant's are those that the paper's γ* refers to.
            scale=settings["data"]["path"] is not None if settings["scale"] is None else settings["scale"],
            **picked(settings, ("gain", "gamma")),
        )
        write_config(settings, out, problem)
        controller.save(out / "controller.safetensors")
        return Judgement(controller, protocol, problem).write(out, "Designed controller")
