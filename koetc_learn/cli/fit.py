"""`koetc fit`."""

from pathlib import Path

from omegaconf import OmegaConf

from koetc_learn._support import checks
from koetc_learn._support.aliases import Named
from koetc_learn._support.devices import threads
from koetc_learn.cli.launch import CONFIGS
from koetc_learn.cli.settings import dictionary_of, picked, protocol_of, trajectories_of, write_config
from koetc_learn.plants.rigs import Rig
from koetc_learn.report.ranking import Ranking


def run(settings: Named, out: Path) -> str:
    protocol = protocol_of(settings)
    data, options = (
        trajectories_of(settings, protocol),
        picked(settings, ("delays", "observer", "operating_point", "seed", "rank")),
    )
    if isinstance(protocol.plant, Rig) and not options["delays"]:
        options["observer"] = options["observer"] or "auto"
    dictionaries = {
        name: dictionary_of(settings | {"dictionary": node}, settings.get("rank") or data.n)
        for name, node in _nodes(settings).items()
    }
    with threads(1):
        ranking = Ranking(data, dictionaries, settings["horizon"], **options)
        write_config(settings, out)
        return ranking.write(out)


def _nodes(settings: Named) -> Named:
    if (names := settings["dictionaries"]) is None:
        return {settings["dictionary"]["_target_"].rpartition(".")[2]: settings["dictionary"]}
    files = {path.stem: path for path in sorted((CONFIGS / "dictionary").glob("*.yaml")) if path.stem != "custom"}
    names = [
        checks.choice("Each of dictionaries", name, files)
        for name in (names if isinstance(names, list) and names else [names])
    ]
    return {name: OmegaConf.to_container(OmegaConf.load(files[name])) for name in names}
