"""The set-up of training: the linear design to start from, the plant to run on, the task, and the first guess.

It is the only part of training that asks whether the state is measured or estimated.
"""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Array, Given, Transition, Values
from koetc_learn._support.arrays import converted, like
from koetc_learn._support.devices import to_tensor, widest_float
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.linearisation import MOST_WEIGHT, RADIUS, LinearisationPrior
from koetc_learn.data.pairs import Samples
from koetc_learn.data.regression import regress
from koetc_learn.data.statistics import SURROGATE_SAMPLES, Statistics
from koetc_learn.designing.design import linear_baseline
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import ArgumentError, DataError, KoetcError, warn
from koetc_learn.identify.candidates import state_warnings
from koetc_learn.identify.estimation import IGNORED_WEIGHT, responses, turned
from koetc_learn.identify.expansion import resized
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.policy import check_rules
from koetc_learn.loop.scenario import mean_interval
from koetc_learn.loop.triggers import Trigger
from koetc_learn.models.dynamics import Dynamics, MeasuredDynamics, checked_step
from koetc_learn.models.edmd import Batch
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import FEWEST_HELD_OUT, MEMBERS, NeuralEnsemble
from koetc_learn.plants.collection import as_plant
from koetc_learn.training.gradients import LikelihoodRatio, ThroughTheLoop
from koetc_learn.training.learner import METRIC_BOUND, Learner, Trainable
from koetc_learn.training.loss import Loss
from koetc_learn.training.refinement import RUNS, Refinement
from koetc_learn.training.region_term import RegionTerm
from koetc_learn.training.regulation import PRACTICE_STARTS, PushedRegulation, Regulation, draw_starts
from koetc_learn.training.settings import Objective, Schedule
from koetc_learn.training.tracking import Tracking
from koetc_learn.training.validation import Validation
from koetc_learn.verify.worst_step import why_no_region

TURNS = (IGNORED_WEIGHT, 0.02)  # the weight that is left to a direction which the gain ignores
TOLERANCES = np.geomspace(0.004, 1, 8).tolist()  # of the error in an input of size one
FILTERS = list(product((1.0, 4.0, 2.0, 0.5, 0.25), (1.0, 0.3)))  # the arguments of `EstimatedState.retuned`
HEARTBEATS = (1.0, 0.25, 0.5, 2.0, 4.0)
USED_BOUND = 0.95  # of the metric's, which can be approached but not reached
MANY_FAILURES = 1 / 3  # of the validation runs. Training mends fewer by itself

FEWEST_PER_COLUMN = 4  # of a log, for a fit with something left to hold out
STATE_BOUND = 5  # runs are clamped to this multiple of the logged range, so that a lost one stays finite
FITTED_RIDGE = 0.03  # of the ridge of a hold that runs the model, which would spoil the digits of a fit to clean data
# Each task, and the gradient that suits it: a recovery is short enough to be run whole, many times over.
TASKS: dict[str, tuple[Any, Any]] = {
    "regulation": (Regulation, LikelihoodRatio),
    "tracking": (Tracking, ThroughTheLoop),
}


class FirstTrigger(NamedTuple):
    log_metric: Array
    tolerance: float  # see `Learner.log_tolerance`
    noises: tuple[float, float]  # factors on those that the filter expects
    heartbeat: float  # a factor on one that is free


