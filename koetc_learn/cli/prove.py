"""`koetc prove`."""

from pathlib import Path

from koetc_learn._support.aliases import Named
from koetc_learn.cli.settings import controller_of, protocol_of, write_config
from koetc_learn.report.judgement import Judgement
from koetc_learn.verify.proof import prove


def run(settings: Named, out: Path) -> str:
    # Here the disturbance is a bound in the states' units, and not the random one of the report's runs.
    controller, protocol = controller_of(settings), protocol_of(settings | {"noise": 0, "disturbance": 0})
    options = {name: settings[name] for name in ("seconds", "parameters", "disturbance", "progress")}
    proof = prove(controller, protocol.plant, **options)
    write_config(settings, out)
    return Judgement(controller, protocol, proof=proof).write(out, "Proof", settings["controller"])
