"""Where the gradient steps start: a metric, a deadband and a filter from a grid, or features from a fit."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Array
from koetc_learn.data.linearisation import MOST_WEIGHT, RADIUS, LinearisationPrior
from koetc_learn.data.pairs import Samples
from koetc_learn.data.regression import regress
from koetc_learn.data.statistics import Statistics
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import KoetcError
from koetc_learn.identify.estimation import IGNORED_WEIGHT, responses, turned
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.feedback import time_constant
from koetc_learn.models.edmd import Batch
from koetc_learn.models.surrogate import Surrogate
from koetc_learn.training.learner import METRIC_BOUND, Learner, Trainable
from koetc_learn.training.refinement import RUNS, Refinement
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


class SurrogateSamples:
    """With the anchors, no feature of second order can change the model's linear part, or be driven by it.

    The loop's modes then do not depend on the dictionary, and γ* moves smoothly with its weights.
    """

    def __init__(self, surrogate: Surrogate, problem: Problem, linear: Controller) -> None:
        samples, statistics = problem.samples, problem.statistics
        self._surrogate, self._linear = surrogate, linear
        self._coords, self._noisy = statistics.coords, bool(statistics.noise.any())
        probes = RADIUS * np.diag(np.r_[statistics.window_scale, statistics.input_scale])
        now, u = np.hsplit(probes, [self._coords.size])
        following = self._coords.shift(now, u, probes @ _slope(surrogate, samples, statistics))
        self.anchors = LinearisationPrior(Samples(now, u, following), MOST_WEIGHT / RADIUS)

    def batch(self, logged: Batch, closed_loop: bool) -> Batch:
        """The logged samples, or their windows under the linear design's inputs."""
        if not closed_loop:
            return logged
        u = self._linear.policy.input(self._linear.lift_windows(logged.windows[-2].numpy()))
        return self._answering(logged, torch.from_numpy(u))

    def without_noise(self, batch: Batch) -> Batch:
        """Which L-BFGS would fit."""
        return self._answering(batch, batch.inputs[-1]) if self._noisy else batch

    def _answering(self, batch: Batch, u: Tensor) -> Batch:
        """The windows of `batch`, with the inputs `u`. On clean data the surrogate only says what they change."""
        now, surrogate = batch.windows[-2], Surrogate(*(part.to(u) for part in self._surrogate.buffers()))
        following = surrogate(now, u)
        if not self._noisy:
            following = following + (batch.windows[-1, :, : self._coords.n] - surrogate(now, batch.inputs[-1]))
        return Batch(torch.stack([now, self._coords.shift(now, u, following)]), u[None], batch.weights)


def _slope(surrogate: Surrogate, samples: Samples, statistics: Statistics) -> Array:
    """The members' mean linear part. What it lays on redundant delays moves to the columns that determine them."""
    slope = surrogate.L.mean(0).numpy()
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
            score = validation.judge(learner().loops).summary()["score"] if learner.problem.hold.runs_model else 0
        fits.append((score, closed_loop, error, copy.deepcopy(learner.state_dict())))
    _, closed_loop, error, state = min(fits, key=lambda fit: fit[0])
    learner.load_state_dict(state)
    return closed_loop, error


def _bounded(log_metric: Array) -> Array:
    return log_metric * min(1, USED_BOUND * METRIC_BOUND / (np.linalg.norm(log_metric) + 1e-300))