def first_trigger(
    problem: Problem, linear: Controller, validation: Validation, trainable: Trainable, rng: np.random.Generator
) -> tuple[FirstTrigger, Problem]:
    """The best of a grid, for the linear design, and the problem with that filter and heartbeat.

    An error matters only as far as it moves the input. So the metric is turned towards the gain K, or towards what K
    will make of the error as the model carries it on. A slower filter passes on less noise, which needs less deadband.
    """
    linear = replace(linear, hold_rule=problem.hold, trigger_rule=problem.trigger)
    K, search = (
        linear.gain / problem.statistics.input_scale[:, None],
        Refinement(problem, linear, validation, trainable),
    )
    seen = product((K[None], responses(K, linear.A, time_constant(problem.alpha))), TURNS)
    metrics = [0 * linear.A] + [_bounded(turned(*one)) for one in seen]
    own, trials = linear.deadband * float(np.linalg.norm(K)) or 1.0, validation.some_trials(RUNS, rng)
    coarse, finer = (TOLERANCES, validation.task.deadband_factors) if trainable.deadband else ([own], [1.0])

    def point(one: FirstTrigger) -> Array:
        return search.point(one.log_metric, one.tolerance / own, *one.noises, heartbeat=one.heartbeat)

    def best(*choices: Any) -> FirstTrigger:
        options = list(map(FirstTrigger._make, product(*choices)))
        return options[int(search.score(np.array(list(map(point, options))), trials)[0].argmin())]

    metric, tolerance, _, heartbeat = best(metrics, coarse, FILTERS[:1], [1.0])
    if problem.free_heartbeat:
        _, tolerance, _, heartbeat = best([metric], coarse, FILTERS[:1], HEARTBEATS)
    first = best([metric], [tolerance * factor for factor in finer], FILTERS, [heartbeat])
    return first, search.problem_at(point(first))


def _with_enough_caution(
    problem: Problem, linear: Controller, validation: Validation, others: list[Trigger]
) -> Problem:
    """Where the first design fails many runs, no gradient leads to one that does not, so the trigger must give way."""

    def failures(trigger: Trigger) -> float:
        loop = validation.task.loop_of(replace(linear, hold_rule=problem.hold, trigger_rule=trigger))
        return validation.judge(loop).summary()["lost"]

    if not others or failures(problem.trigger) <= MANY_FAILURES * float(validation.trials.saved.sum()):
        return problem
    return replace(problem, trigger=min(others, key=failures))


class SurrogateSamples:
    """With the prior, no feature of second order can change the model's linear part, or be driven by it.

    The loop's modes then do not depend on the dictionary, and γ* moves smoothly with its weights.
    """

    def __init__(self, surrogate: NeuralEnsemble, problem: Problem, linear: Controller) -> None:
        samples, statistics = problem.samples, problem.statistics
        self._surrogate, self._linear = surrogate, linear
        self._coords, self._noisy = statistics.coords, bool(statistics.noise.any())
        probes = RADIUS * np.diag(np.r_[statistics.window_scale, statistics.input_scale])
        now, u = np.hsplit(probes, [self._coords.size])
        following = self._coords.shift(now, u, probes @ _slope(surrogate, samples, statistics))
        self.prior = LinearisationPrior(Samples(now, u, following), MOST_WEIGHT / RADIUS)

    def batch(self, logged: Batch, closed_loop: bool) -> Batch:
        """The logged samples, or their windows under the linear design's inputs."""
        if not closed_loop:
            return logged
        u = self._linear.policy.input(self._linear.lift_module(logged.windows[-2].numpy()))
        return self._answering(logged, torch.from_numpy(u))

    def without_noise(self, batch: Batch) -> Batch:
        """Which L-BFGS would fit."""
        return self._answering(batch, batch.inputs[-1]) if self._noisy else batch

    def _answering(self, batch: Batch, u: Tensor) -> Batch:
        """The windows of `batch`, with the inputs `u`. On clean data the surrogate only says what they change."""
        now, surrogate = batch.windows[-2], self._surrogate
        following = surrogate(now, u)
        if not self._noisy:
            following = following + (batch.windows[-1, :, : self._coords.n] - surrogate(now, batch.inputs[-1]))
        return Batch(torch.stack([now, self._coords.shift(now, u, following)]), u[None], batch.weights)


