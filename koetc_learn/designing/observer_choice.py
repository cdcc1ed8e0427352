"""Choosing a model and its filter by how they control.

The best predictor need not be the best model for control: a slow mode that a zero nearly cancels predicts a little
better, and then asks for a huge gain. So each candidate's loop is tried on every model that the data leave plausible.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.designing.linear_loop import Aim, LinearLoop
from koetc_learn.identification.kalman_filter import Uncertainty, design_observer
from koetc_learn.identification.prediction_error import Fit
from koetc_learn.identification.state_space import InnovationsModel

PLAUSIBLE = 0.1  # a model is plausible if its prediction error is within about this share of the best
# One with over twice the best error must control so much better, in the log of its cost, to be chosen. It can: what
# it misses may lie far from the loop's own frequencies.
POOR_PREDICTOR, CLEARLY_BETTER = 0.7, 0.7
FAR_BETTER = 1.6  # the same with maps, for any that is not plausible: they are there to predict well
MOST_PLAUSIBLE = 3
GAIN_ERROR = 1.25  # a linear model is taken to be off by this factor somewhere in the range that the loop visits
GOOD_ENOUGH = 0.15  # a lower order is preferred if its cost is within this share of the least
SLOWER_FILTER = 0.05  # and a slower filter, which passes on less noise and so causes fewer messages
FAR_SLOWER, KEEPS_UP = 10.0, 2.0  # the observer's time constant over the loop's
FAILURE = 100.0  # an unstable loop counts as this many times the cost of the best on the same model
LEVELS = np.logspace(-5, 0, 16)  # of each uncertainty that the filter is tried with


class Trial(NamedTuple):
    model: InnovationsModel
    uncertainty: Uncertainty
    costs: Array  # on each plausible model, then on the first of them with more and with less gain


class Choice(NamedTuple):
    model: InnovationsModel
    uncertainty: Uncertainty
    plausible: list[InnovationsModel]
    excess: Array  # the cost on each plausible model, relative to the best loop on it; infinite if unstable


def plausible_models(fits: list[Fit]) -> list[InnovationsModel]:
    """Lowest order first."""
    best = min(fit.loss for fit in fits)
    return [fit.model for fit in fits if fit.loss <= best + PLAUSIBLE][:MOST_PLAUSIBLE]


def choose(
    fits: list[Fit], resampled: list[InnovationsModel], aim: Aim, order: int | None, mapped: bool = False
) -> Choice | None:
    """The lowest order that controls about as well as any, or the given one. None if no gain meets the rate."""
    plausible = plausible_models(fits)
    limit, handicap = (PLAUSIBLE, FAR_BETTER) if mapped else (POOR_PREDICTOR, CLEARLY_BETTER)
    poor = [fit.model for fit in fits if fit.loss > min(fit.loss for fit in fits) + limit]
    tried = [fit.model for fit in fits if fit.model.order == order or fit.model.order <= plausible[-1].order]
    plausible += resampled
    plants = plausible + [replace(plausible[0], B=plausible[0].B * GAIN_ERROR**sign) for sign in (1, -1)]
    trials = [trial for model in tried if (trial := _tuned(model, plants, aim))]
    wanted = [index for index, trial in enumerate(trials) if order in (None, trial.model.order)]
    if not wanted:
        return None
    costs = np.array([trial.costs for trial in trials])
    # A model that only its own loop can stabilise has fitted an unstable mode to the noise.
    held = np.isfinite(costs[:, : len(plausible)])
    own = np.array([[trial.model is plant for plant in plausible] for trial in trials])
    simplest = np.array([plant.order == plausible[0].order for plant in plausible])
    real = (held & ~own).any(0) | simplest | (_largest_poles(plausible) < 1)
    scores = _scores(costs[:, np.r_[real, True, True]]) + [handicap * (trial.model in poor) for trial in trials]
    index = next(index for index in wanted if scores[index] <= scores[wanted].min() + GOOD_ENOUGH)
    excess = _excess(costs)[index, : len(plausible)]
    kept = [plant for plant, is_real in zip(plausible, real, strict=True) if is_real]
    return Choice(trials[index].model, trials[index].uncertainty, kept, excess[real])


def _largest_poles(models: list[InnovationsModel]) -> Array:
    return np.array([np.abs(np.linalg.eigvals(model.A)).max() for model in models])


def _tuned(model: InnovationsModel, plants: list[InnovationsModel], aim: Aim) -> Trial | None:
    """Set one uncertainty after the other to the least level that does about as well as any."""
    late, plants = model.later(aim.delay), [plant.later(aim.delay) for plant in plants]
    length = max(max(one.dead_times) for one in (late, *plants))
    try:
        K = aim.gain(model)
    except (np.linalg.LinAlgError, ValueError):
        return None

    def costs(uncertainty: Uncertainty) -> Array:
        with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            observer = design_observer(late, uncertainty, aim.tracked, aim.Q, aim.R, length)
            return np.array([LinearLoop(plant, observer, K).cost(aim) for plant in plants])
        return np.full(len(plants), np.inf)

    def slowness(uncertainty: Uncertainty) -> float:
        with suppress(np.linalg.LinAlgError, ValueError):
            return aim.slowness(design_observer(model, uncertainty, aim.tracked, aim.Q, aim.R))
        return np.inf

    biased = len(model.C) > model.B.shape[1]
    varied = ["load_drift", *["bias_drift", "load_drift"] * biased] if aim.tracked else ["input_noise"]
    trial = Trial(model, Uncertainty(bias_drift=LEVELS[0]), np.zeros(0))
    for name in varied:
        options = [trial.uncertainty._replace(**{name: level}) for level in LEVELS]
        table = np.array([costs(option) for option in options])
        scores = _scores(table)
        fair = np.flatnonzero(scores <= scores.min() + SLOWER_FILTER)
        index = int(fair[0])
        # Beside a large step, a stiff loop hardly feels a load. The cost then says nothing about its estimate.
        if name == "load_drift" and slowness(options[index]) > FAR_SLOWER:
            index = next((int(one) for one in fair if slowness(options[one]) < KEEPS_UP), index)
        trial = Trial(model, options[index], table[index])
    return trial


def _excess(costs: Array) -> Array:
    """Costs (loops, plants) relative to the least on each plant."""
    return costs / np.minimum(costs.min(0), 1e300)


def _scores(costs: Array) -> Array:
    return np.log(np.minimum(_excess(costs), FAILURE)).mean(1)
