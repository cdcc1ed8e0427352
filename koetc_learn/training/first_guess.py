"""Where the gradient steps start: a metric, a deadband and a filter from a grid, or features from a fit."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.feedback import time_constant
from koetc_learn.designing.metric import IGNORED_WEIGHT, responses, turned
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import KoetcError
from koetc_learn.training.learner import METRIC_BOUND, Freedom, Learner
from koetc_learn.training.refinement import RUNS, Refinement
from koetc_learn.training.stand_in import StandIn
from koetc_learn.training.validation import Validation

TURNS = (IGNORED_WEIGHT, 0.02)  # the weight that is left to a direction which the gain ignores
TOLERANCES = np.geomspace(0.004, 1, 8).tolist()  # of the error in an input of size one
FILTERS = list(product((1.0, 4.0, 2.0, 0.5, 0.25), (1.0, 0.3)))  # the arguments of `Estimation.retuned`
HEARTBEATS = (1.0, 0.25, 0.5, 2.0, 4.0)
USED_BOUND = 0.95  # of the metric's, which can be approached but not reached


class FirstTrigger(NamedTuple):
    log_metric: Array
    tolerance: float  # see `Learner.log_tolerance`
    noises: tuple[float, float]  # factors on those that the filter expects
    heartbeat: float  # a factor on one that is free


def first_trigger(
    problem: Problem, linear: Controller, validation: Validation, freedom: Freedom, rng: np.random.Generator
) -> tuple[FirstTrigger, Problem]:
    """The best of a grid, for the linear design, and the problem with that filter and heartbeat.

    An error matters only as far as it moves the input. So the metric is turned towards the gain K, or towards what K
    will make of the error as the model carries it on. A slower filter passes on less noise, which needs less deadband.
    """
    linear = replace(linear, hold_rule=problem.hold, trigger_rule=problem.trigger)
    K, search = linear.gain / problem.statistics.input_scale[:, None], Refinement(problem, linear, validation, freedom)
    seen = product((K[None], responses(K, linear.A, time_constant(problem.alpha))), TURNS)
    metrics = [0 * linear.A] + [_bounded(turned(*one)) for one in seen]
    own, trials = linear.deadband * float(np.linalg.norm(K)) or 1.0, validation.some_trials(RUNS, rng)
    coarse, finer = (TOLERANCES, validation.task.deadband_factors) if freedom.deadband else ([own], [1.0])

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


def first_features(learner: Learner, stand_in: StandIn, validation: Validation, iterations: int) -> tuple[bool, float]:
    """Returns whether they were fitted to the closed loop, and their relative error.

    A feature's next value is bilinear in the state and the input, which no linear model holds under a log's dither.
    A hold that runs the model therefore also tries the logged states under the linear design's own inputs. That
    leans on the surrogate, so validation decides.
    """
    untrained, fits = copy.deepcopy(learner.state_dict()), []
    for closed_loop in (False, True) if learner.problem.hold.runs_model else (False,):
        learner.load_state_dict(untrained)
        learner.batch, score = stand_in.batch(learner.logged_batch, closed_loop), math.inf
        error = learner.fit_features(stand_in.without_noise(learner.batch), iterations)
        with suppress(KoetcError), torch.no_grad():
            score = validation.judge(learner().loops).summary()["score"] if learner.problem.hold.runs_model else 0
        fits.append((score, closed_loop, error, copy.deepcopy(learner.state_dict())))
    _, closed_loop, error, state = min(fits, key=lambda fit: fit[0])
    learner.load_state_dict(state)
    return closed_loop, error


def _bounded(log_metric: Array) -> Array:
    return log_metric * min(1, USED_BOUND * METRIC_BOUND / (np.linalg.norm(log_metric) + 1e-300))
