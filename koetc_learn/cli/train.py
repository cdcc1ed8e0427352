"""`koetc train`."""

from dataclasses import fields
from functools import partial
from pathlib import Path

from koetc_learn._support.aliases import Named
from koetc_learn._support.devices import threads
from koetc_learn.cli.settings import built_all, dictionary_of, imported, picked, problem_of, protocol_of, write_config
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import ArgumentError
from koetc_learn.report.judgement import Judgement
from koetc_learn.training import driver
from koetc_learn.training.checkpoints import load_checkpoint, problem_to_resume
from koetc_learn.training.settings import Objective, Schedule, Tuning
from koetc_learn.training.stages import TrainingModule


def schedule_of(settings: Named) -> Schedule:
    given = settings["trainer"] | {"seed": settings["seed"], "tuning": Tuning(**settings.get("tuning", {}))}
    return Schedule(**picked(given | picked(settings, ["pushes"]), (field.name for field in fields(Schedule))))


def objective_of(settings: Named) -> Objective:
    """Extra terms are named by their import paths."""
    extra = {name: imported("extra term", path) for name, path in settings["objective"].get("extra", {}).items()}
    return Objective(**settings["objective"] | {"extra": extra})


def run(settings: Named, out: Path) -> str:
    if "cells" in settings:
        raise ArgumentError("This experiment compares several settings. Run it with koetc ablate.")
    protocol, trainer = protocol_of(settings), settings["trainer"]
    if settings["through_plant"] and protocol.plant is None:
        raise ArgumentError("through_plant=true needs a plant.")
    with threads(1):
        checkpoint = out / "checkpoint.safetensors"
        problem = problem_of(
            settings, protocol, partial(problem_to_resume, checkpoint) if settings["resume"] else Problem.of
        )
        dictionary, plant = (
            dictionary_of(settings, problem.logged.coords.n),
            protocol.plant if settings["through_plant"] else None,
        )
        loggers = driver.make_loggers(out, trainer["tensorboard"], built_all("logger", trainer.get("logger")))
        callbacks = driver.checked_callbacks(built_all("callback", trainer.get("callbacks")))
        module = TrainingModule(problem, dictionary, objective_of(settings), schedule_of(settings), plant)
        if settings["resume"]:
            load_checkpoint(module, checkpoint)
        write_config(settings, out, problem)
        try:
            controller = driver.run(module, out, trainer["progress"], loggers, callbacks)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"The best controller so far is in {out}. To go on, run the command again with out={out} resume=true"
            ) from None
        return Judgement(controller, protocol, problem).write(out, "Trained controller")
