"""What the dictionary sees of the plant: its measured state, or an observer's estimate of it.

The two classes give the LMIs and the triggers the same interface. Only the estimate has a filter, models and events.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import expm

from koetc_learn._support.aliases import Array, Given, Named
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.prepared import PreparedLog
from koetc_learn.data.regression import rms, spectral_radius
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.identify.candidates import LEAST_SENSOR_NOISE
from koetc_learn.identify.events import PUSH, Events, Levels, usual_events
from koetc_learn.identify.kalman import design_observer, estimates, outputs_first, predicted_model
from koetc_learn.identify.observer_choice import Aim, LinearLoop, ObserverChoice
from koetc_learn.identify.plant_models import PlantModels
from koetc_learn.identify.surrogate import surrogate
from koetc_learn.loop.estimator import DelayWindow, Estimator, Observer
from koetc_learn.models.edmd import linear_fit
from koetc_learn.models.state_space import StateSpaceEnsemble, powers
from koetc_learn.models.surrogate import MEMBERS, NeuralEnsemble, Validity

MEMBER_GAINS = (1.0, 1.15, 1 / 1.15)  # the surrogate's members stand for other points of a nonlinear plant too
LEVEL_ROWS = 1000  # of the log, that can serve as set-points

IGNORED_WEIGHT = 0.1  # that is left to a direction which the gain ignores


@dataclass(frozen=True, eq=False)
class MeasuredState:
    """The estimation of a plant whose columns are its state: there is nothing to estimate.

    `pairs`, `samples`, `statistics` and `weight` are about what the dictionary sees, and `logged` is the log itself.
    """

    log: PreparedLog
    output_weight: Array  # the user's Q
    delay: int  # the link's

    has_units: ClassVar[bool] = True  # whether what the dictionary sees is in the user's units
    filter_settings: ClassVar[int] = 0  # how many factors `retuned` takes

    @property
    def state_is_measured(self) -> bool:
        return True

    @property
    def logged(self) -> Pairs:
        return self.log.instrumented if self.state_is_measured else self.log.pairs

    @property
    def pairs(self) -> Pairs:
        return self.logged

    @cached_property
    def samples(self) -> Samples:
        return self.pairs.sample(SAMPLE_LIMIT)

    @property
    def statistics(self) -> Statistics:
        return self.log.statistics

    @property
    def weight(self) -> Array:
        return self.output_weight

    @property
    def estimator(self) -> Estimator:
        return DelayWindow(self.log.coords, self.delay)

    @property
    def dead_time(self) -> int:
        return self.delay

    @property
    def noise(self) -> Array:
        """Of each output."""
        return self.log.statistics.noise

    @property
    def clean(self) -> bool:
        return not self.noise.any()

    @property
    def spread(self) -> tuple[Array, Array]:
        """Of each output and each input in the log."""
        return self.samples.now[:, : self.log.coords.n].std(0), self.samples.input.std(0)

    @property
    def events(self) -> Events:
        return Events(PUSH * self.spread[0], np.zeros(0), 0 * self.spread[1])

    @property
    def growth(self) -> float:
        """The largest modulus among the plant's modes."""
        return spectral_radius(linear_fit(self.log.samples, self.statistics)[0])

    @property
    def usual_deadband_share(self) -> float:
        """Over the log; see `Observer.lifted`."""
        share = self.estimator.lifted(y := self.outputs, y[:, list(self.estimator.tracked)])[2]
        return 1.0 if share is None else float(share.mean())

    @property
    def outputs(self) -> Array:
        """A few from all over the log."""
        return self.logged.sample(LEVEL_ROWS).now[:, : self.log.coords.n]

    def retuned(self, *factors: float) -> Self:
        return self

    def estimators(self, factors: Array) -> Estimator:
        """For a batch of candidates, each with a row of the factors that `retuned` takes."""
        return self.estimator

    def prior(self, anchored: bool) -> LinearisationPrior | None:
        """What `design` ties its fit to."""
        return self.log.prior if anchored else None

    def surrogate(self, **options: Given) -> NeuralEnsemble | StateSpaceEnsemble:
        """What stands in for the plant. The options are those of the function `surrogate`."""
        return surrogate(self.log, **options).network

    def validity(self, model: NeuralEnsemble | StateSpaceEnsemble) -> Validity | None:
        if not isinstance(model, NeuralEnsemble) or self.log.coords.delays or not self.has_units:
            return None
        return Validity.of(model, self.pairs, self.statistics)

    def controller_parts(self) -> Named:
        """Further fields of the `Controller`."""
        return {}

    def identity(self) -> Named:
        """What a checkpoint must share with the run that resumes it."""
        return {"observer": None, "track": None}


