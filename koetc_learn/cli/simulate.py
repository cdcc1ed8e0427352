"""`koetc simulate`."""

from dataclasses import asdict, replace
from pathlib import Path

from koetc_learn._support.aliases import Named
from koetc_learn.cli.settings import controller_of, protocol_of, write_config
from koetc_learn.loop.link import Link
from koetc_learn.report.judgement import Judgement


def run(settings: Named, out: Path) -> str:
    controller = controller_of(settings)
    changes = {name: value for name, value in (settings.get("link") or {}).items() if value is not None}
    own = asdict(controller.link) | ({} if controller.link.loss else {"burst": None})
    judgement = Judgement(controller, replace(protocol_of(settings), link=Link.of(own | changes)))
    write_config(settings, out)
    return judgement.write(out, "Simulation", settings["controller"])
