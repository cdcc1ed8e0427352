"""`koetc train`."""

from dataclasses import fields
from pathlib import Path

from koetc_learn._support.devices import threads
from koetc_learn.cli.settings import Settings, dictionary_of, picked, problem_of, protocol_of, write_config
from koetc_learn.errors import ArgumentError
from koetc_learn.studies.operation_judgement import judgement_of
from koetc_learn.training.course import Course, Schedule
from koetc_learn.training.objective import Objective


def schedule_of(settings: Settings) -> Schedule:
    return Schedule(
        **picked(settings["trainer"] | {"seed": settings["seed"]}, (field.name for field in fields(Schedule)))
    )


def run(settings: Settings, out: Path) -> str:
    if "cells" in settings:
        raise ArgumentError("This experiment compares several settings. Run it with koetc ablate.")
    protocol, trainer = protocol_of(settings), settings["trainer"]
    if settings["through_plant"] and protocol.plant is None:
        raise ArgumentError("through_plant=true needs a plant.")
    with threads(1):
        problem = problem_of(settings, protocol)
        dictionary, objective = dictionary_of(settings, problem.logged.frame.n), Objective(**settings["objective"])
        course = Course(
            problem,
            dictionary,
            objective,
            schedule_of(settings),
            protocol.plant if settings["through_plant"] else None,
        )
        if settings["resume"]:
            course.resume(out)
        write_config(settings, out, problem)
        try:
            controller = course.run(out, trainer["progress"], trainer["tensorboard"])
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"The best controller so far is in {out}. To go on, run the command again with out={out} resume=true"
            ) from None
        return judgement_of(controller, protocol, problem).write(out, "Trained controller")
