"""The arguments that `design` and `train` share, their checks, and the problem that they make with the data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Named
from koetc_learn._support.devices import resolve
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.damage import damage_warnings, refusing_degenerate_logs
from koetc_learn.data.diagnostics import (
    coverage_warnings,
    equilibrium_warnings,
    examine_inputs,
    input_warnings,
    range_warnings,
)
from koetc_learn.data.labels import in_order, matches
from koetc_learn.data.operating_point import make_coordinates, point_of
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.prepared import PreparedLog
from koetc_learn.data.reduction import Reduction
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift, checked_dictionary
from koetc_learn.errors import ArgumentError, DataError, warn
from koetc_learn.identify.estimation import EstimatedState, MeasuredState
from koetc_learn.identify.feedforward import feedforward_of, without_disturbances
from koetc_learn.identify.map_choice import models_of, with_maps
from koetc_learn.identify.observer_choice import Aim
from koetc_learn.identify.plant_models import PlantModels, observer_order
from koetc_learn.identify.rates import LinearModel
from koetc_learn.lmi.certificate import LYAPUNOV_SHARE, Certificate
from koetc_learn.lmi.layers import BACKENDS
from koetc_learn.loop.closed_loop import ClosedLoop, Surroundings, checked_limits
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.estimator import Estimator
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.holds import Hold
from koetc_learn.loop.link import Link
from koetc_learn.loop.triggers import PeriodicTrigger, Trigger
from koetc_learn.models.feedforward import Feedforward
from koetc_learn.models.model import Model
from koetc_learn.models.prediction import check_columns

# The error compares two noisy samples (sqrt 2), and should rarely exceed the deadband by noise alone.
DEADBAND_PER_NOISE = 1.5 * math.sqrt(2)
# Of the lifted log's size. A clean loop then rests within about a ten-thousandth of it, long after it has settled.
FAINT_DEADBAND = 1e-5
# A blind link's heartbeat: so many of the loop's time constants, and so many of an unstable mode's. A hold that runs
# the model is wrong only by what it has not been told, and can wait longer.
HEARTBEAT, UNSTABLE_HEARTBEAT = 0.4, {False: 0.25, True: 1.0}


@dataclass(frozen=True, eq=False)
class Options:
    """`design` describes them. What can be checked without the data is checked here, and the rest by `Problem.of`."""

    alpha: float | None = None
    time_constant: float | None = None
    settling_time: float | None = None
    Q: Given = None
    R: Given = None
    hold: Given = "zoh"
    trigger: Given = "static"
    period: int | None = None
    deadband: float | str | None = None
    heartbeat: int | None = None
    delays: int = 0
    observer: int | str | None = None
    track: Given = None
    operating_point: Given = None
    input_limits: Given = None
    input_rates: Given = None
    link: Given = None
    backend: str = "auto"
    device: Given = "cpu"
    rank: int | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            hold=Hold.of(self.hold),
            trigger=_trigger(self.trigger, self.period),
            deadband=_deadband(self.deadband),
            heartbeat=None if self.heartbeat is None else checks.whole("heartbeat", self.heartbeat, 1),
            link=Link.of(self.link),
            backend=checks.choice("backend", self.backend, BACKENDS),
            device=resolve(self.device),
        )


def from_arguments(kind: Any, arguments: Mapping[str, Any]) -> Any:
    """The dataclass `kind`, from those of a call's arguments that are its fields."""
    return kind(**{field.name: arguments[field.name] for field in fields(kind) if field.name in arguments})


def given_rate(alpha: Given, time_constant: Given, settling_time: Given, sample_time: float) -> float | None:
    """The state shrinks by sqrt(alpha) a step, and settles (to 2 %) in four time constants."""
    if sum(value is not None for value in (alpha, time_constant, settling_time)) > 1:
        raise ArgumentError("Give only one of alpha, time_constant and settling_time.")
    if settling_time is not None:
        time_constant = checks.number("settling_time", settling_time, positive=True) / 4
    if time_constant is None:
        return None if alpha is None else checks.decay_rate(alpha)
    steps = checks.number("time_constant", time_constant, positive=True) / sample_time
    if steps < 0.3:
        raise ArgumentError(
            f"The time constant is {steps:.2g} sample periods, which no sampled loop can follow. Times are in "
            "samples unless the data have a sample time: give one, or a longer time."
        )
    return math.exp(-2 / steps)


