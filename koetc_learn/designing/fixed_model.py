"""The lifted model of a fixed dictionary, and its LQR gain."""

import copy
from typing import NamedTuple

import numpy as np
import torch

from koetc_learn._support.checks import Array
from koetc_learn.data.regression import regress, rms
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.rates import TOLERATED_DEMAND
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import InfeasibleError
from koetc_learn.identification.lifted_tables import RIDGE, LiftedTables
from koetc_learn.models.model import Model
from koetc_learn.synthesis import modes
from koetc_learn.synthesis.layers import GainLayer

# The later ridges serve when the first leaves a slow mode that the input seems to reach only through the residual, and
# that LQR then answers with an absurd gain.
RIDGES = (RIDGE, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)


class Solution(NamedTuple):
    A: Array
    B: Array
    K: Array
    ridge: float


class FixedModel(LiftedTables):
    """A fitted `Model` in place of the dictionary brings its lift, and for a measured state its A and B."""

    def __init__(self, problem: Problem, source: Dictionary | Model, scale: bool, plain_metric: bool = False) -> None:
        self.problem, samples, found = problem, problem.samples, problem.estimation
        self.scaled = scale = scale or not problem.sensing.has_units
        scaling = problem.statistics.whitening(samples) if scale else None
        if isinstance(source, Model) and source.cores is None:
            lift = copy.deepcopy(source.lift_module)
        else:
            dictionary = Polynomial(source.coords.n, 1) if isinstance(source, Model) else source
            lift = Lift.as_given(dictionary, problem.logged.coords, samples.now, scaling)
        if found is not None and found.models.maps and scaling is not None:
            # The dictionary has gone into the maps. Untrained features of the estimate on top only spoil the gain.
            lift.mixing = torch.eye(len(lift.mixing), problem.coords.size, dtype=torch.float64)
            if not plain_metric:
                lift.scaling, scale = torch.from_numpy(found.turned_to_the_gain(scaling)), False
        with torch.no_grad():
            z = lift(torch.from_numpy(samples.now)).numpy()
        unit = np.maximum(rms(z), 1e-300) if scale else np.ones(z.shape[1])
        lift.mixing, self.z = lift.mixing / torch.from_numpy(unit), z / unit
        self.size, self._given = rms(self.z), None
        if isinstance(source, Model) and found is None:
            self._given = source.A * unit / unit[:, None], source.B / unit[:, None]
        super().__init__(lift, problem.pairs, problem.statistics, problem.anchors, problem.device)

    def matrices(self, ridge: float = RIDGE) -> tuple[Array, Array]:
        """A and B, for all the data."""
        return self._given if self._given and ridge == RIDGE else self.fit(self.table, ridge)

    def unit(self, A: Array, B: Array) -> tuple[Array, Array]:
        """The model in coordinates where observables and inputs have size one."""
        return A * self.size / self.size[:, None], B * self.problem.statistics.input_scale / self.size[:, None]

    def lqr(self) -> Solution:
        """The first fit whose gain asks for inputs like the logged ones, or for little more than any other does."""
        found, errors = [], []
        for ridge in RIDGES if self.lift.nonlinear.any() else RIDGES[:1]:
            A, B = self.matrices(ridge)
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
