"""The set-up: the only part of training that asks whether the state is measured or estimated."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.devices import widest_float
from koetc_learn._support.warning import warn
from koetc_learn.control.rule_check import check_rules
from koetc_learn.data.angles import within_half_a_turn
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.pushes import mean_interval
from koetc_learn.designing.worst_step import why_no_region
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import ArgumentError, DataError
from koetc_learn.evaluation.baselines import linear_baseline
from koetc_learn.identification.ensemble import Ensemble, MeasuredEnsemble
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.missing_state import state_warnings
from koetc_learn.identification.surrogate import MEMBERS, Dynamics, Surrogate
from koetc_learn.identification.surrogate_fit import SURROGATE_SAMPLES, SURROGATE_STEPS
from koetc_learn.identification.validity import FEWEST_HELD_OUT
from koetc_learn.plants.collection import as_plant
from koetc_learn.training.first_guess import first_trigger
from koetc_learn.training.gradients import LikelihoodRatio, ThroughTheLoop
from koetc_learn.training.learner import Fit, Freedom, Learner
from koetc_learn.training.loss import Loss
from koetc_learn.training.objective import Objective
from koetc_learn.training.operation import Operation
from koetc_learn.training.push_recovery import PushRecovery
from koetc_learn.training.recovery import PRACTICE_STARTS, Recovery
from koetc_learn.training.region_term import RegionTerm
from koetc_learn.training.schedule import Schedule
from koetc_learn.training.stand_in import StandIn
from koetc_learn.training.starts import draw_starts
from koetc_learn.training.validation import Validation

FEWEST_PER_COLUMN = 4  # of a log, for a fit with something left to hold out
STATE_BOUND = 5  # runs are clamped to this multiple of the logged range, so that a lost one stays finite
FITTED_RIDGE = 0.03  # of the ridge of a hold that runs the model, which would spoil the digits of a fit to clean data

# Each task, and the gradient that suits it: a recovery is short enough to be run whole, many times over.
TASKS: dict[str, tuple[Any, Any]] = {"recovery": (Recovery, LikelihoodRatio), "operation": (Operation, ThroughTheLoop)}


@dataclass(frozen=True)
class Parts:
    learner: Learner
    loss: Loss
    validation: Validation
    surrogate: Surrogate | LinearSurrogate
    stand_in: StandIn | None  # if the surrogate has something to teach the features


def set_up(
    problem: Problem, dictionary: Dictionary, objective: Objective, schedule: Schedule, plant: Any, task: str | None
) -> Parts:
    """By default, a measured state learns to recover, and an observer's estimate to operate."""
    problem, found = _checked(problem, objective), problem.estimation
    dtype = torch.float32 if schedule.precision == "float32" else widest_float(problem.device)
    like, rng = torch.zeros((), dtype=dtype, device=problem.device), np.random.default_rng([schedule.seed, 1])

    linear = linear_baseline(problem, scale=True)
    # A nonlinear surrogate shows the model's error to training itself. The linear model's says little about the lift's.
    residual = linear.info["residual"] if found else 0.0
    trigger = problem.trigger.adapted(linear.policy, problem.hold, residual)
    problem = replace(problem, trigger=trigger.for_a_region() if objective.region else trigger)
    for with_gradients in (False, True):
        check_rules(replace(linear, hold_rule=problem.hold, trigger_rule=problem.trigger).policy, with_gradients)
    freedom = Freedom(
        max(schedule.tuning.gamma_cap, 0 if found else linear.gamma) if objective.safeguards else math.inf,
        problem.deadband is None and bool(problem.statistics.noise.any()), bool(objective.region),
    )  # fmt: skip

    surrogate = problem.surrogate(SURROGATE_STEPS, anchored=True, seed=schedule.seed, device=like.device)
    ensemble = _ensemble(problem, surrogate, plant, like)
    make_task, gradient = TASKS[task or ("operation" if found else "recovery")]
    if schedule.pushes is not None:
        make_task, gradient = _pushed(problem, mean_interval(schedule.pushes, problem.alpha)), LikelihoodRatio
    region = _region(problem, surrogate, ensemble, objective.region, like, rng) if objective.region else None
    validation = Validation(make_task(problem, linear, ensemble, like, objective, schedule.tuning), rng, region)

    ridge = min(problem.hold.feature_ridge, problem.trigger.feature_ridge)
    if found is None:
        assert isinstance(surrogate, Surrogate)
        stand_in, first = StandIn(surrogate, problem, linear), None
        fit = Fit(stand_in.anchors, ridge * (FITTED_RIDGE if problem.hold.runs_model and problem.sensing.clean else 1))
    else:
        first, problem = first_trigger(problem, linear, validation, freedom, rng)
        stand_in, fit = None, Fit(found.anchors, ridge)
    learner = Learner(problem, dictionary, linear, freedom, fit, schedule.tuning.batch_samples)
    if first is not None:
        learner.start_from(first.log_metric, first.tolerance)
    learner.log_tolerance.requires_grad_(len(validation.task.deadband_factors) == 1)
    estimator = problem.sensing.observer.converted(validation.task.tensor)
    loss = Loss(validation.task, gradient, estimator, objective, rng, region)
    return Parts(learner.to(dtype).to(like.device), loss, validation, surrogate, stand_in)


