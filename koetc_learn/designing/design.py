"""A controller from a dictionary as given."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.devices import Device, own_modes
from koetc_learn.control.controller import Controller
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.link import Link
from koetc_learn.control.rule_check import check_rules
from koetc_learn.control.triggers.base import Trigger
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.evidence import with_evidence
from koetc_learn.designing.fixed_model import RIDGES, FixedModel, Solution
from koetc_learn.designing.held_out import check_held_out
from koetc_learn.designing.link_design import with_outages
from koetc_learn.designing.options import Options, from_arguments
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import ArgumentError, InfeasibleError
from koetc_learn.models.model import Model
from koetc_learn.synthesis import modes
from koetc_learn.synthesis.certificate import certify
from koetc_learn.synthesis.max_gamma import max_gamma_gain


def design(
    data: Trajectories,
    dictionary: Dictionary | Model,
    alpha: float | None = None,
    *,
    gain: Any = "lqr",
    gamma: float | None = None,
    scale: bool = False,
    time_constant: float | None = None,
    settling_time: float | None = None,
    Q: Any = None,
    R: Any = None,
    hold: str | Hold = "zoh",
    trigger: str | Trigger = "static",
    period: int | None = None,
    deadband: float | str | None = None,
    heartbeat: int | None = None,
    delays: int = 0,
    observer: int | str | None = None,
    track: Any = None,
    operating_point: Any = None,
    input_limits: Any = None,
    input_rates: Any = None,
    link: Link | None = None,
    backend: str = "auto",
    device: Device = "cpu",
) -> Controller:
    """Fit `z+ = A z + B u` on the dictionary's observables, choose `u = K z`, and certify a trigger.

    Args:
        dictionary: or a model from `fit`, which brings its delays, its observer and its operating point.
        alpha: the factor, in (0, 1], by which V must shrink in each step. Give this, `time_constant` or
            `settling_time` (seconds if the data have a sample time, else samples), or none of them.
        gain: "lqr", "max_gamma" (a local search for the largest γ*), or a matrix (m, p) to certify.
        gamma: a threshold up to γ* to run with. The default is just below γ*.
        scale: scale the observables to size one, rather than use them exactly as given.
        Q, R: weights of the cost `x'Qx + u'Ru` in the user's units: a scalar, a diagonal or a matrix.
            By default each column is weighted by one over its mean square in the data; an input with wide
            `input_limits` by up to nine times less.
        hold: "zoh", "predictive" for both ends to run the model between transmissions, or a `Hold`.
        trigger: "static", "dynamic", "lyapunov", "periodic" or a `Trigger`; docs/method.md defines them.
        period: of the periodic trigger, in steps. By default the longest that keeps the rate.
        deadband: an error in z that never triggers. By default it follows the data's noise. "auto" does too, and
            gives a clean log a faint one, so that the loop comes to rest.
        heartbeat: the most steps from one transmission to the next.
        delays: how many past samples of the states and inputs join the state.
        observer: None if the columns are the whole state; else "auto" or the order of a Kalman filter that is
            identified from the log, dead time included. A nonlinear dictionary then gives maps of the outputs
            and inputs, if held-out data back them; else it sees the estimate, at unit size.
        track: the logged states, by name or index and at most one per input, that follow a set-point without offset.
        operating_point: `(state, input)`, or the state alone to have the input estimated. Default: zero.
        input_limits: `(low, high)`, each a number or one per input.
        input_rates: the largest change of each input in a second, or without a sample time in a step.
        link: the losses and the delay between sensor and actuator. Without acknowledgements it gets a heartbeat.
        backend: "cvxpylayers", "torch" or "auto".
        device: where the lift, the fit and the gain layer run: "cpu", "gpu" or a torch device.
    """
    options = from_arguments(Options, locals())
    with own_modes():
        return solve(Problem.of(data, options, dictionary), dictionary, gain=gain, gamma=gamma, scale=scale)


def smallest_alpha(
    data: Trajectories, dictionary: Dictionary, *, delays: int = 0, operating_point: Any = None
) -> float:
    """The infimum of the feasible α: the squared modulus of the lifted model's slowest uncontrollable mode.

    It is 0 for a controllable model, and 1 or more for one that cannot be stabilised.
    """
    with own_modes():
        problem = Problem.of(data, Options(1.0, delays=delays, operating_point=operating_point))
        model = FixedModel(problem, dictionary, scale=True)
        return abs(modes.slowest_uncontrollable_mode(*model.unit(*model.matrices()))) ** 2


def solve(
    problem: Problem,
    dictionary: Dictionary | Model,
    *,
    gain: Any = "lqr",
    gamma: float | None = None,
    scale: bool = False,
    surrogate_steps: int = 0,
    baseline: bool = False,
) -> Controller:
    """`design` on a prepared problem. Without `surrogate_steps`, the surrogate's hidden layer stays random.

    A `baseline` keeps the plain metric, from which training searches, and is not tried on its models.
    """
    at_most = math.inf if gamma is None else checks.number("gamma", gamma, positive=True)
    model = FixedModel(problem, dictionary, scale, baseline)
    A, B, K, ridge = _with_gain(model, gain)
    certificate = certify(A, B, K, problem.alpha, at_most, problem.usable_share)
    if gamma is not None and gamma > certificate.gamma_star:
        raise InfeasibleError(f"gamma={gamma:g} cannot be certified: gamma* is {certificate.gamma_star:.6g}. Lower it.")
    controller, residual = problem.controller(model.lift, certificate), model.residual(A, B, model.size)
    controller = replace(controller, trigger_rule=problem.trigger.adapted(controller.policy, problem.hold, residual))

    check_rules(controller.policy)
    if not baseline:
        controller = with_outages(controller, lower_gamma=gamma is None)
    held_out, doubts, surrogate = None, [], problem.surrogate(surrogate_steps)
    if model.can_hold_out:
        held_out = check_held_out(controller, model.fit(model.training_table, ridge), model.held_out, surrogate)
    if ridge > RIDGES[0]:
        doubts.append(
            f"The dictionary's features have modes slower than alpha that the input barely reaches, so their part in "
            f"the model was shrunk (ridge {ridge:g}). A larger alpha, fewer features or train may do better."
        )
    if certificate.gamma_star < 0.01 and not model.scaled:
        doubts.append(
            f"gamma* is only {certificate.gamma_star:.2g}, so nearly every step will send. The observables may differ "
            "widely in size: try scale=True."
        )
    return with_evidence(
        controller, problem, held_out, surrogate, doubts, tried=not baseline, method="design", residual=residual
    )


def _with_gain(model: FixedModel, gain: Any) -> Solution:
    if isinstance(gain, str):
        wants_gamma = checks.choice("gain", gain, ("lqr", "max_gamma")) == "max_gamma"
        lqr = model.lqr()
        return lqr._replace(K=max_gamma_gain(lqr.A, lqr.B, lqr.K, model.problem.alpha)) if wants_gamma else lqr
    (A, B), K = model.matrices(), np.atleast_2d(checks.array("gain", gain)).copy()
    if K.shape != B.T.shape:
        raise ArgumentError(f"gain must have shape {B.T.shape}, inputs by observables; got {K.shape}.")
    modes.check_decay_rate(*model.unit(A, B), model.problem.alpha)
    return Solution(A, B, K, RIDGES[0])
