"""Choosing a model and its filter by how they control.

The best predictor need not be the best model for control: a slow mode that a zero nearly cancels predicts a little
better, and then asks for a huge gain. So each candidate's loop is tried on every model that the data leave plausible.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from koetc_learn._support.aliases import Array
from koetc_learn.data.regression import spectral_radius
from koetc_learn.errors import KoetcError
from koetc_learn.identify.events import BIAS, EVENT_SPACING, LOAD, PUSH, STEP
from koetc_learn.identify.kalman import Uncertainty, design_observer, offsets, predicted_model
from koetc_learn.identify.prediction_error import Fit
from koetc_learn.lmi.gains import lqr
from koetc_learn.loop.estimator import Observer
from koetc_learn.loop.feedback import time_constant
from koetc_learn.models.state_space import InnovationsModel, with_past_inputs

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

# An error just before the next event weighs so much more than one at the start, or a slow tail would pass unnoticed.
LATE_WEIGHT = 50.0
FOREVER = 2**22  # steps after which a stable loop has surely come to rest


@dataclass(frozen=True, eq=False)
class Aim:
    """What the loop is for, in the models' units."""

    alpha: float
    Q: Array
    R: Array
    tracked: tuple[int, ...]
    delay: int = 0  # of the link, which adds to every dead time

    @property
    def time_constant(self) -> float:
        """In samples."""
        return time_constant(self.alpha)

    def slowness(self, observer: Observer) -> float:
        """Its time constant over the loop's."""
        return math.log(min(self.alpha, 1 - 1e-12)) / math.log(min(max(observer.decay_rate, 1e-300), 1 - 1e-15))

    def gain(self, model: InnovationsModel) -> Array:
        """Discounted LQR on the estimate."""
        Q = model.C.T @ self.Q @ model.C + 1e-10 * np.trace(self.R) * np.eye(model.order)
        return lqr(*predicted_model(model), Q, self.R, self.alpha)


