"""The size of the region in which V falls, as a term of the loss and as a part of the validation score."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from koetc_learn._support.checks import Array
from koetc_learn.control.policy import Policy
from koetc_learn.designing.worst_step import lyapunov_value, through, worst_step
from koetc_learn.dictionaries.base import Map
from koetc_learn.identification.surrogate import MEMBERS, Dynamics
from koetc_learn.identification.validity import Validity

POOL, POINTS, WORST = 3000, 250, 16  # states for each member: in all, in a step, and of those the ones that count
MOVES, MOVE = 8, 0.15  # random moves from each of those, by this share of its size
EDGE_RAYS = 1000
NEAR_SHARE, NEAREST = (
    0.25,
    1e-2,
)  # so many states lie between this share of the data's edge and the edge, on a log scale
BEYOND = 1.6  # a level set that holds the starts reaches past them, and past the edge of the data
LEAST_WANTED, WANTED = 0.1, 0.98  # quantiles of the starts, up to whose V the region should reach at first and at last
STRAYS = 3  # the present level is that of this many failing states
AHEAD = 1.0  # the log of how far above the present level V is asked to fall. What lies beyond may be out of reach
MARGIN, SOFTNESS = 0.3, 0.1  # of the rate: V should fall by the first, and the hinge is as wide as the second
BLUR = 0.15  # of a level, in its log
FALLING = 0.5  # the weight of that hinge, beside the log of the share of starts that fit within the data's edge
LEAST_SHARE = 0.02  # keeps the log of an empty region finite


class RegionTerm:
    """Sizes are shares of the starts. `dynamics` splits a batch among the surrogate's members."""

    def __init__(
        self, dynamics: Dynamics, validity: Validity, starts: Array, like: Tensor, rng: np.random.Generator
    ) -> None:
        support, count = validity.support, MEMBERS * POOL
        edges = support.edge(rng.normal(size=(count, starts.shape[1])) * support.scale)
        # Half of the rays pass through the starts, which may fill only a corner of the data.
        ends = np.where(rng.random((count, 1)) < 0.5, edges, starts[rng.integers(len(starts), size=count)])
        uniform = rng.random((count, 1))
        near = rng.random((count, 1)) < NEAR_SHARE
        points = ends * np.where(near, NEAREST**uniform, BEYOND * uniform ** (1 / starts.shape[1]))
        self._points = like.new_tensor(points).unflatten(0, (MEMBERS, -1))
        self._edges, self._starts = like.new_tensor(edges[:EDGE_RAYS]), like.new_tensor(starts)
        self._reach = self._starts.square().mean(0).sqrt() + 1e-3 * like.new_tensor(support.scale)
        self._dynamics, self._error = dynamics, validity.error

    def loss(self, lift: Map, policy: Policy, rng: np.random.Generator) -> Tensor:
        chosen = torch.as_tensor(rng.choice(POOL, POINTS, replace=False), device=self._points.device)
        starts, edges = (self._log_value(lift, policy, states) for states in (self._starts, self._edges))
        with torch.no_grad():
            points = self._points[:, chosen]
            value, growth = self._growth(lift, policy, points)
            level = torch.where(growth > 0, value, math.inf).flatten().kthvalue(STRAYS).values
            wanted = starts.quantile(WANTED)
            wanted = torch.minimum(wanted, level.maximum(starts.quantile(LEAST_WANTED)) + AHEAD)
            points = _largest(points, self._shortfall(value, growth, wanted))
            # A pocket in which V rises is seldom hit, but its surroundings are.
            moves = self._reach * points.new_tensor(rng.normal(size=(MOVES, *points.shape)))
            size = (points / self._reach).norm(dim=-1, keepdim=True)
            tried = torch.cat([points[None], points + MOVE * size * moves]).transpose(0, 1)
            found = self._shortfall(*self._growth(lift, policy, tried.flatten(1, 2)), wanted).view(tried.shape[:-1])
            points = tried.take_along_dim(found.argmax(1, keepdim=True)[..., None], 1)[:, 0]
        value, growth = self._growth(lift, policy, points)
        falling = self._shortfall(value.detach(), growth, wanted).mean()
        # A soft minimum, less half of what its many rays would take off.
        edge = -BLUR * torch.logsumexp(-edges / BLUR, 0) + BLUR * math.log(len(edges)) / 2
        inside = torch.sigmoid((edge - starts) / (2 * BLUR)).mean()
        return FALLING * falling - (inside + LEAST_SHARE).log()

    def shares(self, lift: Map, policy: Policy) -> tuple[Tensor, Tensor]:
        """In the region that ends with the data, and in the one that the surrogate alone would allow."""
        value, growth = self._growth(lift, policy, self._points)
        starts, edges = (self._log_value(lift, policy, states) for states in (self._starts, self._edges))
        level = torch.where(growth < 0, math.inf, value).min()
        return (starts < level.minimum(edges.min())).to(starts).mean(), (starts < level).to(starts).mean()

    @staticmethod
    def _shortfall(value: Tensor, growth: Tensor, wanted: Tensor) -> Tensor:
        hinge = SOFTNESS * softplus((growth.nan_to_num(0, 0, 0) + MARGIN) / SOFTNESS)
        return hinge.log1p() * torch.sigmoid((wanted - value) / BLUR)

    def _growth(self, lift: Map, policy: Policy, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log of V at (members, N, n), and that of its worst growth in units of the rate's."""

        def lifted(x: Tensor) -> Tensor:
            return lift(x.flatten(0, -2)).unflatten(0, x.shape[:-1])

        def step(x: Tensor, u: Tensor) -> Tensor:
            x, u = x.transpose(0, 1), u.transpose(0, 1)
            return self._dynamics(x.flatten(0, -2), u.flatten(0, -2)).view(x.shape).transpose(0, 1)

        z, S, rate = lifted(points), policy.S, max(-math.log(policy.alpha), 1e-3)
        value = lyapunov_value(z, S)
        after = worst_step(policy, S, z, through(step, lifted, S, points, self._error)).value
        # The certificate lets the deadband add its square, and as much again is left to the model's error.
        return value.log(), (after / (value + 2 * policy.deadband**2)).log() / rate

    @staticmethod
    def _log_value(lift: Map, policy: Policy, states: Tensor) -> Tensor:
        return (lyapunov_value(lift(states), policy.S) + torch.finfo(states.dtype).tiny).log()


def _largest(points: Tensor, shortfall: Tensor) -> Tensor:
    return points.take_along_dim(shortfall.topk(WORST).indices[..., None], 1)
