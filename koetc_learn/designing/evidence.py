"""What is attached to a finished controller: its record, its surrogate, and the warnings from a trial on its models."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from koetc_learn._support.aliases import Array, Json, Named
from koetc_learn._support.display import plain
from koetc_learn.data.diagnostics import growth_nearby
from koetc_learn.data.regression import rms, spectral_radius
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import KoetcError, warn
from koetc_learn.identify.estimation import EstimatedState
from koetc_learn.identify.events import EVENT_SPACING
from koetc_learn.identify.map_choice import with_maps
from koetc_learn.identify.map_family import MOST_SHAPES
from koetc_learn.identify.observer_choice import FAR_SLOWER
from koetc_learn.identify.rates import TOLERATED_DEMAND
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.feedback import UNSTABLE, time_constant
from koetc_learn.loop.rollout import Rollout, rollout
from koetc_learn.loop.scenario import Scenario
from koetc_learn.models.dynamics import behind
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import MEMBERS, NeuralEnsemble
from koetc_learn.verify.held_out import POOR_FIT, fit_steps

UNSETTLED = 0.12  # of the usual event: the rms error over a run's last quarter, beyond what noise explains
# Of the usual set-point step: the mean error there to which a free deadband is narrowed, by these factors in turn,
# and that from which the user is told.
OFFSET, NARROWER, LARGE_OFFSET = 0.07, (0.7, 0.5, 0.35, 0.25), 0.1
NOISE_MARGIN = 2.0
NEARLY_ALWAYS = 0.7  # of the steps
FEWEST_STEPS, MOST_STEPS = 50, 3000


def with_evidence(
    controller: Controller,
    problem: Problem,
    held_out: Named | None,
    surrogate: NeuralEnsemble | StateSpaceEnsemble,
    warnings: Sequence[str] = (),
    *,
    tried: bool = True,
    offset: float = OFFSET,
    **info: Json,
) -> Controller:
    """Attach what is known about the controller, and raise its warnings. `offset` is that which is accepted."""
    warnings = [*_warnings(controller, problem, held_out), *warnings]
    if tried and problem.observed:
        controller, of_the_trial = after_a_trial(controller, problem.observed, problem.deadband, offset)
        warnings += of_the_trial
    warn(warnings)
    info |= {"held_out": held_out, "notes": problem.notes, "warnings": problem.warnings + warnings}
    if problem.observed:
        info["observer"] = problem.observed.record()
        info["notes"] = [*problem.notes, problem.observed.describe()]
    return replace(controller, surrogate=surrogate, info=plain(info), validity=problem.estimation.validity(surrogate))


def _warnings(controller: Controller, problem: Problem, held_out: Named | None) -> list[str]:
    warnings = []
    fits = [] if held_out is None else [held_out["fit_one_step"], held_out["fit_multi_step"]]
    if (worst := min((fit for fit in fits if fit is not None), default=1.0)) < POOR_FIT:
        steps = fit_steps(problem.alpha, problem.pairs.split()[1])
        remedy = (
            "another order of the observer" if problem.observed else "an observer, more delays or another dictionary"
        )
        warnings.append(
            f"The fit is poor: on data that it was not fitted to, the lifted model explains {max(worst, 0):.0%} of the "
            f"worst state within {steps} steps. Try {remedy}; `koetc inspect` compares them."
        )
    if controller.coords.delays == 0 and controller.observer is None and spectral_radius(controller.A) < 1:
        growth = growth_nearby(problem.pairs)
        warnings += [
            f"The samples near the operating point disagree with the model: there a mode grows by {growth:.4g} a step, "
            "and the model is stable. Use train, or design from the part of the log that is near that point."
        ] * (math.log(max(growth, 1)) * time_constant(problem.alpha) > UNSTABLE)
    asked = controller.lift_module(problem.samples.now) @ controller.gain.T
    if controller.policy.limits is not None:
        saturated = (asked < controller.policy.limits[0]) | (asked > controller.policy.limits[1])
        # A log that moves between set-points is mostly far from this one, which is no fault of the gain.
        if (share := saturated.any(1).mean()) > 0.25 and not controller.track:
            warnings.append(
                f"The controller saturates on {share:.0%} of the logged states, and the certificate assumes no "
                "limits. Raise alpha or R if that is not intended."
            )
        asked = asked.clip(*controller.policy.limits)
    demand = np.quantile(np.abs(asked), 0.95, axis=0) / np.abs(problem.samples.input).max(0)
    warnings += [
        f"The controller asks for inputs far outside the logged range: {name!r} reaches {times:.3g} times the "
        "largest logged deviation. Raise alpha or R, or give input_limits."
        for name, times in zip(problem.coords.input_names, demand, strict=True)
        if times > TOLERATED_DEMAND
    ]
    if controller.gamma >= 1 and controller.trigger_rule.uses_gamma:
        warnings.append(
            f"The threshold gamma={controller.gamma:.3g} is 1 or more, so a state that grows away from the "
            "operating point may never be sent. Lower alpha, or give gamma below 1 or a heartbeat."
        )
    return warnings


@np.errstate(all="ignore")
def after_a_trial(
    controller: Controller, found: EstimatedState, deadband: float | str | None, accepted: float
) -> tuple[Controller, list[str]]:
    """With a narrower deadband if the user's is free and leaves an offset, and the warnings."""
    warnings = []
    if (slowness := found.aim.slowness(found.estimator)) > FAR_SLOWER:
        warnings.append(
            f"The observer is {slowness:.0f} times slower than the loop, so a load or a wrong start will linger. Ask "
            "for a slower loop, try another order of the observer, or log with more excitation."
        )
    if found.models.state_is_measured:
        return controller, warnings
    judge, first = _with_every_bend(found), controller.deadband
    trace, goals, size = _tried(controller, judge, judge.plausible())
    columns = list(found.aim.tracked) or list(range(len(size)))

    def offsets(runs: Rollout) -> Array:
        means = runs.errors[-len(runs.errors) // 4 :, :, 0][..., columns].mean(0)
        return np.median(np.nan_to_num(np.abs(means) / size, nan=np.inf), 0) * bool(found.aim.tracked)

    if not isinstance(deadband, float) and first and accepted < (offset := offsets(trace).max()) < 1:
        narrower = [replace(controller, deadband=factor * first) for factor in NARROWER]
        trials = [(one, _tried(one, judge, judge.plausible())[0]) for one in narrower]
        least = min(offsets(runs).max() for _, runs in trials)
        # A slow plant's tail looks like an offset too, and more messages would hardly shorten that.
        if least < offset / 2 or least < LARGE_OFFSET < offset:
            enough = accepted if least <= accepted else max(least, LARGE_OFFSET)
            controller, trace = next(trial for trial in trials if offsets(trial[1]).max() <= enough)
    errors = rms(trace.errors[-len(trace.errors) // 4 :, :, 0][..., columns])
    # What most of the models agree on.
    left = np.median(np.nan_to_num((errors - NOISE_MARGIN * found.noise[columns]) / size, nan=np.inf), 0)
    left = np.maximum(left, offsets(trace) * UNSETTLED / max(LARGE_OFFSET, accepted))
    if left.max() > UNSETTLED:
        run, column = np.unravel_index(left.argmax(), left.shape)
        name, level = (
            controller.coords.state_names[columns[column]],
            (goals + controller.coords.state)[run, columns[column]],
        )
        how = f"is still off by {np.median(errors[:, run, column]):.2g}" if left.max() < 1 / UNSETTLED else "runs away"
        remedy = (
            "Use train, or a smaller deadband or a heartbeat."
            if judge is found
            else "The log is nonlinear: use a dictionary that can follow it, such as Autoencoder, or a narrower range."
        )
        warnings.append(
            f"The loop does not settle on the models that fit the data: two settling times after it is sent to "
            f"{level:.4g}, {name!r} {how}. {remedy}"
        )
    if (
        deadband != 0
        and controller.trigger_rule.sees_the_error
        and (sent := float(trace["sent"].mean())) > NEARLY_ALWAYS
    ):
        warnings.append(
            f"The controller sends on {sent:.0%} of the steps on the models that fit the data. Give a larger "
            "deadband, ask for a slower loop, or use train."
        )
    return controller, warnings


def _with_every_bend(found: EstimatedState) -> EstimatedState:
    """A linear model cannot show what a nonlinear plant does to its loop, so maps are fitted for the trial alone."""
    if not found.aim.tracked or found.models.maps_were_tried:
        return found
    linear, coords = copy.copy(found.models), found.logged.coords
    linear.pairs, linear.coords = found.logged, coords
    models = with_maps(linear, Polynomial(1, MOST_SHAPES), False, coords.m <= coords.n)[0]
    if models.maps is not None:
        with suppress(KoetcError):
            change = models.scales[1] / linear.scales[1]
            return EstimatedState.of(
                found.log, models, replace(found.aim, R=found.aim.R * np.outer(change, change)), found.limits
            )
    return found


def _tried(
    controller: Controller, judge: EstimatedState, surrogate: StateSpaceEnsemble
) -> tuple[Rollout, Array, Array]:
    """Each leg of the tour, with and without a load, or else pushes. Returns their goals too, and the event's size."""
    events, tracked, (n, m) = judge.events, list(judge.aim.tracked), map(len, judge.spread)
    if tracked:
        tour = judge.levels.tour()
        starts, goals, size = np.tile(tour[:-1], (2, 1)), np.tile(tour[1:], (2, 1)), events.step
        # A load that helps to hold the level needs no room within the limits.
        loads = np.sign(judge.estimator.holding_input(goals[:, tracked])) * events.load / 2
        loads[: len(tour) - 1] = 0
    else:
        starts, size = np.vstack([np.diag(events.push), -np.diag(events.push)]), events.push
        goals, loads = 0 * starts, np.zeros((2 * n, m))
    steps = int(np.clip(EVENT_SPACING * judge.aim.time_constant, FEWEST_STEPS, MOST_STEPS)) + 2 * judge.dead_time
    loop, plant = controller.law.centred(), behind(surrogate, controller.link.delay, m)
    scenario = Scenario.from_log(plant, loop, np.tile(starts, (MEMBERS, 1, 1)), steps, np.random.default_rng(0))
    return rollout(plant, loop, scenario._replace(setpoint=goals[:, tracked], load=loads, target=goals)), goals, size
