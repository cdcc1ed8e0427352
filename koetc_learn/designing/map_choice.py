"""Which maps a log backs: the simplest that predict held-out data about as well as any, or none."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.pairs import BLOCKS, HELD_OUT_EVERY, Pairs
from koetc_learn.data.regression import rms
from koetc_learn.designing.observer_choice import plausible_models
from koetc_learn.designing.plant_models import RESAMPLES, Lifting, PlantModels, holding_input
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.shapes import shapes_of
from koetc_learn.errors import DataError
from koetc_learn.identification.lifted_log import Excerpt
from koetc_learn.identification.map_family import KNOTS, MapFamily
from koetc_learn.identification.map_fit import FITTED_VALUES, SCORED_VALUES, Estimate, MapFit
from koetc_learn.identification.maps import Maps

WORTH_IT = 0.15  # in the log of the held-out error: what richer maps must gain over simpler ones
LEAST_RATE = 1e-6  # of an output's spread. A model of first order has no rates at all


class Candidate(NamedTuple):
    family: MapFamily
    estimate: Estimate
    excerpt: Excerpt
    error: float  # the log of the held-out error

    @property
    def maps(self) -> Maps:
        return self.family.maps(self.estimate.weights)


def with_maps(
    linear: PlantModels, dictionary: Dictionary, centre: bool, coupled: bool
) -> tuple[PlantModels, list[str]]:
    """The models of the lifted log, or the linear ones, and a note that says which and why.

    Args:
        centre: whether to estimate the input that holds the operating point.
        coupled: whether the inputs' effect may depend on the outputs.
    """
    shapes, source = shapes_of(dictionary, KNOTS), f"maps from the {type(dictionary).__name__} dictionary"
    if shapes.shape[1] == 1:
        return linear, []
    search, linear.maps_were_tried = MapSearch(linear), True
    if len(found := search.candidates(shapes, coupled)) < 2:
        return linear, [f"The model is linear: the log is too short to fit {source}."]
    errors = np.array([one.error - found[0].error for one in found])
    if errors.min() > -WORTH_IT:
        return linear, [
            f"The model is linear: {source} leave {np.exp(errors[1:].min()):.0%} of its error on held-out data, and "
            f"are used below {np.exp(-WORTH_IT):.0%}."
        ]
    index = int(np.argmax(errors <= min(errors.min() + WORTH_IT, -WORTH_IT)))
    with suppress(DataError):
        models = search.lifted_models(found[: index + 1], centre)
        return models, [
            f"The model is nonlinear: {source} leave {np.exp(errors[index]):.0%} of a linear model's error on "
            f"held-out data. They are {found[index].maps.formula}."
        ]
    return linear, [f"The model is linear: no core of the order asked for fits between the {source}."]


class MapSearch:
    """At the rate, and over the horizons, at which the linear models were fitted."""

    def __init__(self, linear: PlantModels) -> None:
        assert linear.identification is not None
        self.linear, self.identification = linear, linear.identification
        self.horizons = self.identification.criterion.horizons + 1

    def candidates(self, shapes: Array, coupled: bool) -> list[Candidate]:
        """Without maps; with φ and h; with g and f too; with the rates. Each starts from the one before it."""
        (n, m), plausible, stride = map(len, self.linear.scales), plausible_models(self.linear.fits), self._stride
        order = next((model.order for model in plausible if model.order >= 2 * n), plausible[-1].order)
        estimate = Estimate(self.identification.as_fitted[order], np.zeros(n + m), np.zeros(0))
        thinned = Pairs(self.identification.pairs.data, self.linear.coords)
        excerpt = Excerpt.of(thinned, estimate.core.dead_times)
        blocks = np.clip(len(excerpt.y) // (2 * self.horizons[-1]), HELD_OUT_EVERY, BLOCKS)
        held_out = np.arange(len(excerpt.y)) * blocks // len(excerpt.y) % HELD_OUT_EVERY == HELD_OUT_EVERY // 2
        found: list[Candidate] = []
        for stage in range(4 if coupled else 2):
            if stage == 3:
                excerpt = excerpt.with_rates(estimate.core, found[-1].maps, stride)
                if (rms(excerpt.rates) < LEAST_RATE * self.linear.scales[0]).any():  # type: ignore[arg-type]
                    break
            family = MapFamily(
                excerpt.y, excerpt.u, shapes if stage else shapes[:, :0], stage > 1, excerpt.rates, stride
            )
            fit, test = self._fit(family, excerpt, ~held_out), self._fit(family, excerpt, held_out, SCORED_VALUES)
            if fit.worth <= family.size or not test.worth:
                break
            estimate = fit.refined(estimate)
            if not np.isfinite(error := test.error(estimate)):
                break
            found.append(Candidate(family, estimate, excerpt, error))
        return found

    def lifted_models(self, stages: list[Candidate], centre: bool) -> PlantModels:
        """The last stage's maps are fitted again to all rows, and to resamples. Their core is then identified anew."""
        (family, estimate, excerpt, error), linear = stages[-1], self.linear
        fit = self._fit(family, excerpt, excerpt.age >= 0, 2 * FITTED_VALUES)
        estimate, coords = fit.refined(estimate), linear.coords
        members = [family.maps(weights) for weights in (estimate.weights, *fit.resampled(estimate, RESAMPLES))]
        if self._stride > 1:
            core = self.identification.for_the_log(stages[-2].estimate.core)
            excerpt = Excerpt.of(linear.pairs, core.dead_times, self._stride)
            excerpt = excerpt.with_rates(core, stages[-2].maps) if family.rates else excerpt
        if centre:
            v = holding_input(excerpt.lifted(members[0], coords), excerpt.dead_times) - coords.input
            u = members[0].holding_input(v, 0 * coords.state)
            members, excerpt = [maps.about(u) for maps in members], excerpt.about(u)
            coords = replace(coords, input=coords.input + u)
        lifting = Lifting(
            members, linear, float(np.exp(error - stages[0].error)),
            excerpt.dead_times if family.coupled else None, estimate.core.order if family.rates else 1,
        )  # fmt: skip
        lifted = excerpt.lifted(members[0], coords)
        return PlantModels(lifted, linear.statistics, linear.order, linear.time_constant, lifting)

    @property
    def _stride(self) -> int:
        return self.identification.stride

    def _fit(self, family: MapFamily, excerpt: Excerpt, rows: Any, values: int = FITTED_VALUES) -> MapFit:
        return MapFit(family, excerpt.age, rows, self.identification.windows.past, self.horizons, values)
