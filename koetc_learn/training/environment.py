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
from koetc_learn.control.policy import Policy
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Map
from koetc_learn.identification.surrogate import Dynamics
from koetc_learn.training.rollout import Rollout, roll_out

# A run is long enough for the decay rate to take a start down to this share, within these many steps.
SETTLED, SHORTEST_RUN, LONGEST_RUN = 0.08, 40, 200
LEAST_ROOM = 0.3  # the operating point may lie at the data's edge. The loop gets this share of their other side there
STATE_BOUND = 5  # runs are clamped to this multiple of the logged range, so that a lost one stays finite


class Outcome(NamedTuple):
    """One number per run."""

    cost: Tensor
    sent: Tensor  # transmissions, the first included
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

    def __init__(self, problem: Problem, linear: Controller, dynamics: Dynamics, like: Tensor) -> None:
        self.coords, self._dynamics, self._like = problem.coords, dynamics, like
        statistics, samples = problem.statistics, problem.samples
        self.horizon = int(
            np.clip(2 * math.log(SETTLED) / min(math.log(problem.alpha), -1e-9), SHORTEST_RUN, LONGEST_RUN)
        )
        self.scale, self.noise = self.tensor(statistics.window_scale), self.tensor(statistics.noise)
        self.noisy = bool(statistics.noise.any())
        self._Q, self._R, self._terminal = map(
            self.tensor, (problem.Q, problem.R, linear_cost_to_go(linear, problem.Q, problem.R))
        )
        self._bound = self.tensor(STATE_BOUND * np.abs(samples.now[:, : self.coords.n]).max(0))
        self._floor = -self._bound
        points = np.hstack([samples.now[:, : self.coords.n], samples.input])
        self._faces = self.tensor(_hull_faces(points, self.coords.n))

    def draw_noise(self, steps: int, runs: int, rng: np.random.Generator) -> Tensor | None:
        return self.noise * self.tensor(rng.normal(size=(steps + 1, runs, self.coords.n))) if self.noisy else None

    def run(self, lift: Map, policy: Policy, start: Tensor, steps: int, noise: Tensor | None) -> Rollout:
        """`start` is (N, d), with N split evenly among the members, or (members, ..., d)."""
        return roll_out(self._step, self.coords, lift, policy, start, steps, noise)

    def outcome(self, rollout: Rollout) -> Outcome:
        x, u, last = rollout.windows[:-1, ..., : self.coords.n], rollout.inputs, rollout.windows[-1]
        cost = ((x @ self._Q) * x).sum(0).sum(-1) + ((u @ self._R) * u).sum(0).sum(-1) + self.cost_to_go(last)
        # Excursions are smooth, and a look at every other step halves the work.
        reach = (torch.cat([x[::2], u[::2]], -1) @ self._faces).amax(0).amax(-1)
        return Outcome(cost, rollout.sent.sum(0) + 1, self.distance(last), reach)

    def cost_to_go(self, windows: Tensor) -> Tensor:
        """What the linear design would still pay from here."""
        return ((windows @ self._terminal) * windows).sum(-1)

    def distance(self, windows: Tensor) -> Tensor:
        return torch.linalg.vector_norm((windows / self.scale)[..., : self.coords.n], dim=-1)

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
