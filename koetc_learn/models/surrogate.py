"""The neural surrogate of a plant whose state is measured, and where and how far held-out data bear it out."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from koetc_learn._support.aliases import Array, Flags, Map, Transition, Values
from koetc_learn._support.arrays import Convertible, is_tensor, join, like
from koetc_learn._support.devices import on_arrays
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import Statistics
from koetc_learn.errors import ArgumentError

MEMBERS = 3

FACES_PER_STATE = 32  # random ones, which round off the box and its diagonal cuts
# A hole is a place further from the log than this many times what unseen episodes were, and than this share of the
# states' size: over less, no model is in doubt.
GAP_FACTOR, SMALLEST_GAP = 1.5, 0.25
RAY_POINTS = 48  # at which a ray is searched for its first hole
SAMPLES = 4000
FEWEST_HELD_OUT = 20  # samples: fewer bound nothing
# The controller's inputs are not the logged ones, and a largest error among few episodes is soon exceeded.
SAFETY = 1.5
# The bound at one distance from the operating point comes from all samples up to this many times as far, and from
# no less than this share of them.
LOOK_AHEAD, NEAREST_SHARE = 1.5, 0.25
KNOTS = 16
NEIGHBOURS = 16  # whose errors are averaged on a noisy log, which leaves the model's own
ROUNDING = 1e-12  # the least relative error


@dataclass(frozen=True, eq=False)
class NeuralEnsemble(Convertible):
    """`x+ = v L + ((tanh(v W + b) - tanh(b)) * (v G)) V` with `v = [window, u]`, one set per member.

    The network is of second order at the operating point, which therefore stays an equilibrium. The
    members see different resamples of the data, so they disagree where the data are thin.
    """

    L: Values
    W: Values
    b: Values
    G: Values
    V: Values

    def evaluator(self) -> Transition:
        """Once it holds tensors: steps a batch (N, d), (N, m) -> (N, n) whose equal parts go to one member each."""
        return partial(_stepped, self._members(), self.L.shape[:2])

    def member(self, index: int) -> "NeuralEnsemble":
        return self.converted(lambda part: part[index : index + 1])

    def __call__(self, window: Values, u: Values) -> Values:
        """The members' mean prediction of the next state, for arrays or tensors with any leading axes."""
        return self._mean(join([window, u])) if is_tensor(window) else on_arrays(self._mean)(join([window, u]))

    def _mean(self, v: Tensor) -> Tensor:
        rows = v.reshape(-1, v.shape[-1]).expand(len(self.L), -1, -1)
        return self.converted(like(v))._members()(rows).mean(0).reshape(*v.shape[:-1], self.L.shape[2])

    def _members(self) -> Map:
        """Of (members, N, columns). As in `hidden_layer`, with the constant term taken round the layer."""
        direct = self.L - (2 * self.G * torch.sigmoid(2 * self.b)) @ self.V
        return partial(_in_columns, *(part.mT for part in (direct, 2 * self.W, 2 * self.b, 2 * self.G, self.V)))


@dataclass(frozen=True, eq=False)
class Surrogate:
    """What `surrogate` returns: a differentiable `f(x, u)` in the user's units, for tensors or arrays."""

    network: NeuralEnsemble
    coords: Coordinates

    def __call__(self, x: Values, u: Values, exogenous: Values = None) -> Values:
        """Measured disturbances stay at their operating values, unless they are given."""
        coords, m = self.coords.converted(like(x)), self.coords.m - self.coords.uncontrolled
        if (x.shape[-1:], u.shape[-1:], x.shape[:-1]) != ((coords.n,), (m,), u.shape[:-1]):
            raise ArgumentError(
                f"The surrogate takes states (..., {coords.n}) and inputs (..., {m}); got {tuple(x.shape)} and "
                f"{tuple(u.shape)}."
            )
        if coords.uncontrolled:
            u = join([u, 0 * x[..., :1] + (coords.input[m:] if exogenous is None else exogenous)])
        return self.network(coords.deviation(x), u - coords.input) + coords.state


def hidden_layer(W: Tensor, b: Tensor, G: Tensor, v: Tensor) -> Tensor:
    """By `tanh(a) = 2 sigmoid(2 a) - 1`, which is three times faster."""
    return (torch.baddbmm(2 * b, v, 2 * W).sigmoid_() - torch.sigmoid(2 * b)) * torch.bmm(v, 2 * G)


def _in_columns(direct: Tensor, W: Tensor, b: Tensor, G: Tensor, V: Tensor, v: Tensor) -> Tensor:
    """A sample in each column suits the matrix products better."""
    return direct.bmm(v := v.mT).baddbmm(V, b.baddbmm(W, v).sigmoid_() * G.bmm(v)).mT


def _stepped(members: Map, shape: torch.Size, window: Tensor, u: Tensor) -> Tensor:
    return members(torch.cat([window, u], 1).view(shape[0], -1, shape[1])).flatten(0, 1)


