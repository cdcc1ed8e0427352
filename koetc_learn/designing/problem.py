"""The checked arguments and prepared data that `design` and `train` share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn._support.devices import CPU
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.damage import check_columns_vary, damage_warnings, refusing_degenerate_logs
from koetc_learn.data.diagnostics import (
    coverage_warnings,
    equilibrium_warnings,
    examine_inputs,
    input_warnings,
    range_warnings,
)
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.operating_point import centred, make_coordinates
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics, instrumented
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.options import Options, adopted, checked_limits, checked_rates, given_rate, tracked_outputs
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift, checked_dictionary
from koetc_learn.errors import warn
from koetc_learn.identify.estimation import EstimatedState, MeasuredState
from koetc_learn.identify.map_choice import models_of, with_maps
from koetc_learn.identify.observer_choice import Aim
from koetc_learn.identify.plant_models import PlantModels, observer_order
from koetc_learn.identify.rates import LinearModel
from koetc_learn.identify.surrogate import SURROGATE_SAMPLES, fit_surrogate
from koetc_learn.lmi.certificate import LYAPUNOV_SHARE, Certificate
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.holds import Hold
from koetc_learn.loop.link import Link
from koetc_learn.loop.triggers import Trigger
from koetc_learn.models.edmd import check_sample_count, linear_fit
from koetc_learn.models.model import Model
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import Surrogate
from koetc_learn.models.validity import Validity

# The error compares two noisy samples (sqrt 2), and should rarely exceed the deadband by noise alone.
DEADBAND_PER_NOISE = 1.5 * math.sqrt(2)
# Of the lifted log's size. A clean loop then rests within about a ten-thousandth of it, long after it has settled.
FAINT_DEADBAND = 1e-5

# A blind link's heartbeat: so many of the loop's time constants, and so many of an unstable mode's. A hold that runs
# the model is wrong only by what it has not been told, and can wait longer.
HEARTBEAT, UNSTABLE_HEARTBEAT = 0.4, {False: 0.25, True: 1.0}


@dataclass(frozen=True, eq=False)
class Problem:
    pairs: Pairs
    samples: Samples  # a bounded sample of the pairs
    statistics: Statistics
    alpha: float
    Q: Array
    R: Array
    hold: Hold
    trigger: Trigger
    deadband: float | None
    heartbeat: int | None
    input_limits: Array | None
    backend: str
    device: torch.device
    notes: list[str]  # choices made for the user
    warnings: list[str]
    estimation: EstimatedState | None = None  # with it, the fields above are about the observer's estimate
    link: Link = Link()  # noqa: RUF009
    input_rates: Array | None = None  # in a second
    free_heartbeat: bool = False  # whether it was chosen for the link, so that training may change it
    comes_to_rest: bool = False  # whether a clean log gets a deadband too

    @classmethod
    @refusing_degenerate_logs()
    def of(cls, data: Trajectories, given: Options, dictionary: Dictionary | Model | None = None) -> "Problem":
        """With an observer, a dictionary gives the maps of a nonlinear model, and a fitted model all of it."""
        given = adopted(given, dictionary, data) if isinstance(dictionary, Model) else given
        data = centred(data, given.operating_point)
        check_columns_vary(data)
        warn(damaged := damage_warnings(data))
        coords, estimated = make_coordinates(data, given.operating_point, given.delays)
        alpha = given_rate(given.alpha, given.time_constant, given.settling_time, coords.sample_time or 1.0)
        order, tracked = observer_order(given.observer, coords), tracked_outputs(given.track, coords)
        pairs = Pairs(data, coords)
        check_sample_count(len(pairs), coords.size, coords.m)
        samples = pairs.sample(SAMPLE_LIMIT)
        statistics = Statistics.of(samples, coords)
        Q = statistics.state_scale**-2 if given.Q is None else given.Q
        Q = checks.weight_matrix("Q", Q, coords.n, definite=False)
        outside = range_warnings(samples, coords)
        doubts = outside or coverage_warnings(pairs)
        if order is None:
            doubts = input_warnings(examine_inputs(pairs)) + doubts
            doubts += [] if outside or tracked else equilibrium_warnings(samples, coords)
            pairs = instrumented(pairs, statistics)
        warn(doubts)

        slowness = math.inf if alpha is None else time_constant(alpha)
        notes: list[str] = []
        if isinstance(dictionary, Model) and order:
            models, notes = models_of(dictionary, pairs, statistics), ["The model was fitted before the design."]
        else:
            models = PlantModels(pairs, statistics, order, slowness) if order or tracked else None  # type: ignore[assignment]
        if order and dictionary is not None and not isinstance(dictionary, Model):
            dictionary = checked_dictionary(dictionary, coords)
            models, notes = with_maps(models, dictionary, estimated, _may_couple(given, coords))
        if models is not None and order and estimated:
            pairs = Pairs(
                data, coords := models.coords if models.maps else replace(coords, input=models.holding_input())
            )
        elif models is not None and not tracked:
            models.check_equilibrium()
        limits = checked_limits(given.input_limits, coords)
        R = _usable_inputs(statistics, limits) ** -2 if given.R is None else given.R
        R = checks.weight_matrix("R", R, coords.m, definite=True)

        if estimated:
            held_by = ", ".join(f"{name} = {u:.4g}" for name, u in zip(coords.input_names, coords.input, strict=True))
            notes.append(f"Estimated the input that holds the operating state: {held_by}.")
        if alpha is None:
            alpha = (models or LinearModel(pairs.sample(SAMPLE_LIMIT), statistics)).natural_alpha()
            notes.append(f"No rate was given, so alpha={alpha:.6g} was chosen from the data.")
            warn(notes[-1:])
        deadband = None if isinstance(given.deadband, str) else given.deadband
        problem = cls(
            pairs, samples, statistics, alpha, Q, R, given.hold, given.trigger, deadband, given.heartbeat, limits,
            given.backend, given.device, notes, [*data.notes, *damaged, *doubts], link=given.link,
            input_rates=checked_rates(given.input_rates, coords), comes_to_rest=given.deadband == "auto",
        )  # fmt: skip
        return (problem if models is None else problem._on_estimates(models, tracked))._over_the_link()

    def _over_the_link(self) -> "Problem":
        if not self.link.loss:
            return self
        A = self.estimation.choice.model.A if self.estimation else linear_fit(self.samples, self.statistics)[0]
        warn(doubts := link_warnings(self.link, growth := float(np.abs(np.linalg.eigvals(A)).max())))
        free = self.link.blind and self.heartbeat is None and self.trigger.sees_the_error
        heartbeat = usual_heartbeat(self.alpha, growth, self.hold) if free else self.heartbeat
        return replace(self, heartbeat=heartbeat, free_heartbeat=free, warnings=self.warnings + doubts)

    def _on_estimates(self, models: PlantModels, tracked: tuple[int, ...]) -> "Problem":
        outputs, inputs = models.scales
        Q, R = self.Q * np.outer(outputs, outputs), self.R * np.outer(inputs, inputs)
        aim = Aim(self.alpha, Q, R, tracked, self.link.delay)
        limits = None if self.input_limits is None else self.input_limits - self.coords.input
        found = EstimatedState.of(self.pairs, models, aim, limits)
        warn(models.warnings)
        problem = replace(
            self, statistics=found.statistics, Q=found.estimate_weight, warnings=self.warnings + models.warnings
        )
        return problem.with_estimation(found)

    def with_estimation(self, found: EstimatedState) -> "Problem":
        return replace(self, pairs=found.pairs, samples=found.samples, estimation=found)

    def retuned(self, factors: Array) -> "Problem":
        """With one of `sensing.estimators`."""
        return self if self.estimation is None else self.with_estimation(self.estimation.retuned(*factors))

    @property
    def sensing(self) -> EstimatedState | MeasuredState:
        """How the dictionary gets to see the plant."""
        return self.estimation or MeasuredState(self.pairs, self.statistics, self.samples, self.Q, self.link.delay)

    @property
    def logged(self) -> Pairs:
        """The user's own columns."""
        return self.sensing.logged

    @property
    def coords(self) -> Coordinates:
        return self.pairs.coords

    @property
    def step_rates(self) -> Array | None:
        return None if self.input_rates is None else self.input_rates * (self.coords.sample_time or 1)

    @property
    def state_is_measured(self) -> bool:
        return self.estimation is None or self.estimation.models.state_is_measured

    def surrogate(self, steps: int, *, anchored: bool = False, **more: Any) -> Surrogate | StateSpaceEnsemble:
        """What stands in for the plant. `steps` and `more` are those of `fit_surrogate`."""
        if self.estimation is not None and not self.state_is_measured:
            return self.estimation.surrogate()
        (training, held_out), statistics = self.logged.split(), self.sensing.logged_statistics
        samples = training.sample(SURROGATE_SAMPLES)
        anchors = LinearisationPrior.of(samples, statistics) if anchored else None
        return fit_surrogate(samples, held_out, statistics, steps=steps, anchors=anchors, **more).to(CPU).double()

    def validity(self, surrogate: Surrogate | StateSpaceEnsemble) -> Validity | None:
        if self.estimation is not None or self.coords.delays or not isinstance(surrogate, Surrogate):
            return None
        return Validity.of(surrogate, self.pairs, self.statistics)

    @cached_property
    def anchors(self) -> LinearisationPrior | None:
        """What `design` ties its fit to. No held-out sample plays a part in a linearisation."""
        if self.estimation is not None:
            return self.estimation.anchors
        if not (self.hold.anchored or self.trigger.anchored):
            return None
        return LinearisationPrior.of(self.pairs.split()[0].sample(SURROGATE_SAMPLES), self.statistics)

    @property
    def usable_share(self) -> float:
        """Of γ*. At γ* itself the Riccati equation for S is singular, and has no derivative."""
        return LYAPUNOV_SHARE if self.trigger.uses_lyapunov else 1.0

    def deadband_for(self, lift: Lift) -> float:
        """The user's deadband, or one that follows the window's noise through the lift."""
        if self.deadband is not None:
            return self.deadband
        spread = DEADBAND_PER_NOISE * self.statistics.window_noise
        if not spread.any() and self.comes_to_rest:
            spread = FAINT_DEADBAND * self.statistics.window_scale
        with torch.no_grad():
            size = float(lift(torch.diag(torch.from_numpy(spread))).norm()) if spread.any() else 0.0
        return size / self.sensing.usual_deadband_share

    def controller(self, lift: Lift, certificate: Certificate, deadband: float | None = None) -> Controller:
        """Join a lift on the CPU and its certificate with the user's options."""
        deadband = self.deadband_for(lift) if deadband is None else deadband
        coords, found = self.logged.coords, self.estimation
        logged = self.samples if found is None else self.logged.sample(SAMPLE_LIMIT)
        state_range = np.quantile(logged.now[:, : coords.n], [0.05, 0.95], axis=0) + coords.state
        controller = Controller(
            coords, lift, certificate, self.hold, self.trigger, deadband, self.heartbeat,
            self.input_limits, self.Q, self.R, state_range, self.statistics.noise, link=self.link,
            input_rates=self.input_rates,
        )  # fmt: skip
        if found is None:
            return controller
        rows = self.logged.data.state_rows
        controller = replace(
            controller, cores=None if self.state_is_measured else found.models.surrogate([found.choice.model])
        )
        logged_range = np.array([rows.min(0), rows.max(0)])
        return replace(
            controller, Q=found.output_weight, noise=found.noise, observer=found.observer, logged_range=logged_range
        )