def checked_rates(input_rates: Given, coords: Coordinates) -> Array | None:
    if input_rates is None:
        return None
    found = checks.vector(
        "input_rates", in_order("input_rates", input_rates, coords.input_names), coords.m, infinite=True
    )
    if not (found > 0).all():
        raise ArgumentError(f"input_rates must be positive, or inf for an input without one; got {found.tolist()}.")
    return found


def _deadband(given: Given) -> float | str | None:
    if isinstance(given, str) and given != "auto":
        raise ArgumentError(f'deadband must be a number, "auto" or None, got {given!r}.')
    return given if given is None or isinstance(given, str) else checks.number("deadband", given, at_most=1e100)


def _trigger(given: Given, period: Given) -> Trigger:
    if period is None:
        return Trigger.of(given)
    if not isinstance(given, str) or given != PeriodicTrigger.name:
        raise ArgumentError('period goes with trigger="periodic". To bound the silence of another, give heartbeat.')
    return PeriodicTrigger(period)


def tracked_outputs(track: Given, coords: Coordinates | Trajectories) -> tuple[int, ...]:
    """Indices among the logged states."""
    if track is None:
        return ()
    names, tracked = list(coords.state_names), []
    for one in track if np.iterable(track) and not isinstance(track, str) else [track]:
        is_index = isinstance(one, (int, np.integer)) and not isinstance(one, bool) and 0 <= one < coords.n
        found = [int(one)] if is_index else matches(one, names) if isinstance(one, str) else []
        if len(found) != 1:
            raise ArgumentError(f"track lists logged states, by a name from {names} or by index from 0; got {one!r}.")
        tracked += found
    if len(set(tracked)) < len(tracked):
        raise ArgumentError(f"track names an output twice: {track!r}. List each once.")
    if len(tracked) > (m := coords.m - coords.uncontrolled):
        raise ArgumentError(
            f"track lists {len(tracked)} outputs, and the inputs can hold at most {m} "
            "at a set-point. Track fewer: the others are still regulated."
        )
    return tuple(tracked)


