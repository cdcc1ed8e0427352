"""Fitting a dictionary's parameters for prediction: by the state's error when the lifted model runs free."""

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.quasi_newton import minimise
from koetc_learn.data.pace import stride
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import Statistics
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.identification import lifted_fit
from koetc_learn.identification.lifted_tables import RIDGE

HORIZON = 10  # steps at the usual pace
SAMPLES, STARTS, ITERATIONS = 2000, 500, 120
RANK_FLOOR = 1e-4  # keeps the fit defined, and features apart
EXACT = 1e-6  # a relative error that nothing is gained by beating


def fit_for_prediction(lift: Lift, pairs: Pairs, statistics: Statistics, seed: int) -> None:
    """In place. A and B follow the features, fitted as they will be in the end."""
    if not (parameters := [part for part in lift.parameters() if part.requires_grad]):
        return
    (n, m), p = (pairs.coords.n, pairs.coords.m), lift.mixing.shape[1]
    steps = min(HORIZON * stride(pairs), int(np.diff(pairs.spans).max() + 1) // 2)
    starts = np.random.default_rng(seed).permutation(pairs.ahead(steps).rows(4 * STARTS))[:STARTS]
    ahead = starts + np.arange(steps)[:, None]
    first, inputs = torch.from_numpy(pairs.windows(starts)), torch.from_numpy(pairs.inputs(ahead))
    following = torch.from_numpy((pairs.data.state_rows[ahead + 1] - pairs.coords.state) / statistics.state_scale)
    batch = lifted_fit.Batch.weighted(pairs.sample(SAMPLES), statistics)
    readout = torch.from_numpy(lift.readout(n) / statistics.state_scale)

    def loss() -> Tensor:
        evaluate = lift.evaluator()
        table = lifted_fit.resolved(batch.rows(evaluate), p, m)
        ridge = RIDGE * torch.linalg.vector_norm(table[:, :p], dim=0) * lift.nonlinear
        (A, B), states = lifted_fit.fit(table, p, ridge, RANK_FLOOR), [evaluate(first)]
        for u in inputs:
            states.append(states[-1] @ A.T + u @ B.T)
        # By its log, each horizon counts alike, also where an unstable plant's error grows.
        return ((torch.stack(states[1:]) @ readout - following).square().mean((1, 2)) + EXACT**2).log().mean()

    minimise(loss, parameters, ITERATIONS)
