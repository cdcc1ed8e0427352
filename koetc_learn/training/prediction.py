"""Training a dictionary for prediction alone: the usual deep Koopman practice, kept for comparison."""

import torch

from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError
from koetc_learn.identification import lifted_fit
from koetc_learn.identification.surrogate_fit import SURROGATE_SAMPLES
from koetc_learn.training.learner import PENALTY_SAMPLES

LEARNING_RATE = 0.02  # falls to zero
RANK_FLOOR = 1e-4  # with no ridge, features tend to merge, and the fit must stay defined
ERROR_FLOOR = 1e-6  # an observable that is predicted this well earns nothing more
PENALTY_WEIGHT = 0.1  # keeps the features from collapsing to what is easiest to predict


def train_for_prediction(problem: Problem, dictionary: Dictionary, steps: int = 300) -> Dictionary:
    """A copy of the dictionary that minimises each observable's relative one-step error, for `scale=True`."""
    if problem.coords.delays:
        raise ArgumentError("Training for prediction alone does not take delays.")
    samples, statistics = problem.pairs.split()[0].sample(SURROGATE_SAMPLES), problem.statistics
    lift = Lift.as_given(dictionary, problem.coords, samples.now, statistics.whitening(samples))
    if not (parameters := list(lift.parameters())):
        return lift.dictionary
    batch, (p, m) = (
        lifted_fit.Batch.weighted(samples, statistics),
        (lift.mixing.shape[1], problem.coords.m),
    )
    states, optimizer = batch.windows[-2, :PENALTY_SAMPLES] @ lift.scaling, torch.optim.Adam(parameters)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
        table = lifted_fit.resolved(batch.rows(lift.evaluator()), p, m)
        A, B = lifted_fit.fit(table, p, table.new_zeros(p), floor=RANK_FLOOR)
        error = (table[:, -p:] - table[:, :-p] @ torch.cat([A, B], 1).T).square().sum(0) / table[:, -p:].square().sum(0)
        optimizer.zero_grad()
        ((error + ERROR_FLOOR).log().mean() + PENALTY_WEIGHT * lift.dictionary.penalty(states)).backward()
        optimizer.step()
    return lift.dictionary
