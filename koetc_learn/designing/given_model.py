"""Taking a fitted model into a design, in place of a dictionary."""

import math
from dataclasses import replace

import numpy as np

from koetc_learn.data.operating_point import make_coordinates
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import Statistics
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.options import Options
from koetc_learn.designing.plant_models import Lifting, PlantModels
from koetc_learn.errors import ArgumentError
from koetc_learn.identification.lifted_log import Excerpt
from koetc_learn.models.episodes import check_columns
from koetc_learn.models.model import Model


def adopted(given: Options, model: Model, data: Trajectories) -> Options:
    """The options with the model's delays, observer and operating point. Others that were given are refused."""
    check_columns(data, coords := model.coords)
    order = None if model.cores is None else len(model.predictor.A)
    same = {
        "delays": given.delays in (0, coords.delays),
        "observer": given.observer in (None, order, order and "auto"),
        "operating_point": given.operating_point is None,
    }
    if not same["operating_point"]:
        wanted, estimated = make_coordinates(data, given.operating_point, 0)
        same["operating_point"] = np.allclose(wanted.state, coords.state) and (
            estimated or np.allclose(wanted.input, coords.input)
        )
    for name in (name for name, agrees in same.items() if not agrees):
        raise ArgumentError(
            f"{name}={getattr(given, name)!r} is not that of the model. Leave it out, or give it to fit as well."
        )
    return replace(
        given, delays=coords.delays, observer=order, operating_point={"state": coords.state, "input": coords.input}
    )


def models_of(model: Model, pairs: Pairs, statistics: Statistics) -> PlantModels:
    """Its cores, on the log as its maps lift it."""
    assert model.cores is not None
    core, members, lifting = model.cores.models()[0], model.cores.maps(), None
    if members:
        excerpt, maps = Excerpt.of(pairs, core.dead_times), members[0]
        if maps.reads_rates:  # first without their own small part in v
            unit = model.cores.models(excerpt.y.std(0), excerpt.u.std(0))[0]
            excerpt = replace(excerpt, rates=0 * excerpt.y).with_rates(unit, maps)
        pairs, lifting = excerpt.lifted(maps, pairs.coords), Lifting(members, model.info.get("maps_error") or 1.0)
    return PlantModels(pairs, statistics, core.order, math.inf, lifting, model.cores)
