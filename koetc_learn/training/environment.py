"""Where designs are tried: dynamics, starts, cost and the region that the data cover."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_discrete_lyapunov
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.feedback import LONGEST_TIME_CONSTANT
from koetc_learn.control.policy import Policy
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Map
from koetc_learn.evaluation.settling import SETTLED, norm_weights
from koetc_learn.identification.surrogate import Dynamics
from koetc_learn.training.rollout import Exploration, Rollout, roll_out

# The baseline is first run for as long as the decay rate needs to reach this share of a start, within these bounds.
SLOWEST_SETTLING, SHORTEST_TRIAL, LONGEST_RUN = 0.005, 40, 200
# Runs then last so many times what the settling ceiling allows for this quantile of the baseline's runs.
ROOM_TO_SETTLE, SLOW_RUNS, SHORTEST_RUN = 1.15, 0.75, 8
RESTING_SHARE = 3  # a loop that rests gets twice as long, and its error is taken over the last third
LIFE_AT_REST = 6  # and its messages there count so many times more, as a loop spends most of its life at rest
REST_BAND = 3.0  # such a loop has settled within so many times the rms error that it may rest at
AT_REST = 0.02  # of the usual start: to rest any nearer is no better
LEAST_RATE = 0.1  # messages a step that a run is assumed to need beyond its end, or falling silent would pay
LEAST_ROOM = 0.3  # the operating point may lie at the data's edge. The loop gets this share of their other side there
STATE_BOUND = 5  # runs are clamped to this multiple of the logged range, so that a lost one stays finite


class Outcome(NamedTuple):
    """One number per run."""

    cost: Tensor
    sent: Tensor  # transmissions, the first included
    messages: Tensor  # those until it has settled; if the loop rests, all of them, and above all those at rest
    settling: Tensor  # steps. Both are extrapolated for a run that has not settled by its end
    resting: Tensor  # the rms of the norm over its last part
    distance: Tensor  # at the end, with every column at size one
    reach: Tensor  # the furthest point, where 1 is the edge of the data


class OnDevice:
    """Knows the device and the precision of training."""

    _like: Tensor

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=self._like.dtype, device=self._like.device)

    def parts(self, controller: Controller) -> tuple[Map, Policy]:
        """A finished controller's lift and policy, on this device."""
        lift = copy.deepcopy(controller.lift_module).to(self._like.dtype).to(self._like.device)
        return lift.evaluator(), controller.policy.converted(self.tensor)


