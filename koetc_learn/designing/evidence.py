"""What is attached to a finished controller: its record, its surrogate and the reasons for doubt."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koetc_learn._support.files import plain
from koetc_learn._support.warning import warn
from koetc_learn.control.controller import Controller
from koetc_learn.designing.held_out import fit_steps
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.rates import TOLERATED_DEMAND
from koetc_learn.designing.trial import trial_warnings
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.surrogate import Surrogate

POOR_FIT = 0.5


def with_evidence(
    controller: Controller,
    problem: Problem,
    held_out: dict[str, Any] | None,
    surrogate: Surrogate | LinearSurrogate,
    doubts: Sequence[str] = (),
    *,
    tried: bool = True,
    **info: Any,
) -> Controller:
    """Attach what is known about the controller, and raise its warnings."""
    doubts = [*_warnings(controller, problem, held_out), *doubts]
    if tried and problem.estimation is not None:
        doubts += trial_warnings(controller, problem.estimation, problem.deadband != 0)
    warn(doubts)
    info |= {"held_out": held_out, "notes": problem.notes, "warnings": problem.warnings + doubts}
    if problem.estimation is not None:
        info["observer"] = problem.estimation.record()
        info["notes"] = [*problem.notes, problem.estimation.describe()]
    return replace(controller, surrogate=surrogate, info=plain(info), validity=problem.validity(surrogate))


def _warnings(controller: Controller, problem: Problem, held_out: dict[str, Any] | None) -> list[str]:
    doubts = []
    fits = [] if held_out is None else [held_out["fit_one_step"], held_out["fit_multi_step"]]
    if (worst := min((fit for fit in fits if fit is not None), default=1.0)) < POOR_FIT:
        steps = fit_steps(problem.alpha, problem.pairs.split()[1])
        remedy = (
            "another order of the observer" if problem.estimation else "an observer, more delays or another dictionary"
        )
        doubts.append(
            f"The fit is poor: on data that it was not fitted to, the lifted model explains {max(worst, 0):.0%} of the "
            f"worst state within {steps} steps. Try {remedy}; `koetc inspect` compares them."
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