def adopted(given: Options, model: Model, data: Trajectories) -> Options:
    """The options with the model's delays, observer and operating point. Others that were given are refused."""
    check_columns(data, coords := model.driven_coords)
    order, rank = None if model.cores is None else len(model.dynamics.A), model.info.get("rank")
    same = {
        "delays": given.delays in (0, coords.delays),
        "observer": given.observer in (None, order, order and "auto"),
        "operating_point": given.operating_point is None,
        "rank": given.rank in (None, rank or coords.n),
    }
    if not same["operating_point"]:
        wanted, estimated = make_coordinates(data.driven(), given.operating_point, 0)
        same["operating_point"] = np.allclose(wanted.state, coords.state) and (
            estimated or np.allclose(wanted.controlled.input, coords.controlled.input)
        )
    for name in (name for name, agrees in same.items() if not agrees):
        raise ArgumentError(
            f"{name}={getattr(given, name)!r} is not that of the model. Leave it out, or give it to fit as well."
        )
    observer = "auto" if order and coords.uncontrolled else order  # the disturbances' own modes will go
    return replace(
        given, delays=coords.delays, observer=observer, operating_point=point_of(coords), rank=rank or coords.n
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Options):
    """The options, with every choice made that was left to the data. Q is about what the dictionary sees."""

    alpha: float
    estimation: MeasuredState
    notes: list[str]  # choices made for the user
    warnings: list[str]
    free_heartbeat: bool = False  # whether it was chosen for the link, so that training may change it
    feedforward: Feedforward | None = None  # with one, the log is less its reference trajectories
    reduction: Reduction | None = None  # with one, everything here is about the reduced states
    data: Trajectories | None = None  # as given, if either of those has changed it

    @classmethod
    @refusing_degenerate_logs()
    def of(cls, data: Trajectories, given: Options, dictionary: Dictionary | Model | None = None) -> "Problem":
        """With an observer, a dictionary gives the maps of a nonlinear model, and a fitted model all of it."""
        given = adopted(given, dictionary, data) if isinstance(dictionary, Model) else given
        if (
            checks.instance("data", data, Trajectories, "Trajectories(states, inputs) or read_log").m
            == data.uncontrolled
        ):
            raise DataError(
                "A controller needs an input, and these data have none. Give inputs; fit takes a log without."
            )
        reduction = Reduction.of(
            data, given.rank, given.operating_point, tracked_outputs(given.track, data), bool(given.observer)
        )
        if reduction is None:
            return cls._of_states(data, given, dictionary)
        weight = 1 / data.n / (np.square(reduction.snapshots).mean(0) + 1e-300) * reduction.snapshots.any(0)
        Q = checks.weight_matrix("Q", weight if given.Q is None else given.Q, data.n, definite=False)
        reduced = reduction.decoder @ Q @ reduction.decoder.T
        given = replace(
            given, Q=(reduced + reduced.T) / 2, track=list(range(len(reduction.tracked))) or None,
            operating_point=reduction.reduced_point(given.operating_point),
        )  # fmt: skip
        warn(warnings := [reduction.note] * (given.rank is None) + reduction.warnings)
        found = cls._of_states(reduction.reduced(), given, None)
        return replace(
            found, reduction=replace(reduction, weight=Q), data=data, notes=[reduction.note, *found.notes],
            warnings=warnings[given.rank is None :] + found.warnings,
        )  # fmt: skip

    @classmethod
    def _of_states(cls, data: Trajectories, given: Options, dictionary: Dictionary | Model | None) -> "Problem":
        log = PreparedLog.of(data, given.operating_point, given.delays)
        alpha = given_rate(given.alpha, given.time_constant, given.settling_time, log.coords.sample_time or 1.0)
        order, tracked = observer_order(given.observer, log.coords), tracked_outputs(given.track, log.coords)
        Q = checks.weight_matrix(
            "Q", log.statistics.state_scale**-2 if given.Q is None else given.Q, log.coords.n, definite=False
        )
        warn(damaged := damage_warnings(log.pairs.data))
        warnings = input_warnings(examine_inputs(log.pairs)) if order is None else []
        warn(warnings := warnings + placement_warnings(log, must_be_at_rest=order is None and not tracked))

        models, notes = _models(log, given, dictionary, order, tracked, alpha)
        if models is not None and order and log.input_is_estimated:
            log = log.about(models.operating_coords(True))
        elif models is not None and not tracked:
            models.check_equilibrium()
        held_by, estimated, feedforward = log.coords, log.input_is_estimated, None
        if log.coords.uncontrolled:
            models = models or PlantModels(log.instrumented, log.statistics, None, math.inf)
            feedforward = feedforward_of(models, log, Q, tracked, given.link.delay)
            log, models = without_disturbances(log, models, feedforward, order)
            models = models if order or tracked else None
        coords, limits = log.coords, checked_limits(given.input_limits, log.coords)
        R = checks.weight_matrix(
            "R", _usable_inputs(log.statistics, limits) ** -2 if given.R is None else given.R, coords.m, definite=True
        )
        if estimated:
            values = (f"{name} = {u:.4g}" for name, u in zip(held_by.input_names, held_by.input, strict=True))
            notes.append(f"Estimated the input that holds the operating state: {', '.join(values)}.")
        if alpha is None:
            alpha = (models or LinearModel(log.instrumented.sample(SAMPLE_LIMIT), log.statistics)).natural_alpha()
            notes.append(f"No rate was given, so alpha={alpha:.6g} was chosen from the data.")
            warn(notes[-1:])

        estimation, link, later = MeasuredState(log, Q, given.link.delay), given.link, []
        if models is not None:
            aim = Aim(
                alpha, Q * np.outer(*[models.scales[0]] * 2), R * np.outer(*[models.scales[1]] * 2), tracked, link.delay
            )
            estimation = EstimatedState.of(log, models, aim, None if limits is None else limits - coords.input)
            later += models.warnings
        warn(later := later + (link_warnings(link, estimation.growth) if link.loss else []))
        free = link.blind and given.heartbeat is None and given.trigger.sees_the_error
        chosen: Named = {
            "alpha": alpha, "Q": estimation.weight, "R": R, "period": None, "input_limits": limits,
            "input_rates": checked_rates(given.input_rates, coords), "free_heartbeat": free,
            "trigger": given.trigger.with_delays(coords.delays),
            "heartbeat": usual_heartbeat(alpha, estimation.growth, given.hold) if free else given.heartbeat,
        }  # fmt: skip
        return cls(
            **vars(given) | chosen,
            estimation=estimation,
            notes=notes,
            feedforward=feedforward,
            data=data if feedforward else None,
            warnings=[*data.notes, *damaged, *warnings, *later],
        )

    @property
    def observed(self) -> EstimatedState | None:
        """The estimation, for the few who need to know that it has an observer."""
        return self.estimation if isinstance(self.estimation, EstimatedState) else None

    @property
    def logged(self) -> Pairs:
        """The user's own columns. The next four are about what the dictionary sees."""
        return self.estimation.logged

    @property
    def pairs(self) -> Pairs:
        return self.estimation.pairs

    @property
    def samples(self) -> Samples:
        return self.estimation.samples

    @property
    def statistics(self) -> Statistics:
        return self.estimation.statistics

    @property
    def coords(self) -> Coordinates:
        return self.pairs.coords

    @property
    def usable_share(self) -> float:
        """Of γ*. At γ* itself the Riccati equation for S is singular, and has no derivative."""
        return LYAPUNOV_SHARE if self.trigger.uses_lyapunov else 1.0

    def deadband_for(self, lift: Lift) -> float:
        """The user's deadband, or one that follows the window's noise through the lift."""
        if isinstance(self.deadband, float):
            return self.deadband
        spread = DEADBAND_PER_NOISE * self.statistics.window_noise
        if not spread.any() and self.deadband == "auto":
            spread = FAINT_DEADBAND * self.statistics.window_scale
        return (
            float(np.linalg.norm(lift(np.diag(spread)))) / self.estimation.usual_deadband_share if spread.any() else 0.0
        )

    def closed_loop(
        self,
        lift: Lift,
        A: Tensor,
        B: Tensor,
        K: Tensor,
        gamma: Tensor,
        deadband: Tensor,
        lyapunov: Tensor | None = None,
        estimator: Estimator | None = None,
        heartbeat: Tensor | None = None,
    ) -> ClosedLoop:
        """Join A, B, K and γ with the user's options, for training on deviations from the operating point."""
        around = Surroundings(
            self.logged.coords, estimator or self.estimation.estimator, self.link, self.input_rates, lyapunov
        )
        return ClosedLoop(
            lift, A, B, K, gamma, self.alpha, trigger=self.trigger, hold=self.hold, deadband=deadband,
            heartbeat=self.heartbeat if heartbeat is None else heartbeat,  # type: ignore[arg-type]
            input_limits=self.input_limits, straight_through=True, surroundings=around,
        ).centred()  # fmt: skip

    def controller(self, lift: Lift, certificate: Certificate, deadband: float | None = None) -> Controller:
        """Join a lift on the CPU and its certificate with the user's options."""
        found, deadband = self.estimation, self.deadband_for(lift) if deadband is None else deadband
        return Controller(
            found.log.coords, lift, certificate, self.hold, self.trigger, deadband, self.heartbeat, self.input_limits,
            found.output_weight, self.R, found.log.state_range, found.noise, link=self.link,
            input_rates=self.input_rates, feedforward=self.feedforward, **found.controller_parts(),
        )  # fmt: skip


