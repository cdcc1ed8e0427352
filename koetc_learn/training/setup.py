"""From a prepared problem to the Lightning module that trains on it."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.devices import widest_float
from koetc_learn._support.warning import warn
from koetc_learn.control.controller import Controller
from koetc_learn.control.rule_check import check_rules
from koetc_learn.data.angles import within_half_a_turn
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.worst_step import why_no_region
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError, DataError
from koetc_learn.evaluation.baselines import linear_baseline
from koetc_learn.identification.missing_state import state_warnings
from koetc_learn.identification.surrogate import MEMBERS, Dynamics, Surrogate
from koetc_learn.identification.surrogate_fit import SURROGATE_SAMPLES, SURROGATE_STEPS
from koetc_learn.identification.validity import FEWEST_HELD_OUT, Validity
from koetc_learn.plants.collection import as_plant
from koetc_learn.training.environment import Environment
from koetc_learn.training.first_trigger import first_trigger
from koetc_learn.training.learner import Learner
from koetc_learn.training.loss import Loss
from koetc_learn.training.module import TrainingModule
from koetc_learn.training.objective import Objective
from koetc_learn.training.operation import Operation
from koetc_learn.training.operation_loss import OperationLoss
from koetc_learn.training.operation_validation import OperationValidation
from koetc_learn.training.region_term import RegionTerm
from koetc_learn.training.schedule import Schedule
from koetc_learn.training.selection import Selection
from koetc_learn.training.starts import draw_starts
from koetc_learn.training.validation import Validation

SAMPLES_PER_COLUMN = 20  # of a batch: with fewer, training would fit the batch's own noise
FEWEST_PER_COLUMN, ADVISED_PER_COLUMN = 4, 10  # of a log, for a fit with something left to hold out
LOSS_STARTS = 256  # for each member: the pool that the gradient steps draw from


def prepare(
    problem: Problem, dictionary: Dictionary, objective: Objective, schedule: Schedule, plant: Any = None
) -> TrainingModule:
    problem = _checked(problem)
    if objective.region and (reason := why_no_region(problem.estimation is not None, problem.coords, problem.trigger)):
        raise ArgumentError(f"There is no region to train for. {reason} Set the objective's region to 0.")
    dtype = torch.float32 if schedule.precision == "float32" else widest_float(problem.device)
    like, rng = torch.zeros((), dtype=dtype, device=problem.device), np.random.default_rng([schedule.seed, 1])

    linear = linear_baseline(problem, scale=True)
    # Whole runs show the model's error to training itself, and the linear model's would say little about the lift's.
    residual = linear.info["residual"] if problem.estimation else 0.0
    problem = replace(problem, trigger=problem.trigger.adapted(linear.policy, problem.hold, residual))
    for with_gradients in (False, True):
        check_rules(replace(linear, hold_rule=problem.hold, trigger_rule=problem.trigger).policy, with_gradients)
    gamma_cap = (
        max(schedule.tuning.gamma_cap, 0 if problem.estimation else linear.gamma) if objective.safeguards else math.inf
    )
    surrogate = problem.surrogate(SURROGATE_STEPS, anchored=True, seed=schedule.seed, device=like.device)
    plants: Any = (
        copy.deepcopy(surrogate).to(dtype).to(like.device) if plant is None else _through(plant, problem, like)
    )
    plants = plants.evaluator() if isinstance(plants, Surrogate) else plants

    loss: Loss | OperationLoss
    validation: Validation | OperationValidation
    if problem.estimation is None:
        validity = _validity(problem, surrogate) if objective.region else None
        validation, loss = _for_recovery(problem, plants, like, linear, objective, schedule, rng, validity)
        assert isinstance(surrogate, Surrogate)
        learner = _learner(problem, dictionary, linear, gamma_cap, schedule, surrogate, shaped=validity is not None)
    else:
        operation = Operation(problem, linear, plants, like)
        validation = OperationValidation(operation, objective.error_ceiling, rng)
        first = first_trigger(problem, linear, validation, gamma_cap, rng)
        operation.observer = first.estimation.observer.converted(operation.tensor)
        loss = OperationLoss(operation, linear, problem.Q, objective, rng)
        learner = _learner(problem.with_estimation(first.estimation), dictionary, linear, gamma_cap, schedule)
        learner.start_from(first.log_metric, first.tolerance)

    learner, trained_on = learner.to(dtype).to(like.device), "data" if plant is None else "plant"
    selection = Selection(learner, validation, schedule, objective.safeguards, surrogate, trained_on)
    return TrainingModule(loss, selection)


def _checked(problem: Problem) -> Problem:
    (training, held_out), columns = problem.pairs.split(), problem.coords.size + problem.coords.m
    if len(training) < FEWEST_PER_COLUMN * columns or len(held_out) < 2:
        raise DataError(
            f"Too few samples to train and validate: the data have {len(problem.pairs)} transitions. Log at "
            f"least {ADVISED_PER_COLUMN * columns}, better thousands, or use design."
        )
    if problem.estimation is not None and problem.estimation.models.order is not None:
        return problem
    warn(doubts := state_warnings(problem.logged))
    return replace(problem, warnings=problem.warnings + doubts)


def _learner(
    problem: Problem,
    dictionary: Dictionary,
    linear: Controller,
    gamma_cap: float,
    schedule: Schedule,
    surrogate: Surrogate | None = None,
    shaped: bool = False,
) -> Learner:
    """Its batch has a bounded size however long the log, and no held-out sample."""
    training = problem.pairs.split()[0]
    samples = training.sample(SURROGATE_SAMPLES)
    lift = Lift.as_given(dictionary, problem.logged.coords, samples.now, problem.statistics.whitening(samples))
    size = max(schedule.tuning.batch_samples, SAMPLES_PER_COLUMN * (len(lift.mixing) + problem.coords.m))
    return Learner(problem, dictionary, training.sample(size), linear, gamma_cap, surrogate, shaped)


def _for_recovery(
    problem: Problem,
    plants: Dynamics,
    like: Tensor,
    linear: Controller,
    objective: Objective,
    schedule: Schedule,
    rng: np.random.Generator,
    validity: Validity | None,
) -> tuple[Validation, Loss]:
    """Without an observer, runs begin where the log's did and return to the operating point."""
    (training, held_out), scale = problem.pairs.split(), problem.statistics.window_scale
    # Half of the validation starts come from held-out data; the rest cover the corners that those miss.
    half = schedule.tuning.validation_runs // 2 * MEMBERS
    starts = rng.permutation(np.vstack([draw_starts(part, scale, half, rng) for part in (held_out, problem.pairs)]))
    environment = Environment(problem, linear, plants, like.new_tensor(starts), objective.settling_ceiling)
    practice = draw_starts(training, scale, LOSS_STARTS * MEMBERS, rng)
    region = None if validity is None else RegionTerm(plants, validity, practice, like, rng)
    return (
        Validation(environment, linear, starts, objective, schedule, region),
        Loss(environment, linear, practice, objective, problem.hold, region),
    )


def _validity(problem: Problem, surrogate: Any) -> Validity:
    if (validity := problem.validity(surrogate)) is None:
        raise DataError(
            f"A region needs a bound on the surrogate's error, from at least {FEWEST_HELD_OUT} held-out samples. "
            "Log more, or train with region=0."
        )
    return validity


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
