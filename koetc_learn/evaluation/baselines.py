"""What an engineer would do instead: a linear design, or sampling more slowly."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.holds.zero_order import ZeroOrderHold
from koetc_learn.control.operators import squared
from koetc_learn.control.policy import Policy
from koetc_learn.control.triggers.base import Instant, Trigger
from koetc_learn.control.triggers.static import StaticTrigger
from koetc_learn.designing.design import solve
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import InfeasibleError, KoetcWarning


def linear_baseline(problem: Problem, scale: bool, hold: Hold | None = None) -> Controller:
    """Linear dictionary, discounted LQR, γ* and the static trigger. The model is fitted as its `hold` needs.

    The torch backend gives the same numbers, and spares a large lift's run the import of cvxpy.
    """
    with warnings.catch_warnings(action="ignore", category=KoetcWarning):
        plain = replace(problem, hold=hold or ZeroOrderHold(), trigger=StaticTrigger(), backend="torch")
        return solve(plain, Polynomial(problem.logged.coords.n, 1), scale=scale, baseline=True)


def periodic_policy(linear: Controller, period: int, Q: Array | None = None) -> Policy:
    """Transmit every `period` steps. If the hold keeps the input constant, the gain is redesigned for that period.

    Q weighs the leading entries of what the dictionary sees, where that is not what the controller measures.
    """
    policy = linear.policy.periodic(period)
    if not policy.hold.constant_input:
        return policy
    return policy.with_gain(sampled_gain(linear, period, linear.Q if Q is None else Q))


class _SendOnDelta(Trigger):
    name = "send-on-delta"
    known: ClassVar[dict[str, Any]] = {}  # a rival only, so neither a string nor a file can ask for it

    def __init__(self, spread: Array) -> None:
        self.spread = spread

    def compare(self, now: Instant) -> tuple[Any, Any]:
        return squared((now.input - now.held_input) / self.spread), now.feedback.deadband**2


def send_on_delta(linear: Controller, delta: Any, spread: Array) -> Policy:
    """Transmit when that would change the input by `delta` times its `spread`. No certificate covers this."""
    return replace(linear.policy, trigger=_SendOnDelta(spread), deadband=delta)


def sampled_gain(linear: Controller, period: int, Q: Array) -> Array:
    """Discounted LQR of the slower loop, with the cost of the steps between samples counted exactly."""
    (p, m), readout = linear.B.shape, linear.lift_module.readout(len(Q))
    stage = block_diag(readout @ Q @ readout.T, linear.R)
    step = np.block([[linear.A, linear.B], [np.zeros((m, p)), np.eye(m)]]) / np.sqrt(linear.alpha)
    cost, flow = np.zeros_like(stage), np.eye(p + m)
    for _ in range(period):
        cost, flow = cost + flow.T @ stage @ flow, step @ flow
    A, B, cost = flow[:p, :p], flow[:p, p:], (cost + cost.T) / 2
    try:
        with np.errstate(invalid="ignore"):  # balancing an unstable model over a long period
            P = solve_discrete_are(A, B, cost[:p, :p], cost[p:, p:], s=cost[:p, p:])
        return -np.linalg.solve(cost[p:, p:] + B.T @ P @ B, B.T @ P @ A + cost[p:, :p])
    except (np.linalg.LinAlgError, ValueError):
        raise InfeasibleError(f"No gain meets the decay rate with a period of {period} steps.") from None
