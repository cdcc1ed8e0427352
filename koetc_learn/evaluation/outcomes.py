"""Whether runs converged or diverged, by their last sample."""

from dataclasses import replace
from typing import Any

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.evaluation.run import CONVERGED, Run
from koetc_learn.evaluation.settling import norm_weights


def outcomes(record: dict[str, Any], controller: Controller, rest: float, loaded: bool) -> tuple[Any, Any]:
    """Converged, and diverged. Distances are weighted by Q, so that columns in different units can be compared."""
    weight = norm_weights(controller.Q)

    def distance(values: Array) -> Array:
        short = (
            controller.coords.deviation(controller.coords.state + values)
            if controller.coords.turns is not None
            else values
        )
        return np.sqrt((weight * short**2).sum(-1))

    states, home = record["states"], controller.coords.state
    first, last = distance(states[:, 0] - home), distance(states[:, -1] - home)
    if "target" in record:
        last = distance(states[:, -1] - record["target"][:, -1])
        asked = np.square(record["setpoint"][0] - home[list(controller.loop.estimator.tracked)])
        first = np.maximum(first, np.sqrt(asked @ weight[list(controller.loop.estimator.tracked)]).max())
    if "pushed" in record:
        first = np.fmax(first, np.fmax.reduce(distance(np.diff(states, axis=1)) * record["pushed"], 1))
    # What a load or a state that is not measured set off shows only as the run goes on.
    upset = first
    if loaded or controller.observer is not None:
        upset = np.maximum(first, distance(states[:, :-1] - record.get("target", home)).max(1))
    usual = distance(np.ptp(controller.state_range, axis=0) / 2)
    diverged = ~(last <= np.maximum(10 * np.maximum(first, rest), usual))
    return (last <= np.maximum(CONVERGED * upset, rest)) & ~diverged, diverged


def part_of(run: Run, runs: int | None = None, steps: int | None = None) -> Run:
    """The first runs of a batch, or their first steps, judged anew as if under no load."""
    names = ("states", "inputs", "sent", "delivered", "error", "threshold", "setpoint", "target", "holding", "pushed")
    arrays = {name: values for name in names if (values := getattr(run, name)) is not None}
    arrays = {name: values[:runs, : steps and steps + (name == "states")] for name, values in arrays.items()}
    converged, diverged = outcomes(arrays, run.controller, run.noise_level, False)
    return replace(run, **arrays, converged=converged, diverged=diverged)
