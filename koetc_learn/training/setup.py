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
from koetc_learn.data.coordinates import within_half_a_turn
from koetc_learn.designing.design import linear_baseline
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import ArgumentError, DataError, warn
from koetc_learn.identify.candidates import state_warnings
from koetc_learn.identify.surrogate import SURROGATE_SAMPLES, SURROGATE_STEPS
from koetc_learn.loop.policy import check_rules
from koetc_learn.loop.scenario import mean_interval
from koetc_learn.models.dynamics import Dynamics, Ensemble, MeasuredEnsemble
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import MEMBERS, Surrogate
from koetc_learn.models.validity import FEWEST_HELD_OUT
from koetc_learn.plants.collection import as_plant
from koetc_learn.training.first_guess import SurrogateSamples, first_trigger
from koetc_learn.training.gradients import LikelihoodRatio, ThroughTheLoop
from koetc_learn.training.learner import Learner, Regularisation, Trainable
from koetc_learn.training.loss import Loss
from koetc_learn.training.region_term import RegionTerm
from koetc_learn.training.regulation import PRACTICE_STARTS, PushedRegulation, Regulation, draw_starts
from koetc_learn.training.settings import Objective, Schedule
from koetc_learn.training.tracking import Tracking
from koetc_learn.training.validation import Validation
from koetc_learn.verify.worst_step import why_no_region

FEWEST_PER_COLUMN = 4  # of a log, for a fit with something left to hold out
STATE_BOUND = 5  # runs are clamped to this multiple of the logged range, so that a lost one stays finite
FITTED_RIDGE = 0.03  # of the ridge of a hold that runs the model, which would spoil the digits of a fit to clean data
# Each task, and the gradient that suits it: a recovery is short enough to be run whole, many times over.
TASKS: dict[str, tuple[Any, Any]] = {
    "regulation": (Regulation, LikelihoodRatio),
    "tracking": (Tracking, ThroughTheLoop),
}


@dataclass(frozen=True)
class Parts:
    learner: Learner
    loss: Loss
    validation: Validation
    surrogate: Surrogate | StateSpaceEnsemble
    samples_of: SurrogateSamples | None  # if the surrogate has something to teach the features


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
    trainable = Trainable(
        max(schedule.tuning.gamma_cap, 0 if found else linear.gamma) if objective.safeguards else math.inf,
        problem.deadband is None and bool(problem.statistics.noise.any()), bool(objective.region),
    )  # fmt: skip

    surrogate = problem.surrogate(SURROGATE_STEPS, anchored=True, seed=schedule.seed, device=like.device)
    ensemble = _ensemble(problem, surrogate, plant, like)
    make_task, gradient = TASKS[task or ("tracking" if found else "regulation")]
    if schedule.pushes is not None:
        make_task, gradient = _pushed(problem, mean_interval(schedule.pushes, problem.alpha)), LikelihoodRatio
    region = _region(problem, surrogate, ensemble, objective.region, like, rng) if objective.region else None
    validation = Validation(make_task(problem, linear, ensemble, like, objective, schedule.tuning), rng, region)

    ridge = min(problem.hold.feature_ridge, problem.trigger.feature_ridge)
    if found is None:
        assert isinstance(surrogate, Surrogate)
        samples_of, first = SurrogateSamples(surrogate, problem, linear), None
        fit = Regularisation(
            samples_of.anchors, ridge * (FITTED_RIDGE if problem.hold.runs_model and problem.sensing.clean else 1)
        )
    else:
        first, problem = first_trigger(problem, linear, validation, trainable, rng)
        samples_of, fit = None, Regularisation(found.anchors, ridge)
    learner = Learner(problem, dictionary, linear, trainable, fit, schedule.tuning.batch_samples)
    if first is not None:
        learner.start_from(first.log_metric, first.tolerance)
    learner.log_tolerance.requires_grad_(len(validation.task.deadband_factors) == 1)
    estimator = problem.sensing.observer.converted(validation.task.tensor)
    loss = Loss(validation.task, gradient, estimator, objective, rng, region)
    return Parts(learner.to(dtype).to(like.device), loss, validation, surrogate, samples_of)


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
    return partial(PushedRegulation, interval=interval)


def _ensemble(problem: Problem, surrogate: Surrogate | StateSpaceEnsemble, plant: Any, like: Tensor) -> Ensemble:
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