def _may_couple(given: Options, coords: Coordinates) -> bool:
    """A held input's effect then drifts with the outputs. The certificate needs that drift to be seen and counted."""
    return coords.m <= coords.n and (given.trigger.sees_the_error or given.hold.runs_model)


def _usable_inputs(statistics: Statistics, limits: Array | None) -> Array:
    """Bryson's rule: an input is weighted by the size that may be used, which its limits tell better than a log."""
    logged = statistics.input_scale
    return logged if limits is None else np.clip((limits[1] - limits[0]) / 2, logged, 3 * logged)


def usual_heartbeat(alpha: float, growth: float, hold: Hold) -> int:
    """`growth` is the largest modulus among the plant's modes."""
    unstable = UNSTABLE_HEARTBEAT[hold.runs_model] / math.log(growth) if growth > 1 else math.inf
    return max(int(min(HEARTBEAT * time_constant(alpha), unstable)), 1)


def link_warnings(link: Link, growth: float) -> list[str]:
    """The mean square of a mode is bounded only if outages end faster than it grows."""
    if not link.loss or link.stays_down * growth**2 < 1:
        return []
    return [
        f"The link is too poor for this plant, whatever the controller: a mode grows by {growth:.3g} a step, which "
        f"needs outages that are shorter than {1 / (1 - growth**-2):.3g} steps on average. The link's last "
        f"{link.burst:.3g}."
    ]
