"""Fitting a dictionary's parameters for prediction, before or without any controller.

`fit` minimises the state's error when the lifted model runs free. Training starts from features that count by their
effect: the usual one-step residual weighs every observable alike, and spends the dictionary on predicting features
that nothing depends on.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.pairs import Pairs, stride
from koetc_learn.data.statistics import Statistics
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.identify.quasi_newton import minimise
from koetc_learn.models.edmd import Batch, Snapshots, edmd

HORIZON = 10  # steps at the usual pace
SAMPLES, STARTS, ITERATIONS = 2000, 500, 120
RANK_FLOOR = 1e-4  # keeps the fit defined, and features apart

EXACT = 1e-6  # a relative error that nothing is gained by beating
EFFECT_HORIZON = 8  # steps: enough for an error in a feature to pass through the others to the state
GRAM_FLOOR = 1e-9  # of each feature's squared size: they may merge on the way


def fit_for_prediction(lift: Lift, pairs: Pairs, statistics: Statistics, seed: int) -> None:
    """In place. A and B follow the features, fitted as they will be in the end."""
    if not (parameters := [part for part in lift.parameters() if part.requires_grad]):
        return
    n, m = pairs.coords.n, pairs.coords.m
    steps = min(HORIZON * stride(pairs), int(np.diff(pairs.spans).max() + 1) // 2)
    starts = np.random.default_rng(seed).permutation(pairs.ahead(steps).rows(4 * STARTS))[:STARTS]
    ahead = starts + np.arange(steps)[:, None]
    first, inputs = torch.from_numpy(pairs.windows(starts)), torch.from_numpy(pairs.inputs(ahead))
    following = torch.from_numpy((pairs.data.state_rows[ahead + 1] - pairs.coords.state) / statistics.state_scale)
    batch = Batch.weighted(pairs.sample(SAMPLES), statistics)
    readout = torch.from_numpy(lift.readout(n) / statistics.state_scale)

    def loss() -> Tensor:
        evaluate = lift.evaluator()
        (A, B), states = edmd(Snapshots.of(batch.rows(evaluate), lift, m)._replace(floor=RANK_FLOOR)), [evaluate(first)]
        for u in inputs:
            states.append(states[-1] @ A.T + u @ B.T)
        # By its log, each horizon counts alike, also where an unstable plant's error grows.
        return ((torch.stack(states[1:]) @ readout - following).square().mean((1, 2)) + EXACT**2).log().mean()

    minimise(loss, parameters, ITERATIONS)


class Features(NamedTuple):
    basis: Tensor  # (q, q): `features @ basis` are of size one, in falling order of their effect on the state
    sizes: Tensor  # (q,)
    error: float  # of the state's prediction, relative


def fit_features(lift: Lift, batch: Batch, prior: LinearisationPrior, iterations: int) -> Features:
    """Trains the dictionary of `lift` in place, if it has parameters. All is float64, on the CPU."""
    fit = _FeatureEffect(lift, batch, prior)
    if iterations and (parameters := [part for part in lift.parameters() if part.requires_grad]):
        minimise(lambda: (fit()[0] + EXACT**2).log(), parameters, iterations)
    with torch.no_grad():
        squared_error, effect, gram = fit()
        # Balanced coordinates: uncorrelated on the data, and orthogonal in their effect.
        root = torch.linalg.cholesky(gram)
        sizes, directions = torch.linalg.svd(effect @ root, full_matrices=True)[1:]
        basis = torch.linalg.solve_triangular(root.T, directions.T, upper=True)
        features = fit.features(batch.windows[-2]) * batch.weights * (len(fit.A) / fit.energy).sqrt()
        basis = basis / (torch.linalg.vector_norm(features @ basis, dim=0) + 1e-150)
        sizes = torch.nn.functional.pad(sizes, (0, len(basis) - len(sizes)))
    return Features(basis, sizes, squared_error.sqrt().item())


class _FeatureEffect:
    """`s+ = A s + B u + C f` and `f+ = F f`, where A and B are the prior's and f is the features' nonlinear part."""

    def __init__(self, lift: Lift, batch: Batch, prior: LinearisationPrior) -> None:
        self.lift, self.batch, size = lift, batch, len(lift.scaling)
        now, u, following = prior.samples[:3]
        scaling = lift.scaling.numpy()
        model = torch.from_numpy(np.linalg.solve(np.hstack([now @ scaling, u]), following @ scaling))
        self.A, self._probes = model[:size].T, torch.from_numpy(now[:size])
        self._states = batch.windows[-2:] @ lift.scaling * batch.weights
        self._unexplained = self._states[1] - torch.cat([self._states[0], batch.inputs[-1] * batch.weights], 1) @ model
        self.energy = self._states[0].square().sum()
        # The loop will correct the state, so an unstable mode must not make the last steps count alone.
        self._growth = max(1.0, float(torch.linalg.eigvals(self.A).abs().max()))

    def features(self, windows: Tensor) -> Tensor:
        dictionary = self.lift.dictionary
        return dictionary.evaluator()(windows @ self.lift.scaling[:, : dictionary.n])

    def __call__(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean squared relative error, the features' effect on the state, and their Gram matrix."""
        size, windows = len(self.A), self.batch.windows[-2:]
        values = self.features(torch.cat([self._probes, windows.flatten(0, 1)]))
        slope = torch.linalg.solve_ex(self._probes @ self.lift.scaling, values[:size]).result
        whole = values[size:].unflatten(0, (2, -1)) * self.batch.weights
        now, following = whole - self._states @ slope
        gram = now.T @ now + GRAM_FLOOR * torch.diag(whole[0].square().sum(0))
        targets = torch.cat([self._unexplained, following], 1)
        columns = torch.linalg.solve_ex(gram, now.T @ targets).result
        model = torch.cat([torch.nn.functional.pad(self.A, (0, 0, 0, len(gram))), columns.T], 1) / self._growth
        steps = [torch.eye(size, len(model), dtype=model.dtype)]
        for _ in range(EFFECT_HORIZON):
            steps.append(steps[-1] @ model)
        effect, residual = torch.cat(steps) / EFFECT_HORIZON**0.5, targets - now @ columns
        squared_error = ((effect.T @ effect) * (residual.T @ residual)).sum() / self.energy
        return squared_error, effect[:, size:], gram * size / self.energy