def _slope(surrogate: NeuralEnsemble, samples: Samples, statistics: Statistics) -> Array:
    """The members' mean linear part. What it lays on redundant delays moves to the columns that determine them."""
    slope = surrogate.L.mean(0)
    if not statistics.redundant:
        return slope
    columns, scale = np.hstack([samples.now, samples.input]), np.r_[statistics.window_scale, statistics.input_scale]
    kept, moved = np.delete(np.arange(len(slope)), statistics.redundant), np.zeros_like(slope)
    moved[kept] = regress(columns[:, kept] / scale[kept], columns @ slope)[0] / scale[kept, None]
    return moved


def first_features(
    learner: Learner, samples_of: SurrogateSamples, validation: Validation, iterations: int
) -> tuple[bool, float]:
    """Returns whether they were fitted to the closed loop, and their relative error.

    A feature's next value is bilinear in the state and the input, which no linear model holds under a log's dither.
    A hold that runs the model therefore also tries the logged states under the linear design's own inputs. That
    leans on the surrogate, so validation decides.
    """
    untrained, fits = copy.deepcopy(learner.state_dict()), []
    for closed_loop in (False, True) if learner.problem.hold.runs_model else (False,):
        learner.load_state_dict(untrained)
        learner.batch, score = samples_of.batch(learner.logged_batch, closed_loop), math.inf
        error = learner.fit_features(samples_of.without_noise(learner.batch), iterations)
        with suppress(KoetcError), torch.no_grad():
            score = validation.judge(learner().loop).summary()["score"] if learner.problem.hold.runs_model else 0
        fits.append((score, closed_loop, error, copy.deepcopy(learner.state_dict())))
    _, closed_loop, error, state = min(fits, key=lambda fit: fit[0])
    learner.load_state_dict(state)
    return closed_loop, error


def _bounded(log_metric: Array) -> Array:
    return log_metric * min(1, USED_BOUND * METRIC_BOUND / (np.linalg.norm(log_metric) + 1e-300))


@dataclass(frozen=True)
class Parts:
    learner: Learner
    loss: Loss
    validation: Validation
    surrogate: NeuralEnsemble | StateSpaceEnsemble
    samples_of: SurrogateSamples | None  # if the surrogate has something to teach the features


def set_up(
    problem: Problem, dictionary: Dictionary, objective: Objective, schedule: Schedule, plant: Given, task: str | None
) -> Parts:
    """By default, a measured state learns to recover, and an observer's estimate to operate."""
    problem, found, dictionary = _checked(problem), problem.observed, resized(dictionary, problem.reduction)
    dtype = torch.float32 if schedule.precision == "float32" else widest_float(problem.device)
    example, rng = torch.zeros((), dtype=dtype, device=problem.device), np.random.default_rng([schedule.seed, 1])

    linear = linear_baseline(problem, scale=True)
    # A nonlinear surrogate shows the model's error to training itself. The linear model's says little about the lift's.
    residual = linear.info["residual"] if found else 0.0
    trigger = problem.trigger.adapted(linear.policy, problem.hold, residual)
    problem = replace(problem, trigger=trigger.for_a_region() if objective.region else trigger)
    law = replace(linear, hold_rule=problem.hold, trigger_rule=problem.trigger).law
    for policy in (law.policy, law.policy.converted(to_tensor)):
        check_rules(policy)
    if objective.region and (reason := why_no_region(law)):
        raise ArgumentError(f"There is no region to train for. {reason} Set the objective's region to 0.")
    trainable = Trainable(
        max(schedule.tuning.gamma_cap, 0 if found else linear.gamma) if objective.safeguards else math.inf,
        not isinstance(problem.deadband, float) and bool(problem.statistics.noise.any()), bool(objective.region),
    )  # fmt: skip

    surrogate = problem.estimation.surrogate(seed=schedule.seed, device=example.device)
    dynamics = _dynamics(problem, surrogate, plant, example)
    make_task, gradient = TASKS[task or ("tracking" if found else "regulation")]
    if schedule.pushes is not None:
        if problem.estimation.estimator.tracked:
            raise ArgumentError(
                "With track, training meets impulse disturbances anyway, beside set-point steps and loads. Leave "
                "out pushes."
            )
        make_task, gradient = (
            partial(PushedRegulation, interval=mean_interval(schedule.pushes, problem.alpha)),
            LikelihoodRatio,
        )
    region = _region(problem, surrogate, dynamics, objective.region, example, rng) if objective.region else None
    validation = Validation(make_task(problem, linear, dynamics, example, objective, schedule.tuning), rng, region)

    ridge = min(problem.hold.feature_ridge, problem.trigger.feature_ridge)
    if found is None:
        assert isinstance(surrogate, NeuralEnsemble)
        problem = _with_enough_caution(problem, linear, validation, trigger.more_cautious())
        samples_of, first = SurrogateSamples(surrogate, problem, linear), None
        prior, ridge = (
            samples_of.prior,
            ridge * (FITTED_RIDGE if problem.hold.runs_model and problem.estimation.clean else 1),
        )
    else:
        first, problem = first_trigger(problem, linear, validation, trainable, rng)
        samples_of, prior = None, found.prior()
    learner = Learner(problem, dictionary, linear, trainable, prior, ridge, schedule.tuning.batch_samples)
    if first is not None:
        learner.start_from(first.log_metric, first.tolerance)
    learner.log_tolerance.requires_grad_(len(validation.task.deadband_factors) == 1)
    estimator = converted(problem.estimation.estimator, validation.task.tensor)
    loss = Loss(validation.task, gradient, estimator, objective, rng, region)
    return Parts(learner.to(dtype).to(example.device), loss, validation, surrogate, samples_of)


