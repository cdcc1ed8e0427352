"""`koetc simulate`."""

from pathlib import Path

from koetc_learn.cli.settings import Settings, controller_of, protocol_of, write_config
from koetc_learn.studies.operation_judgement import judgement_of


def run(settings: Settings, out: Path) -> str:
    judgement = judgement_of(controller_of(settings), protocol_of(settings))
    write_config(settings, out)
    return judgement.write(out, "Simulation")
