"""Which maps a log backs: the simplest that predict held-out data about as well as any, or none."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from koetc_learn._support.aliases import Array, Given
from koetc_learn.data.pairs import BLOCKS, HELD_OUT_EVERY, Pairs
from koetc_learn.data.regression import rms
from koetc_learn.data.statistics import Statistics
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import DataError
from koetc_learn.identify.map_family import KNOTS, MapFamily, shapes_of
from koetc_learn.identify.map_fit import FITTED_VALUES, SCORED_VALUES, Estimate, Excerpt, MapFit
from koetc_learn.identify.observer_choice import plausible_models
from koetc_learn.identify.plant_models import RESAMPLES, Lifting, PlantModels, holding_input
from koetc_learn.identify.subspace import window_room
from koetc_learn.models.hammerstein_wiener import HammersteinWiener, StaticMaps
from koetc_learn.models.model import Model
from koetc_learn.models.state_space import StateSpaceEnsemble

CURVES, COUPLING, RATES = 1, 2, 3  # the stages: φ and h; g and f too; the terms that read the rates
LEAST_RATE = 1e-6  # of an output's spread. A model of first order has no rates at all
FEW_HORIZONS = 80  # a log with room for fewer is short: one fifth of it cannot judge a model
MODEST_GAIN = 0.5  # of a linear model's error. With more left, the hoop motor is controlled no better
MODEST = " So modest a gain need not control better: try the linear dictionary on the plant too."
HORIZON_SHARE = 1 / 8  # of the log, that a lengthened horizon may take


class Purpose(NamedTuple):
    """What the maps are for decides how hard they are looked for."""

    worth_it: float  # in the log of the held-out error: what richer maps must gain over simpler ones
    reach: float  # above 1, a stable plant is fitted for the free run alone, over so many times the usual horizon
    # Factors on the shapes, and so on the bends that count as plausible. A short log tries each, on all its fifths.
    # The strongest comes first.
    priors: tuple[float, ...] = ()


# A loop corrects itself within a few time constants, and pays for its maps in every step. A free run does neither.
CONTROL, PREDICTION = Purpose(0.15, 1.0), Purpose(0.05, 2.5, (0.15, 0.4))


class MapCandidate(NamedTuple):
    family: MapFamily
    estimate: Estimate
    excerpt: Excerpt
    error: float  # the log of the held-out error

    @property
    def maps(self) -> StaticMaps:
        return self.family.maps(self.estimate.weights)


def with_maps(
    linear: PlantModels, dictionary: Dictionary, centre: bool, coupled: bool, purpose: Purpose = CONTROL
) -> tuple[PlantModels, list[str]]:
    """The models of the lifted log, or the linear ones, and a note that says which and why.

    Args:
        centre: whether to estimate the input that holds the operating point.
        coupled: whether the inputs' effect may depend on the outputs. With measured disturbances it never does.
    """
    shapes, source = (
        shapes_of(dictionary, KNOTS),
        f"static nonlinearities from the {type(dictionary).__name__} dictionary",
    )
    if shapes.shape[1] == 1:
        return linear, []
    if not linear.coords.m:
        return linear, [
            "The model is linear: a Hammerstein–Wiener model needs an input. For a nonlinear one, give delays "
            "and no observer."
        ]
    search, worth_it, linear.maps_were_tried = MapSearch(linear, purpose), purpose.worth_it, True
    if len(found := search.candidates(shapes, coupled and not linear.coords.uncontrolled)) < 2:
        return linear, [f"The model is linear: the log is too short to fit {source}."]
    errors = np.array([one.error - found[0].error for one in found])
    if errors.min() > -worth_it:
        return linear, [
            f"The model is linear: {source} leave {np.exp(errors[1:].min()):.0%} of its error on held-out data, and "
            f"are used below {np.exp(-worth_it):.0%}."
        ]
    index = int(np.argmax(errors <= min(errors.min() + worth_it, -worth_it)))
    with suppress(DataError):
        models = search.lifted_models(found[: index + 1], centre)
        return models, [
            f"The model is nonlinear: {source} leave {np.exp(errors[index]):.0%} of a linear model's error on "
            f"held-out data. They are {found[index].maps.formula}."
            + MODEST
            * bool(purpose is CONTROL and np.exp(errors[index]) > MODEST_GAIN)
        ]
    return linear, [f"The model is linear: no linear block of the order asked for fits between the {source}."]


class MapSearch:
    """At the rate, and over the horizons, at which the linear models were fitted."""

    def __init__(self, linear: PlantModels, purpose: Purpose) -> None:
        assert linear.identification is not None
        self.linear, self.identification, self.worth_it = linear, (found := linear.identification), purpose.worth_it
        self.horizons, rows = found.criterion.horizons + 1, len(found.pairs)
        self.runs_free = purpose.reach > 1 and found.arx.growth() < 1
        if self.runs_free:
            room = min(HORIZON_SHARE * rows, window_room(found.pairs) - found.windows.past)
            self.horizons = np.array([max(self.horizons[-1], int(min(purpose.reach * self.horizons[-1], room)))])
        self.priors = purpose.priors if rows < FEW_HORIZONS * self.horizons[-1] else ()

    def candidates(self, shapes: Array, coupled: bool) -> list[MapCandidate]:
        """Under the strongest prior that predicts about as well as any."""
        last = RATES if coupled else CURVES
        if not self.priors:
            return self._stages(shapes, last, [HELD_OUT_EVERY // 2])
        (strongest, *weaker), folds = self.priors, range(HELD_OUT_EVERY)
        found = [self._stages(strongest * shapes, last, folds)]
        # Under a weak prior, a short log leaves the rates' terms to chance: rounding moves their error by half.
        found += [self._stages(prior * shapes, min(last, COUPLING), folds) for prior in weaker]
        errors = np.array([min((one.error for one in stages), default=0) for stages in found])
        return found[np.argmax(errors <= errors.min() + self.worth_it)]

    def _stages(self, shapes: Array, last: int, folds: Sequence[int]) -> list[MapCandidate]:
        """From none up to `last`. Each starts from the one before it."""
        (n, m), plausible, stride = map(len, self.linear.scales), plausible_models(self.linear.fits), self._stride
        order = next((model.order for model in plausible if model.order >= 2 * n), plausible[-1].order)
        if self.priors and 2 * n + 1 in self.identification.as_fitted:
            order = min(order, 2 * n + 1)  # further states would stand in for what the maps are to explain
        estimate = Estimate(self.identification.as_fitted[order], np.zeros(n + m), np.zeros(0))
        thinned = Pairs(self.identification.pairs.data, self.linear.coords)
        excerpt = Excerpt.of(thinned, estimate.core.dead_times)
        # A free run can be tested on blocks shorter than itself. Each fold then keeps some of the log's rare extremes.
        block = self.horizons[-1] // 2 if self.runs_free else 2 * self.horizons[-1]
        blocks = np.clip(len(excerpt.y) // max(block, 1), HELD_OUT_EVERY, BLOCKS)
        fold_of, estimates = (
            np.arange(len(excerpt.y)) * blocks // len(excerpt.y) % HELD_OUT_EVERY,
            [estimate] * len(folds),
        )
        found: list[MapCandidate] = []
        for stage in range(last + 1):
            if stage == RATES:
                excerpt = excerpt.with_rates(estimate.core, found[-1].maps, stride)
                if (rms(excerpt.rates) < LEAST_RATE * self.linear.scales[0]).any():  # type: ignore[arg-type]
                    break
            used = shapes if stage else shapes[:, :0]
            family = MapFamily(excerpt.y, excerpt.u, used, stage >= COUPLING, excerpt.rates, stride, self.runs_free)
            fits = [self._fit(family, excerpt, fold_of != fold) for fold in folds]
            tests = [self._fit(family, excerpt, fold_of == fold, SCORED_VALUES) for fold in folds]
            # Under a strong prior, the tests tell whether the log carries so many weights.
            if (not self.priors and fits[0].worth <= family.size) or not all(one.worth for one in fits + tests):
                break
            estimates = [fit.refined(estimate) for fit, estimate in zip(fits, estimates, strict=True)]
            errors = [test.error(estimate) for test, estimate in zip(tests, estimates, strict=True)]
            if not np.isfinite(errors).all():
                break
            estimate = estimates[len(folds) // 2]
            found.append(MapCandidate(family, estimate, excerpt, float(np.mean(errors))))
        return found

    def lifted_models(self, stages: list[MapCandidate], centre: bool) -> PlantModels:
        """The last stage's maps, fitted again to all rows and to resamples.

        Their core is then identified anew, so that feedback does not bias it, unless it is to run free.
        """
        (family, estimate, excerpt, error), linear = stages[-1], self.linear
        fit = self._fit(family, excerpt, excerpt.age >= 0, 2 * FITTED_VALUES)
        estimate, coords = fit.refined(estimate), linear.coords
        members = [family.maps(weights) for weights in (estimate.weights, *fit.resampled(estimate, RESAMPLES))]
        known, v = self._as_fitted(family, estimate, excerpt) if self.runs_free else (None, None)
        if self._stride > 1:
            core = self.identification.for_the_log(stages[-2].estimate.core)
            excerpt = Excerpt.of(linear.pairs, core.dead_times, self._stride)
            excerpt = excerpt.with_rates(core, stages[-2].maps) if family.rates else excerpt
        if centre:
            if v is None:
                v = holding_input(excerpt.lifted(members[0], coords), excerpt.dead_times) - coords.input
            u = members[0].holding_input(v, 0 * coords.state)
            members, excerpt = [maps.about(u) for maps in members], excerpt.about(u)
            coords = replace(coords, input=coords.input + u)
        lifting = Lifting(
            members, float(np.exp(error - stages[0].error)),
            excerpt.dead_times if family.coupled else None,
            min(estimate.core.order, 2 * family.n) if family.rates else 1,
        )  # fmt: skip
        lifted = excerpt.lifted(members[0], coords)
        models = PlantModels(lifted, linear.statistics, linear.order, linear.time_constant, lifting, known)
        models.inputs, models.warnings = linear.inputs, linear.warnings
        return models

    def _as_fitted(self, family: MapFamily, estimate: Estimate, excerpt: Excerpt) -> tuple[StateSpaceEnsemble, Array]:
        """The core that was fitted with the maps, and the v at which it rests at the operating point."""
        core, (y, u) = estimate.core, (excerpt.y.std(0), excerpt.u.std(0))
        w, _, v, _ = family.signals(estimate.weights[None])
        unit, own = np.hstack([w[0], v[0]]), np.hstack(excerpt.signals(family.maps(estimate.weights))) / np.r_[y, u]
        w, v = np.split(estimate.offsets + (own - unit).mean(0), [family.n])
        steady = np.block([[core.A - np.eye(core.order), core.B], [core.C, np.zeros((family.n, family.m))]])
        more = np.linalg.lstsq(steady, np.r_[np.zeros(core.order), -w])[0][core.order :]
        return StateSpaceEnsemble.of([self.identification.for_the_log(core)], y, u), u * (v + more)

    @property
    def _stride(self) -> int:
        return self.identification.stride

    def _fit(self, family: MapFamily, excerpt: Excerpt, rows: Given, values: int = FITTED_VALUES) -> MapFit:
        values //= 4 if self.priors else 1  # a short log's windows overlap anyway
        return MapFit(
            family, excerpt.age, rows, self.identification.windows.past, self.horizons, values, self.runs_free
        )


def models_of(model: Model, pairs: Pairs, statistics: Statistics) -> PlantModels:
    """Its cores, on the log as its maps lift it."""
    assert model.cores is not None
    core, cores, lifting = model.cores.models()[0], model.cores, None
    if isinstance(cores, HammersteinWiener):
        members = [cores.maps.converted(itemgetter(index)) for index in range(cores.members)]
        excerpt, maps = Excerpt.of(pairs, core.dead_times), members[0]
        if maps.reads_rates:  # first without their own small part in v
            unit = model.cores.models(excerpt.y.std(0), excerpt.u.std(0))[0]
            excerpt = replace(excerpt, rates=0 * excerpt.y).with_rates(unit, maps)
        pairs, lifting = excerpt.lifted(maps, pairs.coords), Lifting(members, model.info.get("maps_error") or 1.0)
    return PlantModels(pairs, statistics, core.order, math.inf, lifting, model.cores)
