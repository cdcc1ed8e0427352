"""How a controller's lifted model fares on data that it was not fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn._support.files import plain
from koetc_learn._support.warning import warn
from koetc_learn.control.controller import Controller
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import regress, rms
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.rates import TOLERATED_DEMAND
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.surrogate import Surrogate

FIT_STEPS = 5
POOR_FIT = 0.5
_CHECKED_SAMPLES = 4000


def with_evidence(
    controller: Controller,
    problem: Problem,
    held_out: dict[str, Any] | None,
    surrogate: Surrogate | LinearSurrogate,
    doubts: Sequence[str] = (),
    **info: Any,
) -> Controller:
    """Attach what is known about the controller, and raise its warnings."""
    doubts = [*_warnings(controller, problem, held_out), *doubts]
    warn(doubts)
    info |= {"held_out": held_out, "notes": problem.notes, "warnings": problem.warnings + doubts}
    if problem.estimation is not None:
        info["observer"] = problem.estimation.record()
        info["notes"] = [*problem.notes, problem.estimation.describe()]
    return replace(controller, surrogate=surrogate, info=plain(info))


def check_held_out(controller: Controller, model: tuple[Array, Array], held_out: Pairs) -> dict[str, Any] | None:
    """Judge `model`, an (A, B) fitted without `held_out`, against what the certificate tolerates."""
    if len(held_out) < 5:
        return None
    (A, B), samples = model, held_out.sample(_CHECKED_SAMPLES)
    z = controller.lift_windows(samples.now)
    w = controller.lift_windows(samples.next) - z @ A.T - samples.input @ B.T
    S, coupling = controller.lyapunov, controller.B @ controller.gain
    V, pull = ((z @ S) * z).sum(1), w @ S
    error = np.sqrt(controller.gamma**2 * (z * z).sum(1) + controller.deadband**2)
    # The most that residual w can add to V(z+), over all errors that the trigger lets through.
    added = ((2 * z @ (controller.A + coupling).T + w) * pull).sum(1) + 2 * error * np.linalg.norm(
        pull @ coupling, axis=1
    )
    spare = (1 - controller.alpha) * V - controller.deadband**2
    # Inside the deadband's ultimate bound the certificate claims no decay.
    claimed = (spare > 0) | ((controller.alpha == 1) & (V > 0))
    outputs = controller.coords.n  # an estimate begins with them, and its other entries may be mostly noise
    return {
        "samples": len(z),
        "tolerated": float(np.mean((added <= spare + 1e-9 * V)[claimed])) if claimed.any() else 0.0,
        "fit_one_step": prediction_fit(controller.lift_windows, A, B, held_out, 1, outputs),
        "fit_multi_step": prediction_fit(controller.lift_windows, A, B, held_out, FIT_STEPS, outputs),
    }


def prediction_fit(
    lift: Callable[[Array], Array], A: Array, B: Array, pairs: Pairs, steps: int, n: int
) -> float | None:
    """`1 - rms(error) / std` of the worst of the first n states, `steps` steps ahead under the logged inputs."""
    rows = pairs.ahead(steps).rows(_CHECKED_SAMPLES)
    if len(rows) < 5:
        return None
    windows = pairs.windows(rows)
    z = lift(windows)
    readout = regress(z, windows[:, :n])[0]
    for step in range(steps):
        z = z @ A.T + pairs.inputs(rows + step) @ B.T
    actual = pairs.windows(rows + steps)[:, :n]
    # The state may have all but decayed by then, so the spread at the start counts too.
    spread = np.maximum(np.maximum(actual.std(0), windows[:, :n].std(0)), 1e-300)
    return float(1 - (rms(z @ readout - actual) / spread).max())


def _warnings(controller: Controller, problem: Problem, held_out: dict[str, Any] | None) -> list[str]:
    doubts = []
    fits = [] if held_out is None else [held_out["fit_one_step"], held_out["fit_multi_step"]]
    if (worst := min((fit for fit in fits if fit is not None), default=1.0)) < POOR_FIT:
        remedy = (
            "another order of the observer" if problem.estimation else "an observer, more delays or another dictionary"
        )
        doubts.append(
            f"The fit is poor: on held-out data the lifted model explains {max(worst, 0):.0%} of the worst state "
            f"within {FIT_STEPS} steps. Try {remedy}; `koetc inspect` compares them."
        )
    asked = controller.lift_windows(problem.samples.now) @ controller.gain.T
    if controller.policy.limits is not None:
        saturated = (asked < controller.policy.limits[0]) | (asked > controller.policy.limits[1])
        # A log that moves between set-points is mostly far from this one, which is no fault of the gain.
        if (share := saturated.any(1).mean()) > 0.25 and not controller.track:
            doubts.append(
                f"The controller saturates on {share:.0%} of the logged states, and the certificate assumes no "
                "limits. Raise alpha or R if that is not intended."
            )
        asked = asked.clip(*controller.policy.limits)
    demand = np.quantile(np.abs(asked), 0.95, axis=0) / np.abs(problem.samples.input).max(0)
    doubts += [
        f"The controller asks for inputs far outside the logged range: {name!r} reaches {times:.3g} times the "
        "largest logged deviation. Raise alpha or R, or give input_limits."
        for name, times in zip(problem.coords.input_names, demand, strict=True)
        if times > TOLERATED_DEMAND
    ]
    if controller.gamma >= 1 and controller.trigger_rule.uses_gamma:
        doubts.append(
            f"The threshold gamma={controller.gamma:.3g} is 1 or more, so a state that grows away from the "
            "operating point may never be sent. Lower alpha, or give gamma below 1 or a heartbeat."
        )
    return doubts