def _checked(problem: Problem) -> Problem:
    (training, held_out), columns = problem.pairs.split(), problem.coords.size + problem.coords.m
    if len(training) < FEWEST_PER_COLUMN * columns or len(held_out) < 2:
        raise DataError(
            f"Too few samples to train and validate: the data have {len(problem.pairs)} transitions. Log hundreds, "
            "better thousands, or use design."
        )
    if not problem.estimation.state_is_measured:
        return problem
    warn(warnings := state_warnings(problem.logged))
    return replace(problem, warnings=problem.warnings + warnings)


def _region(
    problem: Problem,
    surrogate: NeuralEnsemble | StateSpaceEnsemble,
    plant: Given,
    weight: float,
    example: Tensor,
    rng: np.random.Generator,
) -> RegionTerm:
    if (validity := problem.estimation.validity(surrogate)) is None:
        raise DataError(
            f"A region needs a bound on the surrogate's error, from at least {FEWEST_HELD_OUT} held-out samples. "
            "Log more, or train with region=0."
        )
    training = problem.pairs.split()[0]
    starts = draw_starts(training, problem.statistics.window_scale, MEMBERS * PRACTICE_STARTS, rng)
    return RegionTerm(plant.step, validity, starts, training.sample(SURROGATE_SAMPLES).now, weight, example, rng)


def _dynamics(
    problem: Problem, surrogate: NeuralEnsemble | StateSpaceEnsemble, plant: Given, example: Tensor
) -> Dynamics:
    """The surrogate, or the user's differentiable plant, in deviations from the operating point."""
    coords, convert = problem.logged.coords, like(example)
    if plant is not None:
        if coords.delays or problem.reduction:
            raise ArgumentError(
                "Training through a plant needs its whole state in the data. Use delays=0 and the full rank, or "
                "no plant."
            )
        given = checked_step(as_plant(plant, coords.sample_time), coords.n, coords.m, example)
        step: Transition = partial(_in_deviations, given, coords.converted(convert))
    elif isinstance(surrogate, NeuralEnsemble):
        step = surrogate.converted(convert).evaluator()
    else:
        return surrogate.converted(convert)
    bound = STATE_BOUND * np.abs(problem.logged.data.state_rows - coords.state).max(0)
    return MeasuredDynamics(step, coords, convert(problem.estimation.noise), convert(bound), MEMBERS)


def _in_deviations(step: Transition, coords: Coordinates, x: Tensor, u: Tensor) -> Values:
    return coords.deviation(step(x + coords.state, u + coords.input))
