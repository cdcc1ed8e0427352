"""Where training with an observer starts: the best of a grid of metrics, deadbands and filters for the linear design.

An error matters only as far as it moves the input. So the metric is turned towards the gain K, or towards what K
will make of the error as the model carries it on. A slower filter passes on less noise, which needs less deadband.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.feedback import time_constant
from koetc_learn.designing.estimation import Estimation
from koetc_learn.designing.problem import Problem
from koetc_learn.identification.state_space import powers
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.training.learner import METRIC_BOUND
from koetc_learn.training.operation_validation import OperationValidation, Trials
from koetc_learn.training.refinement import RUNS, Refinement

TURNS = (0.1, 0.02)  # the weight that is left to a direction which the gain ignores
TOLERANCES = np.geomspace(0.004, 1, 8).tolist()  # of the error in an input of size one
FILTERS = list(product((1.0, 4.0, 2.0, 0.5, 0.25), (1.0, 0.3)))  # the arguments of `Estimation.retuned`
USED_BOUND = 0.95  # of the metric's, which can be approached but not reached
FINER = np.geomspace(0.6, 1.7, 4).tolist()  # factors on the best deadband so far


class FirstTrigger(NamedTuple):
    log_metric: Array
    tolerance: float  # see `Learner.tolerance`
    estimation: Estimation


def first_trigger(
    problem: Problem, linear: Controller, validation: OperationValidation, gamma_cap: float, rng: np.random.Generator
) -> FirstTrigger:
    assert problem.estimation is not None
    linear = replace(linear, hold_rule=problem.hold, trigger_rule=problem.trigger)
    K, search = (
        linear.gain / problem.statistics.input_scale[:, None],
        Refinement(problem, linear, validation, gamma_cap),
    )
    ahead = (1, int(time_constant(problem.alpha) / 2) + 2)
    metrics = [0 * linear.A] + [_turned(K @ powers(linear.A, steps), turn) for steps, turn in product(ahead, TURNS)]
    own = linear.deadband * float(np.linalg.norm(K)) or 1.0
    coarse, finer = (TOLERANCES, FINER) if problem.tunes_deadband else ([own], [1.0])

    def best(
        options: list[tuple[Array, float, tuple[float, float]]], trials: Trials
    ) -> tuple[Array, float, tuple[float, float]]:
        points = np.array([search.point(metric, tolerance / own, *factors) for metric, tolerance, factors in options])
        return options[int(search.score(points, trials)[0].argmin())]

    some = validation.some_trials(np.zeros((MEMBERS, 0), dtype=int), RUNS, rng)
    metric, tolerance, _ = best(list(product(metrics, coarse, FILTERS[:1])), some)
    _, tolerance, factors = best(list(product([metric], [tolerance * f for f in finer], FILTERS)), some)
    return FirstTrigger(metric, tolerance, problem.estimation.retuned(*factors))


def _turned(responses: Array, turn: float) -> Array:
    """log W, for `W'W` like the sum of squares of `responses` (steps, m, p)."""
    values, vectors = np.linalg.eigh((responses.mT @ responses).sum(0))
    logarithm = np.log((1 - turn**2) * np.maximum(values / values[-1], 0) + turn**2) / 2
    logarithm -= logarithm.mean()
    logarithm *= min(1, USED_BOUND * METRIC_BOUND / (np.linalg.norm(logarithm) + 1e-300))
    return (vectors * logarithm) @ vectors.T