class LinearLoop:
    """The state is `[plant; observer's memory]`. The plant reads its delayed inputs from that memory."""

    def __init__(self, plant: InnovationsModel, observer: Observer, K: Array) -> None:
        (order, m), n, size = plant.B.shape, len(plant.C), observer.size
        self.plant, self.observer = plant, observer
        # Each signal is a map from [plant; memory; noise and bias; set-point; load].
        x, memory, self._noise, self._setpoint, self._load = np.vsplit(
            np.eye(order + size + n + len(observer.tracked) + m), np.cumsum([order, size, n, len(observer.tracked)])
        )
        self.y = plant.C @ x
        self.estimate, holding = np.vsplit(
            observer.readout.T @ np.vstack([memory, self.y + self._noise, self._setpoint]), [observer.order]
        )
        self.u = holding + K @ self.estimate
        past_inputs = memory[observer.transition.shape[1] :]
        A, B = with_past_inputs(plant.A, plant.B, plant.dead_times, len(past_inputs) // m)
        moved = A[:order] @ np.vstack([x, past_inputs]) + B[:order] @ self.u + plant.B @ self._load
        step = np.vstack([moved, observer.advance(memory.T, (self.y + self._noise).T, self.u.T).T])
        self.F, self._driven = step[:, : order + size], step

    def cost(self, aim: Aim) -> float:
        """Of a push, a set-point step, a load and a sensor's bias, and of the noise. Infinite if it is unstable."""
        states = len(self.F)
        if not self.stable():
            return math.inf
        stage = self.y.T @ aim.Q @ self.y + self.u.T @ aim.R @ self.u
        doublings = max(round(math.log2(EVENT_SPACING * aim.time_constant + max(self.plant.dead_times))), 1)
        weighted = _summed(self.F * LATE_WEIGHT ** (0.5**doublings / 2), stage[:states, :states], doublings)
        starts = self._events()
        return float(np.sum(starts * (weighted @ starts)) + 2**doublings * np.sum(stage * self.noise_covariance()))

    def stable(self) -> bool:
        F = self.F
        for _ in range(FOREVER.bit_length()):
            F = F @ F
            if not 1e-6 < np.abs(F).max() < 1e30:
                break
        return bool(np.abs(F).max() <= 1e-6)

    def noise_covariance(self) -> Array:
        """Of all that the signals are maps from, in the steady state."""
        states, v = len(self.F), self._noise.T
        entry = self._driven @ v
        entry[: self.plant.order] += self.plant.L
        covariance = v @ self.plant.covariance @ v.T
        covariance[:states, :states] = _summed(self.F.T, entry @ self.plant.covariance @ entry.T, FOREVER.bit_length())
        return covariance

    def _events(self) -> Array:
        """One column for each event: where it starts, less where it comes to rest."""
        pushes = PUSH * np.vstack([self.plant.nearest_rest(), self.observer.start.T])
        if not self.observer.tracked:
            # Without loads, a push that the observer did not start from is what makes it heed its measurements.
            return np.hstack([pushes, pushes * (np.arange(len(pushes)) < self.plant.order)[:, None]])
        constants = np.hstack(
            [STEP * self._setpoint.T, LOAD * self._load.T, BIAS * self._noise.T @ offsets(self.plant)[1]]
        )
        return np.hstack([pushes, -np.linalg.solve(np.eye(len(self.F)) - self.F, self._driven @ constants)])


class FilterTrial(NamedTuple):
    model: InnovationsModel
    uncertainty: Uncertainty
    costs: Array  # on each plausible model, then on the first of them with more and with less gain


class ObserverChoice(NamedTuple):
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
) -> ObserverChoice | None:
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
    real = (held & ~own).any(0) | simplest | [spectral_radius(plant.A) < 1 for plant in plausible]
    scores = _scores(costs[:, np.r_[real, True, True]]) + [handicap * (trial.model in poor) for trial in trials]
    index = next(index for index in wanted if scores[index] <= scores[wanted].min() + GOOD_ENOUGH)
    excess = _excess(costs)[index, : len(plausible)]
    kept = [plant for plant, is_real in zip(plausible, real, strict=True) if is_real]
    return ObserverChoice(trials[index].model, trials[index].uncertainty, kept, excess[real])


def _tuned(model: InnovationsModel, plants: list[InnovationsModel], aim: Aim) -> FilterTrial | None:
    """Set one uncertainty after the other to the least level that does about as well as any."""
    late, plants = model.later(aim.delay), [plant.later(aim.delay) for plant in plants]
    length = max(max(one.dead_times) for one in (late, *plants))
    try:
        K = aim.gain(model)
    except (KoetcError, torch.linalg.LinAlgError):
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
    trial = FilterTrial(model, Uncertainty(bias_drift=LEVELS[0]), np.zeros(0))
    for name in varied:
        options = [trial.uncertainty._replace(**{name: level}) for level in LEVELS]
        table = np.array([costs(option) for option in options])
        scores = _scores(table)
        fair = np.flatnonzero(scores <= scores.min() + SLOWER_FILTER)
        index = int(fair[0])
        # Beside a large step, a stiff loop hardly feels a load. The cost then says nothing about its estimate.
        if name == "load_drift" and slowness(options[index]) > FAR_SLOWER:
            index = next((int(one) for one in fair if slowness(options[one]) < KEEPS_UP), index)
        trial = FilterTrial(model, options[index], table[index])
    return trial


def _excess(costs: Array) -> Array:
    """Costs (loops, plants) relative to the least on each plant."""
    return costs / np.minimum(costs.min(0), 1e300)


def _scores(costs: Array) -> Array:
    return np.log(np.minimum(_excess(costs), FAILURE)).mean(1)


def _summed(F: Array, Q: Array, doublings: int) -> Array:
    """The sum of `F'^k Q F^k` over 2^doublings steps."""
    for _ in range(doublings):
        Q, F = Q + F.T @ Q @ F, F @ F
        if np.abs(F).max() < 1e-8:
            break
    return Q