@dataclass(frozen=True, eq=False)
class Support:
    """States are deviations from the operating point. It holds no logged sample, only a coarse map of them."""

    scale: Array  # (n,): the unit of each state
    normals: Array  # (n, faces), for states at unit size
    offsets: Array  # (faces,)
    cells: Array  # (count, n): the centres of those cells of a grid that hold a sample
    gap: Array  # (): the largest distance to one of them

    @classmethod
    def of(cls, fitted: Array, held_out: Array, scale: Array) -> "Support":
        fitted, held_out, n = fitted / scale, held_out / scale, len(scale)
        gap = max(GAP_FACTOR * float(np.quantile(KDTree(fitted).query(held_out)[0], 0.99)), SMALLEST_GAP)
        # Held-out samples are data too, and the very places at which the surrogate's error is measured.
        points, eye, side = np.vstack([fitted, held_out]), np.eye(n), gap / np.sqrt(n)
        diagonals = [eye[i] + sign * eye[j] for i, j in combinations(range(n), 2) for sign in (1, -1)]
        random = np.random.default_rng(0).normal(size=(FACES_PER_STATE * n, n))
        # A thin cloud has its faces across its narrow directions.
        across = np.linalg.solve(np.linalg.cholesky(points.T @ points + 1e-9 * eye).T, random.T).T
        normals = np.vstack([eye, *diagonals, random, across])
        normals = (np.vstack([normals, -normals]) / np.tile(np.linalg.norm(normals, axis=1), 2)[:, None]).T
        cells = np.unique(np.round(points / side), axis=0) * side
        return cls(scale, normals, (points @ normals).max(0), cells, np.array(gap))

    def contains(self, states: Array) -> Flags:
        """(N, n) -> (N,)."""
        inside = np.asarray(((states / self.scale) @ self.normals <= self.offsets).all(1))
        inside[inside] = self._near(states[inside])
        return inside

    def edge(self, directions: Array) -> Array:
        """The first point on each ray (N, n) from the operating point at which the data end."""
        along = (directions / self.scale) @ self.normals
        with np.errstate(divide="ignore", invalid="ignore"):
            far = directions * np.where(along > 0, self.offsets.clip(0) / along, np.inf).min(1, keepdims=True)
        shares = np.arange(1, RAY_POINTS + 1) / RAY_POINTS
        near = self._near((far[:, None] * shares[:, None]).reshape(-1, far.shape[1])).reshape(len(far), -1)
        return far * np.logical_and.accumulate(near, 1).mean(1, keepdims=True)

    def _near(self, states: Array) -> Flags:
        return np.isfinite(self._tree.query(states / self.scale, distance_upper_bound=float(self.gap))[0])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.cells)


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """The next state is within `factor(|x|) |[x; u]|` times an ellipsoid of the members' mean, at unit size."""

    scale: Array  # (n + m,)
    axes: Array  # (n, n): the rows span the ellipsoid, in the states' units
    distances: Array  # (knots,), rising
    factors: Array  # (knots,): each holds up to its distance, and the last beyond
    counts: Array  # (2,): the held-out samples, and the episodes or blocks of time that they came in

    def radius(self, x: Tensor, u: Tensor) -> Tensor:
        """For states (..., n) and inputs (..., m), which broadcast."""
        n, scale = x.shape[-1], x.new_tensor(self.scale)
        state, effort = (x / scale[:n]).square().sum(-1), (u / scale[n:]).square().sum(-1)
        knot = torch.searchsorted(x.new_tensor(self.distances[:-1]), state.detach().sqrt().contiguous())
        return x.new_tensor(self.factors)[knot] * (state + effort + torch.finfo(x.dtype).tiny).sqrt()


@dataclass(frozen=True, eq=False)
class Validity:
    support: Support
    error: ErrorBound

    @classmethod
    def of(cls, surrogate: NeuralEnsemble, pairs: Pairs, statistics: Statistics) -> "Validity | None":
        """For a surrogate of a measured state, fitted to `pairs.split()[0]`. None if too little was held out."""
        training, held_out = pairs.split()
        if len(held_out) < FEWEST_HELD_OUT:
            return None
        unseen = held_out.sample(SAMPLES)
        # The episodes' beginnings are often the log's furthest points, and a sample might miss them.
        fitted = np.vstack([training.sample(SAMPLES).now, training.windows(training.spans[:SAMPLES, 0])])
        support = Support.of(fitted, unseen.now, statistics.state_scale)

        scale, n = np.r_[statistics.state_scale, statistics.input_scale], pairs.coords.n
        errors = (unseen.next - surrogate(unseen.now, unseen.input)) / scale[:n] * statistics.weights(unseen)[:, None]
        points = np.hstack([unseen.now, unseen.input]) / scale
        if statistics.noise.any():
            errors = errors[KDTree(points).query(points, NEIGHBOURS)[1]].mean(1)
        root = np.linalg.cholesky(_regular(errors.T @ errors / len(errors)))
        scores, distance = (
            np.linalg.norm(np.linalg.solve(root, errors.T), axis=0),
            np.linalg.norm(points[:, :n], axis=1),
        )
        distances = np.geomspace(
            max(np.quantile(distance, NEAREST_SHARE), 1e-9 * distance.max()), distance.max(), KNOTS
        )
        factors = SAFETY * np.array([scores[distance <= LOOK_AHEAD * knot].max() for knot in distances])
        counts = np.array([len(errors), len(held_out.spans)], dtype=float)
        return cls(support, ErrorBound(scale, root.T * scale[:n], distances, factors, counts))


def _regular(covariance: Array) -> Array:
    return covariance + np.diag(1e-6 * np.diag(covariance) + ROUNDING**2)
