"""A model from a log, before any controller."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given
from koetc_learn._support.devices import own_modes, to_tensor
from koetc_learn._support.display import plain
from koetc_learn.data.damage import refusing_degenerate_logs
from koetc_learn.data.diagnostics import range_warnings, zero_lies_outside
from koetc_learn.data.operating_point import centred
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.prepared import PreparedLog, check_sample_count
from koetc_learn.data.reduction import Reduction
from koetc_learn.data.regression import rms
from koetc_learn.data.statistics import SAMPLE_LIMIT
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift, checked_dictionary
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import warn, without_warnings
from koetc_learn.identify.expansion import expanded, resized
from koetc_learn.identify.features import fit_for_prediction
from koetc_learn.identify.map_choice import PREDICTION, with_maps
from koetc_learn.identify.plant_models import PlantModels, observer_order
from koetc_learn.models.edmd import LiftedLog, edmd
from koetc_learn.models.model import Model

EDGE = 0.05  # the share of samples at each end of a column
KEPT_ROWS, KEPT_STRETCH = 6000, 1200  # of the log, for the residuals and for the model's figure


def fit(
    data: Trajectories,
    dictionary: Dictionary,
    delays: int = 0,
    observer: int | str | None = None,
    operating_point: Given = None,
    seed: int = 0,
    *,
    rank: int | None = None,
) -> Model:
    """Identify a lifted model `z+ = A z + B u + E d` from a log. It needs no decay rate and no input, and solves no
    LMI.

    Args:
        data: the log.
        dictionary: the observables. Its own parameters, if it has any, are fitted for prediction on a copy. With an
            observer, it supplies the basis functions of a Hammerstein–Wiener model.
        delays: the number of past samples of the states and inputs that join the state.
        observer: None if the logged columns are the whole state. Otherwise it is the order of a state-space model, or
            "auto" for the lowest order that predicts about as well as any.
        operating_point: as in `design`. The default is zero, or the mean state if the data do not surround zero. With
            an observer, the input that holds that state is then estimated.
        seed: the seed of the samples on which the dictionary's parameters are fitted.
        rank: the number of directions to which a truncated SVD reduces the states. By default they are reduced, with a
            warning, only if they move in fewer directions than there are states.

    Returns:
        The model. `design` takes it in place of a dictionary.

    Raises:
        KoetcError: if the dictionary does not fit the data, or the log is too short or lacks excitation.

    Examples:
        >>> import koetc_learn as kl
        >>> model = kl.fit(kl.collect("slow_manifold"), kl.Monomials([[1, 0], [0, 1], [2, 0]]))
        >>> model.eigenvalues.round(3).tolist()
        [1.2, 0.6, 0.36]
    """
    checks.instance("data", data, Trajectories, "Trajectories(states, inputs), or the result of read_log")
    with own_modes(), refusing_degenerate_logs():
        point, notes = _operating_point(data, operating_point, observer is not None)
        logged, warnings = centred(data, point), []
        if (reduction := Reduction.of(data, rank, point, observed=observer is not None)) is not None:
            warn([reduction.note] * (rank is None))
            data, point, warnings = reduction.reduced(), reduction.reduced_point(point), reduction.warnings
            # Maps are of one logged column each.
            dictionary = resized(dictionary, reduction) if observer is None else Polynomial(reduction.rank, 1)
            notes.append(reduction.note)
        log, seed = PreparedLog.of(data, point, delays), checks.whole("seed", seed)
        order, dictionary = observer_order(observer, log.coords), checked_dictionary(dictionary, log.coords.n)
        warnings = warnings + range_warnings(log.samples, log.coords)
        model = lifted_model(log, dictionary, seed) if order is None else _observed(log, dictionary, order)
    warn(warnings := warnings + model.info.get("warnings", []))
    info = model.info | {"notes": notes + model.info.get("notes", []), "warnings": [*data.notes, *warnings]}
    model = expanded(replace(model, info=plain(info)), reduction)
    return replace(model, shown=_pieces(Pairs(logged, model.coords)))


def lifted_model(log: PreparedLog, dictionary: Dictionary, seed: int) -> Model:
    """Of a measured state. A dictionary without parameters is taken exactly as it is."""
    pairs, samples, statistics = log.instrumented, log.samples, log.statistics
    learns = any(part.requires_grad for part in dictionary.parameters())
    lift = Lift.as_given(dictionary, log.coords, samples.now, statistics.whitening(samples) if learns else None)
    if learns:
        check_sample_count(len(training := pairs.split()[0]), lift.mixing.shape[1], log.coords.m)
        fit_for_prediction(lift, training, statistics, seed)
        lift.mixing = lift.mixing / to_tensor(rms(lift(samples.now)) + 1e-300)
    lifted = LiftedLog(lift, pairs, statistics)
    model = Model(log.coords, lift, edmd(lifted.everything), log.state_range)
    if lifted.training is None or not len(lifted.held_out):
        return model
    without = replace(model, matrices=edmd(lifted.training)).dynamics
    return replace(model, info={"residuals": model.residuals(without, _pieces(lifted.held_out))})


def _observed(log: PreparedLog, dictionary: Dictionary, order: int | str) -> Model:
    """Maps that were tested on stretches of the log may still go astray in a longer run. They are then left out."""
    linear = PlantModels(log.pairs, log.statistics, order, math.inf)
    models, notes = with_maps(linear, dictionary, log.input_is_estimated, log.coords.m <= log.coords.n, PREDICTION)
    model = _core_model(models, log, dictionary, notes)
    if models is linear or abs(model.eigenvalues[0]) >= 1:
        return model
    without = _core_model(
        linear,
        log,
        dictionary,
        ["The model is linear: with static nonlinearities, its simulation of the log diverges."],
    )
    with without_warnings():
        return max((model, without), key=lambda one: one.score(_pieces(log.pairs)).fit.mean())


def _core_model(models: PlantModels, log: PreparedLog, dictionary: Dictionary, notes: list[str]) -> Model:
    core = next((fit.model for fit in models.fits if fit.model.order == models.order), models.simplest)
    model = models.as_model(core, models.operating_coords(log.input_is_estimated), dictionary, log.state_range)
    late = f"dead times of {list(core.dead_times)} samples" if any(core.dead_times) else "no dead time"
    notes.append(
        f"The state-space model has order {core.order} and {late}. The residuals are of the log that it was fitted to."
    )
    return replace(model, info=model.info | {"notes": notes, "residuals": model.spectrum(_pieces(log.pairs)).residuals})


def _operating_point(data: Trajectories, given: Given, observed: bool) -> tuple[Any, list[str]]:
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