class Environment(OnDevice):
    """Runs batches (members, ..., d): the first axis chooses the surrogate's member."""

    def __init__(
        self, problem: Problem, linear: Controller, dynamics: Dynamics, start: Tensor, settling_ceiling: float
    ) -> None:
        """The baseline's runs from the windows `start` tell how long a run must be."""
        self.coords, self._dynamics, self._like = problem.coords, dynamics, start
        statistics, samples = problem.statistics, problem.samples
        self._rate = max(-math.log(problem.alpha) / 2, 1 / LONGEST_TIME_CONSTANT)
        self._weights = self.tensor(norm_weights(problem.Q))
        self.scale, self.noise = self.tensor(statistics.window_scale), self.tensor(statistics.noise)
        self.noisy = bool(statistics.noise.any())
        self._Q, self._R, self._terminal = map(
            self.tensor, (problem.Q, problem.R, linear_cost_to_go(linear, problem.Q, problem.R))
        )
        self._bound = self.tensor(STATE_BOUND * np.abs(samples.now[:, : self.coords.n]).max(0))
        self._floor = -self._bound
        points = np.hstack([samples.now[:, : self.coords.n], samples.input])
        self._faces = self.tensor(_hull_faces(points, self.coords.n))

        # With noise or a deadband, a loop comes to rest some way off, and goes on sending there.
        self.rests, self._band = self.noisy or bool(problem.deadband), start.new_zeros(())
        steps = int(np.clip(-math.log(SLOWEST_SETTLING) / self._rate, SHORTEST_TRIAL, LONGEST_RUN))
        with torch.no_grad():
            noise = self.draw_noise(steps, len(start), np.random.default_rng(0))
            trial = self.run(*self.parts(linear), start, steps, noise)
        self._near = AT_REST * self._norm(start).mean()
        if self.rests:
            self._band = REST_BAND * self.allowed_rest(self.outcome(trial)).median()
        wanted = float(self.outcome(trial).settling.quantile(SLOW_RUNS)) * ROOM_TO_SETTLE * max(settling_ceiling, 1) + 2
        if self.rests:
            wanted = max(2 * wanted, steps / 2)
        self.horizon = int(np.clip(wanted, SHORTEST_RUN, LONGEST_RUN))

    def draw_noise(self, steps: int, runs: int, rng: np.random.Generator) -> Tensor | None:
        return self.noise * self.tensor(rng.normal(size=(steps + 1, runs, self.coords.n))) if self.noisy else None

    def run(
        self,
        lift: Map,
        policy: Policy,
        start: Tensor,
        steps: int,
        noise: Tensor | None,
        exploration: Exploration | None = None,
    ) -> Rollout:
        """`start` is (N, d), with N split evenly among the members, or (members, ..., d)."""
        return roll_out(self._step, self.coords, lift, policy, start, steps, noise, exploration)

    def outcome(self, rollout: Rollout, blur: float = 0.0) -> Outcome:
        """With `blur`, the edge of the settling band is a sigmoid of that width in the log of the norm."""
        x, u, last = rollout.windows[:-1, ..., : self.coords.n], rollout.inputs, rollout.windows[-1]
        cost = self.stage_costs(rollout).sum(0) + self.cost_to_go(last)
        # Excursions are smooth, and a look at every other step halves the work.
        reach = (torch.cat([x[::2], u[::2]], -1) @ self._faces).amax(0).amax(-1)
        sent, excess = rollout.sent.sum(0) + 1, self.excess(rollout)
        moving = torch.sigmoid(excess[1:-1] / blur) if blur else (excess[1:-1] > 0).to(cost.dtype)
        beyond = excess[-1].relu() / self._rate
        messages = (
            1 + (moving * rollout.sent).sum(0) + beyond * rollout.sent[len(u) // 2 :].mean(0).clamp_min(LEAST_RATE)
        )
        resting = self._norm(rollout.windows[-len(u) // RESTING_SHARE :]).square().mean(0).sqrt()
        settling = 1 + moving.sum(0) + beyond
        if self.rests:
            messages = sent + LIFE_AT_REST * rollout.sent[-len(u) // RESTING_SHARE :].sum(0)
        return Outcome(cost, sent, messages, settling, resting, self.distance(last), reach)

    def excess(self, rollout: Rollout) -> Tensor:
        """For each step, the log of the largest norm still to come over the settling band."""
        norm, tiny = self._norm(rollout.windows), torch.finfo(self._like.dtype).tiny
        band = torch.maximum(SETTLED * norm[0], self._band)
        return (norm.flip(0).cummax(0).values.flip(0) + tiny).log() - (band + tiny).log()

    def allowed_rest(self, baseline: Outcome) -> Tensor:
        return baseline.resting.maximum(self._near)

    def stage_costs(self, rollout: Rollout) -> Tensor:
        x, u = rollout.windows[:-1, ..., : self.coords.n], rollout.inputs
        return ((x @ self._Q) * x).sum(-1) + ((u @ self._R) * u).sum(-1)

    def cost_to_go(self, windows: Tensor) -> Tensor:
        """What the linear design would still pay from here."""
        return ((windows @ self._terminal) * windows).sum(-1)

    def distance(self, windows: Tensor) -> Tensor:
        return torch.linalg.vector_norm((windows / self.scale)[..., : self.coords.n], dim=-1)

    def _norm(self, windows: Tensor) -> Tensor:
        return (windows[..., : self.coords.n].square() @ self._weights).sqrt()

    def _step(self, window: Tensor, u: Tensor) -> Tensor:
        if window.ndim == 2:
            return self._dynamics(window, u).clamp(self._floor, self._bound)
        return self._step(window.flatten(0, -2), u.flatten(0, -2)).view(*window.shape[:-1], -1)


def linear_cost_to_go(linear: Controller, Q: Array, R: Array) -> Array:
    """P such that the linear design pays `window @ P @ window`, with Q on the leading entries of the window."""
    to_z = linear.lift_windows(np.eye(len(linear.A)))
    readout, K = np.linalg.inv(to_z)[:, : len(Q)], linear.gain
    stage = readout @ Q @ readout.T + K.T @ R @ K
    return to_z @ solve_discrete_lyapunov((linear.A + linear.B @ K).T, stage) @ to_z.T


def _hull_faces(points: Array, n: int) -> Array:
    """Columns f such that `point @ f <= 1` holds on the data: their box, cut along the states' principal axes."""
    scale = np.sqrt(np.square(points).mean(0))
    unit = points / scale
    principal = np.zeros((len(scale), n))
    principal[:n] = np.linalg.eigh(unit[:, :n].T @ unit[:, :n])[1]
    directions = np.hstack([np.eye(len(scale)), principal])
    directions = np.hstack([directions, -directions])
    along = unit @ directions
    return directions / np.maximum(along.max(0), LEAST_ROOM * np.abs(along).max(0) + 1e-9) / scale[:, None]
