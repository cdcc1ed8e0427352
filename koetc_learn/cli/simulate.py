"""`koetc simulate`."""

from pathlib import Path

from koetc_learn.cli.settings import Settings, controller_of, protocol_of, write_config
from koetc_learn.studies.judgement import Judgement


def run(settings: Settings, out: Path) -> str:
    judgement = Judgement(controller_of(settings), protocol_of(settings))
    write_config(settings, out)
    return judgement.write(out, "Simulation")
