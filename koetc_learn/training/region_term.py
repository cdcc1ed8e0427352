"""The size of the region in which V falls, as a term of the loss and as a part of the validation score."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from koetc_learn._support.aliases import Array, Transition
from koetc_learn._support.arrays import quadratic
from koetc_learn.loop.closed_loop import ClosedLoop
from koetc_learn.models.surrogate import MEMBERS, ErrorBound, Validity
from koetc_learn.verify.worst_step import through, worst_step

POOL, POINTS, WORST = 3000, 250, 16  # states for each member: in all, in a step, and of those the ones that count
LOGGED = 600  # states of the log, for each member
BEYOND = 1.6  # a level set that holds the starts reaches past them, and past the edge of the data
LEAST_WANTED, WANTED = 0.1, 0.98  # quantiles of the starts, up to whose V the region should reach at first and at last
AHEAD = 1.0  # the log of how far above the present level V is asked to fall. What lies beyond may be out of reach
MARGIN = 0.3  # of the rate, by which V should fall
BLUR = 0.15  # the width of every soft edge, on the log of V or of its growth
FALLING = 0.5  # the weight of that hinge, beside the log of the share of starts that fit within the data's edge
# The second claim needs V to fall all over the log, also beyond the region. The weight of that hinge, and the share of
# logged states from which a failure counts in the score: half of what the claim allows.
ON_THE_LOG, TOLERATED = 0.5, 0.005
LEAST_SHARE = 0.02  # keeps the log of an empty region finite


class RegionTerm:
    """Sizes are shares of the starts. `dynamics` splits a batch among the surrogate's members."""

    def __init__(
        self,
        dynamics: Transition,
        validity: Validity,
        starts: Array,
        logged: Array,
        weight: float,
        example: Tensor,
        rng: np.random.Generator,
    ) -> None:
        support, count = validity.support, MEMBERS * POOL
        edges = support.edge(rng.normal(size=(count, starts.shape[1])) * support.scale)
        # Half of the rays pass through the starts, which may fill only a corner of the data.
        ends = np.where(rng.random((count, 1)) < 0.5, edges, starts[rng.integers(len(starts), size=count)])
        points = ends * BEYOND * rng.random((count, 1)) ** (1 / starts.shape[1])
        self._points = example.new_tensor(points).unflatten(0, (MEMBERS, -1))
        self.logged = example.new_tensor(logged[rng.integers(len(logged), size=(MEMBERS, LOGGED))])
        self.edges, self.starts = example.new_tensor(edges[: len(starts)]), example.new_tensor(starts)
        self._dynamics, self.error, self.scale, self._weight = dynamics, validity.error, support.scale, weight

    def loss(self, loop: ClosedLoop, rng: np.random.Generator) -> Tensor:
        chosen = torch.as_tensor(rng.choice(POOL, POINTS, replace=False), device=self._points.device)
        starts, edges = (self._log_value(loop, states) for states in (self.starts, self.edges))
        with torch.no_grad():
            points = self._points[:, chosen]
            value, growth = self._growth(loop, points, self.error)
            level = torch.where(growth > 0, value, math.inf).min()
            wanted = starts.quantile(WANTED)
            wanted = torch.minimum(wanted, level.maximum(starts.quantile(LEAST_WANTED)) + AHEAD)
            points = points.take_along_dim(self._shortfall(value, growth, wanted).topk(WORST).indices[..., None], 1)
            logged = self.logged[:, chosen % LOGGED]
            logged = logged.take_along_dim(self._growth(loop, logged)[1].topk(WORST).indices[..., None], 1)
        value, growth = self._growth(loop, points, self.error)
        falling = FALLING * self._shortfall(value.detach(), growth, wanted).mean()
        falling = falling + ON_THE_LOG * _hinge(self._growth(loop, logged)[1]).mean()
        # A soft minimum, less half of what its many rays would take off.
        edge = -BLUR * torch.logsumexp(-edges / BLUR, 0) + BLUR * math.log(len(edges)) / 2
        inside = torch.sigmoid((edge - starts) / (2 * BLUR)).mean()
        return falling - (inside + LEAST_SHARE).log()

    def judge(self, loop: ClosedLoop, levels: Tensor | None = None) -> tuple[Tensor, dict[str, Tensor]]:
        """Its part of the score, from the region that ends with the data and the one that the surrogate would allow.

        `levels` are the logs of those two, if a search has found them.
        """
        if levels is None:
            value, growth = self._growth(loop, self._points, self.error)
            level = torch.where(growth < 0, math.inf, value).min()
            levels = torch.stack([level.minimum(self._log_value(loop, self.edges).min()), level])
        shares = (self._log_value(loop, self.starts) <= levels[:, None]).to(levels).mean(1)
        rising = 1 - (self._growth(loop, self.logged)[1] < 0).to(levels).mean()[None]
        penalty = (rising / TOLERATED).clamp_min(1).log() - (shares + LEAST_SHARE).log().sum()
        return self._weight * penalty, {"region": shares[:1], "region_beyond_the_data": shares[1:], "rising": rising}

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        """From states (..., members, N, n)."""
        x, u = x.transpose(0, -3), u.transpose(0, -3)
        return self._dynamics(x.flatten(0, -2), u.flatten(0, -2)).view(x.shape).transpose(0, -3)

    @staticmethod
    def _shortfall(value: Tensor, growth: Tensor, wanted: Tensor) -> Tensor:
        return _hinge(growth) * torch.sigmoid((wanted - value) / BLUR)

    def _growth(self, loop: ClosedLoop, points: Tensor, error: ErrorBound | None = None) -> tuple[Tensor, Tensor]:
        """The log of V at (members, N, n), and that of its worst growth in units of the rate's."""

        policy, z = loop.policy, loop.lift(points)
        S, rate = policy.S, max(-math.log(policy.alpha), 1e-3)
        value = quadratic(z, S)
        after = worst_step(policy, S, z, through(self.step, loop.lift, S, points, error)).value
        # The certificate lets the deadband add its square, and as much again is left to the model's error.
        return value.log(), (after / (value + 2 * policy.deadband**2)).log() / rate

    @staticmethod
    def _log_value(loop: ClosedLoop, states: Tensor) -> Tensor:
        return (quadratic(loop.lift(states), loop.policy.S) + torch.finfo(states.dtype).tiny).log()


def _hinge(growth: Tensor) -> Tensor:
    return (BLUR * softplus((growth.nan_to_num(0, 0, 0) + MARGIN) / BLUR)).log1p()
