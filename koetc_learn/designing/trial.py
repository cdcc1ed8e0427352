"""Trying a finished controller with an observer on the models that the data allow, across the logged range."""

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.designing.estimation import Estimation
from koetc_learn.designing.events import EVENT_SPACING
from koetc_learn.designing.map_choice import with_maps
from koetc_learn.designing.observer_choice import FAR_SLOWER
from koetc_learn.designing.rollout import Loops, Scenario, Trace, drawn_fates, roll_out
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.dictionaries.shapes import MOST_SHAPES
from koetc_learn.errors import KoetcError
from koetc_learn.identification.ensemble import behind
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.surrogate import MEMBERS

UNSETTLED = 0.12  # of the usual event: the rms error over a run's last quarter, beyond what noise explains
NOISE_MARGIN = 2.0
NEARLY_ALWAYS = 0.7  # of the steps
FEWEST_STEPS, MOST_STEPS = 50, 3000


def trial_warnings(controller: Controller, found: Estimation, wants_deadband: bool) -> list[str]:
    """`wants_deadband` is False if the user has asked for a message at every change."""
    doubts = []
    if (slowness := found.aim.slowness(found.observer)) > FAR_SLOWER:
        doubts.append(
            f"The observer is {slowness:.0f} times slower than the loop, so a load or a wrong start will linger. Ask "
            "for a slower loop, try another order of the observer, or log with more excitation."
        )
    if found.models.state_is_measured:
        return doubts
    judge = _with_every_bend(found)
    trace, goals, size = _tried(controller, judge, judge.surrogate())
    columns = list(found.aim.tracked) or list(range(len(size)))
    errors = trace.error[-len(trace.error) // 4 :, :, 0][..., columns].square().mean(0).sqrt().numpy()
    # What most of the models agree on.
    left = np.median(np.nan_to_num((errors - NOISE_MARGIN * found.noise[columns]) / size, nan=np.inf), 0)
    if left.max() > UNSETTLED:
        run, column = np.unravel_index(left.argmax(), left.shape)
        name, level = (
            controller.coords.state_names[columns[column]],
            (goals + controller.coords.state)[run, columns[column]],
        )
        how = f"is still off by {np.median(errors[:, run, column]):.2g}" if left.max() < 1 / UNSETTLED else "is lost"
        remedy = (
            "Use train, or a smaller deadband or a heartbeat."
            if judge is found
            else "The log is nonlinear: use a dictionary that can follow it, such as Autoencoder, or a narrower range."
        )
        doubts.append(
            f"The loop does not settle on the models that the data allow: two settling times after it is sent to "
            f"{level:.4g}, {name!r} {how}. {remedy}"
        )
    if wants_deadband and controller.trigger_rule.sees_the_error and (sent := float(trace.sent.mean())) > NEARLY_ALWAYS:
        doubts.append(
            f"The controller sends on {sent:.0%} of the steps on the models that the data allow. Give a larger "
            "deadband, ask for a slower loop, or use train."
        )
    return doubts


def _with_every_bend(found: Estimation) -> Estimation:
    """A linear model cannot show what a nonlinear plant does to its loop, so maps are fitted for the trial alone."""
    if not found.aim.tracked or found.models.maps_were_tried:
        return found
    linear, coords = copy.copy(found.models), found.logged.coords
    linear.pairs, linear.coords = found.logged, coords
    models = with_maps(linear, Polynomial(1, MOST_SHAPES), False, coords.m <= coords.n)[0]
    if models.maps is not None:
        with suppress(KoetcError):
            change = models.scales[1] / linear.scales[1]
            return Estimation.of(
                found.logged, models, replace(found.aim, R=found.aim.R * np.outer(change, change)), found.limits
            )
    return found


@torch.inference_mode()
def _tried(controller: Controller, judge: Estimation, surrogate: LinearSurrogate) -> tuple[Trace, Array, Array]:
    """Each leg of the tour, with and without a load, or else pushes. Returns their goals too, and the event's size."""
    events, tracked, (n, m) = judge.events, list(judge.aim.tracked), map(len, judge.spread)
    if tracked:
        tour = judge.levels.tour()
        starts, goals, size = np.tile(tour[:-1], (2, 1)), np.tile(tour[1:], (2, 1)), events.step
        # A load that helps to hold the level needs no room within the limits.
        loads = np.sign(judge.observer.holding_input(goals[:, tracked])) * events.load / 2
        loads[: len(tour) - 1] = 0
    else:
        starts, size = np.vstack([np.diag(events.push), -np.diag(events.push)]), events.push
        goals, loads = 0 * starts, np.zeros((2 * n, m))
    steps = int(np.clip(EVENT_SPACING * judge.aim.time_constant, FEWEST_STEPS, MOST_STEPS)) + 2 * judge.dead_time

    def tensor(values: Array | float) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float64)

    y, goal, load = (tensor(part).expand(MEMBERS, -1, -1) for part in (starts, goals, loads))
    link, rng, estimator = controller.link, np.random.default_rng(0), controller.loop.estimator.converted(tensor)
    ensemble = behind(surrogate.ensemble(), link.delay, m)
    white = tensor(rng.normal(size=(MEMBERS, len(starts) * (steps + 1), n)))
    noise = ensemble.coloured(white).unflatten(1, (len(starts), -1))
    scenario = Scenario(
        ensemble.first(y), estimator.first(y), goal[..., tracked], load, goal, 0 * load,
        noise, y[..., 0] > np.inf, drawn_fates(link, noise, rng), noise[:, :, :0],
    )  # fmt: skip
    loops = Loops(controller.lift_module.evaluator(), controller.policy.converted(tensor), estimator)
    return roll_out(ensemble, loops, scenario, link), goals, size
