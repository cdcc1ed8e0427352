"""A controller from a dictionary as given."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.devices import CPU, Device, cpu_default, has_float64, threads
from koetc_learn.control.controller import Controller
from koetc_learn.control.evidence import check_held_out, with_evidence
from koetc_learn.control.problem import Problem
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import regress, rms
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError, InfeasibleError
from koetc_learn.synthesis import identification, modes
from koetc_learn.synthesis.certificate import certify
from koetc_learn.synthesis.layers import GainLayer
from koetc_learn.synthesis.max_gamma import max_gamma_gain
from koetc_learn.synthesis.surrogate_fit import SURROGATE_SAMPLES, fit_surrogate

FEATURE_RIDGE = 0.3  # with less, high degrees on a short log get slow modes that the plant does not have


def design(
    data: Trajectories,
    dictionary: Dictionary,
    alpha: float | None = None,
    *,
    gain: Any = "lqr",
    gamma: float | None = None,
    scale: bool = False,
    time_constant: float | None = None,
    settling_time: float | None = None,
    Q: Any = None,
    R: Any = None,
    hold: str = "zoh",
    trigger: str = "static",
    deadband: float | None = None,
    heartbeat: int | None = None,
    delays: int = 0,
    operating_point: Any = None,
    input_limits: Any = None,
    backend: str = "auto",
    device: Device = "cpu",
) -> Controller:
    """Fit `z+ = A z + B u` on the dictionary's observables, choose `u = K z`, and certify a trigger.

    Args:
        alpha: the factor, in (0, 1], by which V must shrink in each step. Give this, `time_constant` or
            `settling_time` (seconds if the data have a sample time, else samples), or none of them.
        gain: "lqr", "max_gamma" (a local search for the largest γ*), or a matrix (m, p) to certify.
        gamma: a threshold up to γ* to run with. The default is just below γ*.
        scale: scale the observables to size one, rather than use them exactly as given.
        Q, R: weights of the cost `x'Qx + u'Ru` in the user's units: a scalar, a diagonal or a matrix.
            By default each column is weighted by one over its mean square in the data.
        hold: "zoh", or "predictive" for both ends to run the model between transmissions.
        trigger: "static", or "dynamic" to bank unused slack.
        deadband: an error in z that never triggers. By default it follows the data's noise.
        heartbeat: the most steps from one transmission to the next.
        delays: how many past samples of the states and inputs join the state.
        operating_point: `(state, input)`, or the state alone to have the input estimated. Default: zero.
        input_limits: `(low, high)`, each a number or one per input.
        backend: "cvxpylayers", "torch" or "auto".
        device: where the lift, the fit and the gain layer run: "cpu", "gpu" or a torch device.
    """
    with cpu_default(), threads(1):
        problem = Problem.of(
            data, alpha, time_constant=time_constant, settling_time=settling_time, Q=Q, R=R, hold=hold,
            trigger=trigger, deadband=deadband, heartbeat=heartbeat, delays=delays,
            operating_point=operating_point, input_limits=input_limits, backend=backend, device=device,
        )  # fmt: skip
        return solve(problem, dictionary, gain=gain, gamma=gamma, scale=scale)


def smallest_alpha(
    data: Trajectories, dictionary: Dictionary, *, delays: int = 0, operating_point: Any = None
) -> float:
    """The infimum of the feasible α: the squared modulus of the lifted model's slowest uncontrollable mode.

    It is 0 for a controllable model, and 1 or more for one that cannot be stabilised.
    """
    with cpu_default(), threads(1):
        problem = Problem.of(data, 1.0, delays=delays, operating_point=operating_point)
        model = FixedModel(problem, dictionary, scale=True)
        return abs(modes.slowest_uncontrollable_mode(*model.unit(*model.fit(model.table)))) ** 2


def solve(
    problem: Problem,
    dictionary: Dictionary,
    *,
    gain: Any = "lqr",
    gamma: float | None = None,
    scale: bool = False,
    surrogate_steps: int = 0,
) -> Controller:
    """`design` on a prepared problem. Without `surrogate_steps`, the surrogate's hidden layer stays random."""
    at_most = math.inf if gamma is None else checks.number("gamma", gamma, positive=True)
    model = FixedModel(problem, dictionary, scale)
    A, B = model.fit(model.table)
    modes.check_decay_rate(*model.unit(A, B), problem.alpha)
    certificate = certify(A, B, model.gain(A, B, gain), problem.alpha, at_most)
    if gamma is not None and gamma > certificate.gamma_star:
        raise InfeasibleError(
            f"gamma={gamma:g} cannot be certified: gamma* is {certificate.gamma_star:.6g}. Lower it."
        )
    controller = problem.controller(model.lift, certificate)

    held_out = None
    if identification.has_full_rank(model.training_table, len(A) + problem.frame.m):
        held_out = check_held_out(controller, model.fit(model.training_table), model.held_out)
    samples = model.training.sample(SURROGATE_SAMPLES)
    surrogate = fit_surrogate(samples, model.held_out, problem.statistics, steps=surrogate_steps)
    return with_evidence(controller, problem, held_out, surrogate, method="design")