def _checked(problem: Problem, objective: Objective) -> Problem:
    reason = why_no_region(
        problem.estimation is not None, problem.coords, problem.trigger, problem.link, problem.input_rates
    )
    if objective.region and reason:
        raise ArgumentError(f"There is no region to train for. {reason} Set the objective's region to 0.")
    (training, held_out), columns = problem.pairs.split(), problem.coords.size + problem.coords.m
    if len(training) < FEWEST_PER_COLUMN * columns or len(held_out) < 2:
        raise DataError(
            f"Too few samples to train and validate: the data have {len(problem.pairs)} transitions. Log hundreds, "
            "better thousands, or use design."
        )
    if not problem.state_is_measured:
        return problem
    warn(doubts := state_warnings(problem.logged))
    return replace(problem, warnings=problem.warnings + doubts)


def _pushed(problem: Problem, interval: int) -> Any:
    if problem.sensing.observer.tracked:
        raise ArgumentError("With track, training meets pushes anyway, beside set-points and loads. Leave out pushes.")
    return partial(PushRecovery, interval=interval)


def _ensemble(problem: Problem, surrogate: Surrogate | LinearSurrogate, plant: Any, like: Tensor) -> Ensemble:
    surrogate, coords = copy.deepcopy(surrogate).to(like), problem.logged.coords
    if plant is not None:
        dynamics = _through(plant, problem, like)
    elif isinstance(surrogate, Surrogate):
        dynamics = surrogate.evaluator()
    else:
        return surrogate.ensemble()
    bound = STATE_BOUND * np.abs(problem.logged.data.state_rows - coords.state).max(0)
    return MeasuredEnsemble(dynamics, coords, like.new_tensor(problem.sensing.noise), like.new_tensor(bound))


def _region(
    problem: Problem, surrogate: Any, ensemble: Any, weight: float, like: Tensor, rng: np.random.Generator
) -> RegionTerm:
    if (validity := problem.validity(surrogate)) is None:
        raise DataError(
            f"A region needs a bound on the surrogate's error, from at least {FEWEST_HELD_OUT} held-out samples. "
            "Log more, or train with region=0."
        )
    training = problem.pairs.split()[0]
    starts = draw_starts(training, problem.statistics.window_scale, MEMBERS * PRACTICE_STARTS, rng)
    return RegionTerm(ensemble.dynamics, validity, starts, training.sample(SURROGATE_SAMPLES).now, weight, like, rng)


def _through(plant: Any, problem: Problem, like: Tensor) -> Dynamics:
    """The user's differentiable plant, in deviations from the operating point."""
    coords, step = problem.logged.coords, as_plant(plant, problem.coords.sample_time)
    if coords.delays:
        raise ArgumentError("Training through a plant needs its whole state in the data. Use delays=0, or no plant.")
    state, held_by = like.new_tensor(coords.state), like.new_tensor(coords.input)
    turns = None if coords.turns is None else like.new_tensor(coords.turns)

    x, u = like.new_zeros(7, coords.n), like.new_zeros(7, coords.m, requires_grad=True)
    wanted = f"plant must map tensors (N, {coords.n}) and (N, {coords.m}) to (N, {coords.n}) with torch operations"
    errors = []
    for dtype in (like.dtype, torch.float32):  # a network may have weights in single precision
        dynamics = partial(_in_deviations, step, state, held_by, turns, dtype)
        try:
            probe = dynamics(x, u)
        except Exception as error:
            errors.append(error)
            continue
        if probe.shape != x.shape or not probe.requires_grad:
            raise ArgumentError(f"{wanted}; it returned shape {tuple(probe.shape)}, or no gradient.")
        return dynamics
    raise ArgumentError(f"{wanted}; it raised {errors[0]!r}.") from errors[0]


def _in_deviations(
    step: Dynamics, state: Tensor, held_by: Tensor, turns: Tensor | None, dtype: torch.dtype, x: Tensor, u: Tensor
) -> Tensor:
    following = step((x + state).to(dtype), (u + held_by).to(dtype)).to(x.dtype) - state
    return following if turns is None else within_half_a_turn(following, turns)
