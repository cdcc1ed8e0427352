"""The lifted model of a fixed dictionary, and its LQR gain."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn._support.devices import CPU, has_float64
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import regress, rms
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.rates import TOLERATED_DEMAND
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import InfeasibleError
from koetc_learn.identification import lifted_fit
from koetc_learn.synthesis import modes
from koetc_learn.synthesis.layers import GainLayer

# The ridge on the features of an inexact lift. The later ones serve when the first leaves a slow mode that the
# input seems to reach only through the residual, and that LQR then answers with an absurd gain.
RIDGES = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)


class Solution(NamedTuple):
    A: Array
    B: Array
    K: Array
    ridge: float


class FixedModel:
    """The lifted data, compressed in one pass over the log."""

    def __init__(self, problem: Problem, dictionary: Dictionary, scale: bool, plain_metric: bool = False) -> None:
        self.problem, samples, m = problem, problem.samples, problem.coords.m
        self.scaled = scale = scale or not problem.sensing.has_units
        scaling = problem.statistics.whitening(samples) if scale else None
        self.lift = Lift.as_given(dictionary, problem.logged.coords, samples.now, scaling)
        if (found := problem.estimation) is not None and found.models.maps and scaling is not None:
            # The dictionary has gone into the maps. Untrained features of the estimate on top only spoil the gain.
            self.lift.mixing = torch.eye(len(self.lift.mixing), problem.coords.size, dtype=torch.float64)
            if not plain_metric:
                self.lift.scaling, scale = torch.from_numpy(found.turned_to_the_gain(scaling)), False
        self.p = self.lift.mixing.shape[1]
        lifted_fit.check_sample_count(len(problem.pairs), self.p, m)
        with torch.no_grad():
            self.z = self.lift(torch.from_numpy(samples.now)).numpy()
        if scale:
            size = np.maximum(rms(self.z), 1e-300)
            self.lift.mixing, self.z = self.lift.mixing / torch.from_numpy(size), self.z / size
        self.size = rms(self.z)

        with torch.no_grad():
            self._prior = (
                None
                if problem.anchors is None
                else lifted_fit.anchor_rows(problem.anchors, self.lift, len(problem.pairs), self.lift.mixing)
            )

        self.training, self.held_out = parts = problem.pairs.split()
        self.training_table, *rest = self._tables([part for part in parts if len(part)])
        self.table = lifted_fit.compress([self.training_table, *rest])
        # Blocks of time leave gaps of `delays` pairs between them, which only a long log can do without.
        if sum(map(len, parts)) < 0.99 * len(problem.pairs):
            (self.table,) = self._tables([problem.pairs])
        lifted_fit.check_rank(self.table[:, -2 * self.p - m :], self.p, m)

    def fit(self, table: Tensor, ridge: float = RIDGES[0]) -> tuple[Array, Array]:
        table = lifted_fit.resolved(table, self.p, self.problem.coords.m)
        feature_sizes = torch.linalg.vector_norm(table[:, : self.p], dim=0) * self.lift.nonlinear.to(table.device)
        prior = None if self._prior is None else self._prior.to(table.device)
        A, B = lifted_fit.fit(table, self.p, ridge * feature_sizes, prior=prior)
        return A.cpu().numpy(), B.cpu().numpy()

    def residual(self, A: Array, B: Array) -> float:
        """The model's rms error, relative to the lifted state, with the observables at size one."""
        table = lifted_fit.resolved(self.table, self.p, B.shape[1]).cpu().numpy()
        error = table[:, -self.p :] - table[:, : -self.p] @ np.hstack([A, B]).T
        return float(np.linalg.norm(error / self.size) / np.linalg.norm(table[:, : self.p] / self.size))

    def unit(self, A: Array, B: Array) -> tuple[Array, Array]:
        """The model in coordinates where observables and inputs have size one."""
        return A * self.size / self.size[:, None], B * self.problem.statistics.input_scale / self.size[:, None]

    def lqr(self) -> Solution:
        """The first fit whose gain asks for inputs like the logged ones, or for little more than any other does."""
        found, errors = [], []
        for ridge in RIDGES if self.lift.nonlinear.any() else RIDGES[:1]:
            A, B = self.fit(self.table, ridge)
            try:
                solution = Solution(A, B, self._lqr_gain(A, B), ridge)
            except InfeasibleError as error:
                errors.append(error)
                continue
            demand = (rms(self.z @ solution.K.T) / self.problem.statistics.input_scale).max()
            if demand <= TOLERATED_DEMAND:
                return solution
            found.append((demand, solution))
        if not found:
            raise errors[0]
        least = min(demand for demand, _ in found)
        return next(solution for demand, solution in found if demand <= 2 * least)

    def _lqr_gain(self, A: Array, B: Array) -> Array:
        problem, input_size = self.problem, self.problem.statistics.input_scale
        modes.check_decay_rate(*self.unit(A, B), problem.alpha)
        readout = regress(self.z / self.size, problem.samples.now[:, : problem.coords.n])[0]
        Q, R = readout @ problem.Q @ readout.T, problem.R * np.outer(input_size, input_size)
        # A trace of weight on every observable makes the gain unique, and stabilises modes that x does not show.
        Q += 1e-10 * max(np.trace(Q), 1e-3 * np.trace(R)) * np.eye(len(Q))
        matrices = (torch.from_numpy(matrix).to(self.table.device) for matrix in (*self.unit(A, B), Q, R))
        return GainLayer(problem.alpha, problem.backend)(*matrices).cpu().numpy() * input_size[:, None] / self.size

    def _tables(self, parts: list[Pairs]) -> list[Tensor]:
        self.lift.to(self.problem.device if has_float64(self.problem.device) else CPU)
        tables = [lifted_fit.lifted_rows(self.lift, part, self.problem.statistics) for part in parts]
        self.lift.to(CPU)
        return tables