class FixedModel:
    """The lifted data of a fixed dictionary, compressed in one pass over the log."""

    def __init__(self, problem: Problem, dictionary: Dictionary, scale: bool) -> None:
        self.problem, samples, statistics = problem, problem.samples, problem.statistics
        scaling = statistics.whitening(samples) if scale else None
        self.lift = Lift.as_given(dictionary, problem.frame, samples.now, scaling)
        p = self.lift.mixing.shape[1]
        identification.check_sample_count(len(problem.pairs), p, problem.frame.m)
        with torch.no_grad():
            self.z = self.lift(torch.from_numpy(samples.now)).numpy()
        if scale:
            size = np.maximum(rms(self.z), 1e-300)
            self.lift.mixing, self.z = self.lift.mixing / torch.from_numpy(size), self.z / size

        training, self.held_out = problem.pairs.split()
        self.training = training
        # Blocks of time leave gaps of `delays` pairs between them, which the fit can do without.
        self.training_table, *rest = self._tables([part for part in (training, self.held_out) if len(part)])
        self.table = identification.compress([self.training_table, *rest])
        if len(training) + len(self.held_out) < 0.99 * len(problem.pairs):
            (self.table,) = self._tables([problem.pairs])
        identification.check_rank(self.table[:, -2 * p - problem.frame.m :], p, problem.frame.m)

    def fit(self, table: Tensor) -> tuple[Array, Array]:
        p = self.z.shape[1]
        table = identification.resolved(table, p, self.problem.frame.m)
        ridge = (
            FEATURE_RIDGE
            * torch.linalg.vector_norm(table[:, :p], dim=0)
            * self.lift.nonlinear.to(table.device)
        )
        A, B = identification.fit(table, p, ridge)
        return A.cpu().numpy(), B.cpu().numpy()

    def unit(self, A: Array, B: Array) -> tuple[Array, Array]:
        """The model in coordinates where observables and inputs have size one."""
        size = rms(self.z)
        return A * size / size[:, None], B * self.problem.statistics.input_scale / size[:, None]

    def gain(self, A: Array, B: Array, choice: Any) -> Array:
        problem = self.problem
        if not isinstance(choice, str):
            K = np.atleast_2d(checks.array("gain", choice)).copy()
            if K.shape != B.T.shape:
                raise ArgumentError(
                    f"gain must have shape {B.T.shape}, inputs by observables; got {K.shape}."
                )
            return K
        checks.choice("gain", choice, ("lqr", "max_gamma"))
        size, input_size = rms(self.z), problem.statistics.input_scale
        readout = regress(self.z / size, problem.samples.now[:, : problem.frame.n])[0]
        Q, R = readout @ problem.Q @ readout.T, problem.R * np.outer(input_size, input_size)
        # A trace of weight on every observable makes the gain unique, and stabilises modes that x does not show.
        Q += 1e-10 * max(np.trace(Q), 1e-3 * np.trace(R)) * np.eye(len(Q))
        matrices = (torch.from_numpy(matrix).to(self.table.device) for matrix in (*self.unit(A, B), Q, R))
        K = GainLayer(problem.alpha, problem.backend)(*matrices).cpu().numpy() * input_size[:, None] / size
        return K if choice == "lqr" else max_gamma_gain(A, B, K, problem.alpha)

    def _tables(self, parts: list[Pairs]) -> list[Tensor]:
        self.lift.to(self.problem.device if has_float64(self.problem.device) else CPU)
        tables = [identification.lifted_rows(self.lift, part, self.problem.statistics) for part in parts]
        self.lift.to(CPU)
        return tables
