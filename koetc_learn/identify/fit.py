"""A model from a log, before any controller."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn._support.devices import own_modes
from koetc_learn._support.display import plain
from koetc_learn.data.damage import check_columns_vary, refusing_degenerate_logs
from koetc_learn.data.diagnostics import range_warnings, zero_lies_outside
from koetc_learn.data.operating_point import centred, make_coordinates
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import rms
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics, instrumented
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift, checked_dictionary
from koetc_learn.errors import KoetcWarning, warn
from koetc_learn.identify.features import fit_for_prediction
from koetc_learn.identify.kalman import Uncertainty, design_observer, predicted_model
from koetc_learn.identify.map_choice import PREDICTION, with_maps
from koetc_learn.identify.plant_models import PlantModels, observer_order
from koetc_learn.models.edmd import LiftedTables, check_sample_count
from koetc_learn.models.model import Model
from koetc_learn.models.prediction import LiftedPredictor
from koetc_learn.models.surrogate import MEMBERS

EDGE = 0.05  # the share of samples at each end of a column
KEPT_ROWS, KEPT_STRETCH = 6000, 1200  # of the log, for the residuals and for the model's figure


def fit(
    data: Trajectories,
    dictionary: Dictionary,
    delays: int = 0,
    observer: int | str | None = None,
    operating_point: Any = None,
    seed: int = 0,
) -> Model:
    """Fit the model that `design` would use. It needs no decay rate, and `design` takes it in place of a dictionary.

    A dictionary's own parameters are fitted for prediction, on a copy.

    Args:
        delays, observer: as in `design`. "auto" takes the lowest order that predicts about as well as any.
        operating_point: as in `design`. By default it is zero, or the mean state if the data do not surround zero.
            With an observer, the input that holds it is then estimated.
        seed: of the samples on which the dictionary's parameters are fitted.
    """
    checks.instance("data", data, Trajectories, "Trajectories(states, inputs), or the result of read_log")
    with own_modes(), refusing_degenerate_logs():
        point, notes = _operating_point(data, operating_point, observer is not None)
        data = centred(data, point)
        check_columns_vary(data)
        coords, estimated = make_coordinates(data, point, delays)
        pairs, order = Pairs(data, coords), observer_order(observer, coords)
        check_sample_count(len(pairs), coords.size, coords.m)
        samples, seed = pairs.sample(SAMPLE_LIMIT), checks.whole("seed", seed)
        statistics, doubts = Statistics.of(samples, coords), range_warnings(samples, coords)
        state_range = np.quantile(samples.now[:, : coords.n], [0.05, 0.95], axis=0) + coords.state
        if order is None:
            model = lifted_model(instrumented(pairs, statistics), statistics, dictionary, state_range, seed)
        else:
            model = _observed(pairs, statistics, checked_dictionary(dictionary, coords), state_range, order, estimated)
    warn(doubts := doubts + model.info.get("warnings", []))
    info = model.info | {"notes": notes + model.info.get("notes", []), "warnings": [*data.notes, *doubts]}
    return replace(model, info=plain(info), shown=_pieces(pairs))


def lifted_model(pairs: Pairs, statistics: Statistics, dictionary: Dictionary, state_range: Array, seed: int) -> Model:
    """Of a measured state. A dictionary without parameters is taken exactly as it is."""
    coords, samples = pairs.coords, pairs.sample(SAMPLE_LIMIT)
    learns = any(part.requires_grad for part in checked_dictionary(dictionary, coords).parameters())
    lift = Lift.as_given(dictionary, coords, samples.now, statistics.whitening(samples) if learns else None)
    if learns:
        check_sample_count(len(training := pairs.split()[0]), lift.mixing.shape[1], coords.m)
        fit_for_prediction(lift, training, statistics, seed)
        with torch.no_grad():
            lift.mixing = lift.mixing / torch.from_numpy(rms(lift(torch.from_numpy(samples.now)).numpy()) + 1e-300)
    tables = LiftedTables(lift, pairs, statistics)
    model = Model(coords, lift, tables.fit(tables.table), state_range)
    if not tables.can_hold_out or not len(tables.held_out):
        return model
    without = LiftedPredictor(coords, lift, *tables.fit(tables.training_table))
    return replace(model, info={"residuals": model.residuals(without, _pieces(tables.held_out))})


def _observed(
    pairs: Pairs, statistics: Statistics, dictionary: Dictionary, state_range: Array, order: Any, estimated: bool
) -> Model:
    """Maps that were tested on stretches of the log may still go astray in a longer run. They are then left out."""
    linear = PlantModels(pairs, statistics, order, math.inf)
    models, notes = with_maps(linear, dictionary, estimated, pairs.coords.m <= pairs.coords.n, PREDICTION)
    model = _core_model(models, pairs, dictionary, state_range, estimated, notes)
    if models is linear or abs(model.eigenvalues[0]) >= 1:
        return model
    notes = ["The model is linear: with maps, its free run over the log goes astray."]
    without = _core_model(linear, pairs, dictionary, state_range, estimated, notes)
    with warnings.catch_warnings(action="ignore", category=KoetcWarning):
        return max((model, without), key=lambda one: one.score(_pieces(pairs)).fit.mean())


def _core_model(
    models: PlantModels, pairs: Pairs, dictionary: Dictionary, state_range: Array, estimated: bool, notes: list[str]
) -> Model:
    coords, order = pairs.coords, models.order
    if estimated:
        coords = models.coords if models.maps else replace(coords, input=models.holding_input())
    core = next((fit.model for fit in models.fits if fit.model.order == order), models.simplest)
    basis, (A, B) = np.eye(core.order), predicted_model(core)
    observer = design_observer(core, Uncertainty(), (), np.eye(0), np.eye(0)).in_units(*models.scales, basis)
    # The dictionary has gone into the maps, so the observables are the estimate itself.
    lift = Lift.linear(dictionary, core.order)
    cores = models.surrogate([core, *models.resampled][:MEMBERS])
    late = f"dead times of {list(core.dead_times)} samples" if any(core.dead_times) else "no dead time"
    notes.append(f"The core has order {core.order} and {late}. The residuals are of the log that it was fitted to.")
    info = {"notes": notes, "warnings": models.warnings, "maps_error": models.lifting and models.lifting.error}
    model = Model(
        coords, lift, (A, B / models.scales[1]), state_range, models.with_its_maps(observer, core, basis), cores, info
    )
    return replace(model, info=info | {"residuals": model.spectrum(_pieces(pairs)).residuals})


def _operating_point(data: Trajectories, given: Any, observed: bool) -> tuple[Any, list[str]]:
    if given is not None:
        return given, []
    rows = centred(data, None).state_rows
    rows = rows[:: len(rows) // SAMPLE_LIMIT + 1]
    # A core is fitted around its operating point, so the edge of the data would be a poor one.
    low, high = np.quantile(rows, [EDGE, 1 - EDGE], axis=0)
    if ((low > 0) | (high < 0) if observed else zero_lies_outside(rows)).any():
        return {"state": rows.mean(0)}, ["The data do not surround zero, so the operating point is their mean."]
    return {"state": np.zeros(data.n)} if observed else None, []


def _pieces(pairs: Pairs) -> Trajectories:
    """Copies from all over those pairs, each with the rows that its delays need."""
    data, delays = pairs.data, pairs.coords.delays
    spans = [(start - delays, min(stop, start + KEPT_STRETCH)) for start, stop in pairs.spans.tolist()]
    spans = spans[:: sum(stop - start for start, stop in spans) // KEPT_ROWS + 1]
    return data.like([(data.state_rows[start : stop + 1], data.input_rows[start:stop]) for start, stop in spans])
