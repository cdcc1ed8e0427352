"""What an engineer would do instead: a linear design, or sampling more slowly."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import Policy
from koetc_learn.designing.design import solve
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import InfeasibleError, KoetcWarning


def linear_baseline(problem: Problem, scale: bool) -> Controller:
    """Linear dictionary, discounted LQR, γ*, static trigger and zero-order hold."""
    with warnings.catch_warnings(action="ignore", category=KoetcWarning):
        return solve(problem.plain(), Polynomial(problem.logged.frame.n, 1), scale=scale)


def periodic_policy(linear: Controller, period: int, hold: str = "zoh", Q: Array | None = None) -> Policy:
    """Transmit every `period` steps. Under a zero-order hold the gain is redesigned for that period.

    Under the predictive hold the input changes in every step, so the gain for period 1 stays right.
    Q weighs the leading entries of what the dictionary sees, where that is not what the controller measures.
    """
    policy = replace(linear.policy.periodic(period), hold=hold)
    return policy.with_gain(_sampled_gain(linear, period, linear.Q if Q is None else Q)) if hold == "zoh" else policy


@dataclass(frozen=True, eq=False)
class _SendOnDelta(Policy):
    spread: Any = None

    def compare(self, z: Any, held: Any, bank: Any) -> tuple[Any, Any]:
        now, applied = (self.limited(self.demand(signal)) for signal in (z, held))
        error = np.square((now - applied) / self.spread).sum(-1)
        return error, 0 * error + self.deadband**2


def send_on_delta(linear: Controller, hold: str, delta: Any, spread: Array) -> Policy:
    """Transmit when that would change the input by `delta` times its `spread`. No certificate covers this."""
    return _SendOnDelta(**vars(replace(linear.policy, hold=hold, deadband=delta)), spread=spread)


def _sampled_gain(linear: Controller, period: int, Q: Array) -> Array:
    """Discounted LQR of the slower loop, with the cost of the steps between samples counted exactly."""
    (p, m), n = linear.B.shape, len(Q)
    readout = np.linalg.inv(linear.lift_windows(np.eye(p)))[:, :n]
    stage = block_diag(readout @ Q @ readout.T, linear.R)
    step = np.block([[linear.A, linear.B], [np.zeros((m, p)), np.eye(m)]]) / np.sqrt(linear.alpha)
    cost, flow = np.zeros_like(stage), np.eye(p + m)
    for _ in range(period):
        cost, flow = cost + flow.T @ stage @ flow, step @ flow
    A, B, cost = flow[:p, :p], flow[:p, p:], (cost + cost.T) / 2
    try:
        P = solve_discrete_are(A, B, cost[:p, :p], cost[p:, p:], s=cost[:p, p:])
        return -np.linalg.solve(cost[p:, p:] + B.T @ P @ B, B.T @ P @ A + cost[p:, :p])
    except (np.linalg.LinAlgError, ValueError):
        raise InfeasibleError(f"No gain meets the decay rate with a period of {period} steps.") from None