def placement_warnings(log: PreparedLog, must_be_at_rest: bool) -> list[str]:
    """About the operating point: whether the log surrounds it, lingers there, and can rest there."""
    if outside := range_warnings(log.samples, log.coords):
        return outside
    return coverage_warnings(log.pairs) + (equilibrium_warnings(log.samples, log.coords) if must_be_at_rest else [])


def _models(
    log: PreparedLog,
    given: Options,
    dictionary: Dictionary | Model | None,
    order: int | str | None,
    tracked: tuple[int, ...],
    alpha: float | None,
) -> tuple[PlantModels | None, list[str]]:
    """The state-space models, if an observer needs any, and notes on them."""
    if not (order or tracked):
        return None, []
    if isinstance(dictionary, Model) and order and dictionary.feedforward is None:
        return models_of(dictionary, log.pairs, log.statistics), ["The model was fitted before the design."]
    linear = PlantModels(
        log.pairs if order else log.instrumented,
        log.statistics,
        "auto" if order and log.coords.uncontrolled else order,  # the order that was asked for is that of the feedback
        math.inf if alpha is None else time_constant(alpha),
    )
    if not order or dictionary is None or isinstance(dictionary, Model):
        return linear, []
    # A held input's effect drifts with coupled maps. The certificate needs that drift to be seen and counted.
    coupled = log.coords.m <= log.coords.n and (given.trigger.sees_the_error or given.hold.runs_model)
    return with_maps(linear, checked_dictionary(dictionary, log.coords.n), log.input_is_estimated, coupled)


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