@dataclass(frozen=True, eq=False)
class EstimatedState(MeasuredState):
    """The estimation of a problem with `observer` or `track`: the dictionary sees a Kalman filter's estimate."""

    has_units: ClassVar[bool] = False
    filter_settings: ClassVar[int] = 2  # the arguments of `retuned`

    models: PlantModels
    aim: Aim
    choice: ObserverChoice
    limits: Array | None  # as deviations
    basis: Array  # the estimate is the model's state times this
    first_statistics: Statistics | None = None  # which stay when the filter is retuned, since they set the units

    @classmethod
    def of(cls, log: PreparedLog, models: PlantModels, aim: Aim, limits: Array | None) -> "EstimatedState":
        choice, (outputs, inputs) = models.chosen(aim), models.scales
        found = cls(
            log, aim.Q / np.outer(outputs, outputs), aim.delay, models, aim, choice, limits, np.eye(choice.model.order)
        )
        if models.state_is_measured:  # the columns are the state, and keep their meaning
            return replace(found, basis=np.diag(log.coords.spread(outputs, inputs)))
        return replace(found, basis=outputs_first(found.pairs.data.state_rows, choice.model.C * outputs[:, None]))

    def retuned(self, *factors: float) -> Self:
        """With a filter that expects so many times the drift of loads, and so many times the log's disturbances."""
        choice = self.choice._replace(uncertainty=self.choice.uncertainty.scaled(*factors))
        return replace(self, choice=choice, first_statistics=self.statistics)

    def estimators(self, factors: Array) -> Observer:
        return Observer.stacked([self.retuned(*row).estimator for row in factors])

    @property
    def spread(self) -> tuple[Array, Array]:
        return self.models.scales

    @property
    def state_is_measured(self) -> bool:
        return self.models.state_is_measured

    @property
    def growth(self) -> float:
        return spectral_radius(self.choice.model.A)

    def controller_parts(self) -> Named:
        rows, cores = (
            self.logged.data.state_rows,
            None if self.state_is_measured else self.models.surrogate([self.choice.model]),
        )
        return {"observer": self.estimator, "cores": cores, "logged_range": np.array([rows.min(0), rows.max(0)])}

    @property
    def dead_time(self) -> int:
        return max(self.choice.model.dead_times) + self.aim.delay

    @cached_property
    def estimator(self) -> Observer:
        """The one that runs. It looks across the link's delay too, which the log did not have."""
        model, aim = self.choice.model, self.aim
        unit = self._unit_observer
        if aim.delay:
            unit = design_observer(model.later(aim.delay), self.choice.uncertainty, aim.tracked, aim.Q, aim.R)
        return self.models.with_its_maps(unit.in_units(*self.models.scales, self.basis), model, self.basis)

    @cached_property
    def _unit_observer(self) -> Observer:
        return design_observer(self.choice.model, self.choice.uncertainty, self.aim.tracked, self.aim.Q, self.aim.R)

    @cached_property
    def pairs(self) -> Pairs:
        """Of estimates."""
        logged, observer = self.logged.coords, self._unit_observer.in_units(*self.models.scales, self.basis)
        data = Trajectories(*estimates(observer, self.models.pairs.data, logged), input_names=logged.input_names)
        return Pairs(
            data,
            Coordinates(np.zeros(data.n), np.zeros(data.m), 0, data.state_names, data.input_names, logged.sample_time),
        )

    @cached_property
    def statistics(self) -> Statistics:
        """Of the estimates. Their noise is what the linear loop shows at rest."""
        if self.first_statistics is not None:
            return self.first_statistics
        model, samples = self.choice.model, self.samples
        loop = LinearLoop(model, self._unit_observer, self.aim.gain(model))
        estimate = self.basis.T @ loop.estimate
        at_rest = np.sqrt(np.abs(np.diag(estimate @ loop.noise_covariance() @ estimate.T)))
        return Statistics(self.pairs.coords, rms(samples.now), rms(samples.input), at_rest, [])

    def prior(self, anchored: bool = True) -> LinearisationPrior:
        """The observer's own model, which the lifted fit must agree with."""
        (A, B), T = predicted_model(self.choice.model), self.basis.T
        return LinearisationPrior.exact(T @ A @ np.linalg.inv(T), T @ B / self.models.scales[1], self.statistics)

    @property
    def weight(self) -> Array:
        """The same cost, on the estimate."""
        readout = np.linalg.solve(self.basis, self.choice.model.C.T)
        Q = readout @ self.aim.Q @ readout.T
        return (Q + Q.T) / 2

    @property
    def events(self) -> Events:
        limits = self.models.maps.level_limits(self.limits) if self.models.maps else self.limits
        if self.models.maps and self.aim.tracked and limits is not None:
            # Set-points lie all over the range, so it does not matter how near a limit the operating point is.
            limits = np.outer([-0.5, 0.5], limits[1] - limits[0])
        return usual_events(self.estimator, self.models.scales, limits, self.aim.Q, self.aim.R)

    @property
    def noise(self) -> Array:
        """Of each output."""
        if self.state_is_measured:
            return self.models.statistics.noise
        return self.models.scales[0] * np.sqrt(np.diag(self.choice.plausible[0].covariance))

    @cached_property
    def levels(self) -> Levels:
        return Levels.of(self.outputs, self.estimator, self.limits)

    def turned_to_the_gain(self, scaling: Array) -> Array:
        """The core between maps has states that are mostly noise. At unit size they would set the deadband."""
        model = self.choice.model
        seen = responses(self.aim.gain(model), model.A, self.aim.time_constant) @ np.linalg.inv(self.basis @ scaling).T
        return scaling @ expm(turned(seen))

    @property
    def clean(self) -> bool:
        """Whether the log shows no more noise than is assumed of any."""
        return bool((self.noise < 2 * LEAST_SENSOR_NOISE * self.models.scales[0]).all())

    def surrogate(self, **options: Given) -> NeuralEnsemble | StateSpaceEnsemble:
        return super().surrogate(**options) if self.state_is_measured else self.plausible()

    def plausible(self) -> StateSpaceEnsemble:
        # A model that the loop cannot hold at all has had its warning, and would teach training nothing.
        held = [
            model for model, cost in zip(self.choice.plausible, self.choice.excess, strict=True) if np.isfinite(cost)
        ]
        # Maps have taken over that share of what the errors in gain stand for.
        left = self.models.lifting.error if self.models.lifting else 1
        members = zip(held * MEMBERS, MEMBER_GAINS, strict=False)
        return self.models.surrogate([replace(model, B=model.B * gain**left) for model, gain in members])

    def record(self) -> Named:
        """What `controller.info["observer"]` holds."""
        return {
            "order": None if self.state_is_measured else self.choice.model.order,
            "dead_times": list(self.choice.model.dead_times),
            "decay_rate": self.estimator.decay_rate,
            "orders_fitted": [fit.model.order for fit in self.models.fits],
            "plausible_orders": sorted({model.order for model in self.choice.plausible}),
            "events": self.events._asdict(),
            "maps": self.models.maps.formula if self.models.maps else None,
            "maps_error": self.models.lifting.error if self.models.lifting else None,
            "tour": (self.levels.tour() + self.logged.coords.state)[:, list(self.aim.tracked)]
            if self.aim.tracked
            else None,
        }

    def identity(self) -> Named:
        record = self.record()
        return {"observer": [record["order"], record["dead_times"]], "track": list(self.estimator.tracked)}

    def describe(self) -> str:
        rate = f"Its own error decays at alpha={self.estimator.decay_rate:.6g}."
        if self.state_is_measured:
            return f"A Kalman filter on the measured state estimates the loads. {rate}"
        names, model, fits = self.logged.coords.input_names, self.choice.model, self.models.fits
        late = ", ".join(f"{d} samples on {name!r}" for name, d in zip(names, model.dead_times, strict=True) if d)
        text = f"The observer has order {model.order} and " + (f"a dead time of {late}" if late else "no dead time")
        if self.models.order == "auto":
            text += (
                f": of orders {fits[0].model.order} to {fits[-1].model.order}, the lowest that controls "
                f"{len(self.choice.plausible)} plausible models about as well as any"
            )
        return f"{text}. {rate}"


def responses(K: Array, A: Array, time_constant: float) -> Array:
    """(steps, m, p): what K makes of an error as the model carries it on, for half a time constant."""
    return K @ powers(A, int(time_constant / 2) + 2)


def turned(responses: Array, ignored: float = IGNORED_WEIGHT) -> Array:
    """log W, without trace, for `W'W` like the sum of squares of `responses` (steps, m, p)."""
    values, vectors = np.linalg.eigh((responses.mT @ responses).sum(0))
    logarithm = np.log((1 - ignored**2) * np.maximum(values / values[-1], 0) + ignored**2) / 2
    return (vectors * (logarithm - logarithm.mean())) @ vectors.T
