"""Where a log has data: inside its hull, and not in one of its holes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from koetc_learn._support.checks import Array

FACES_PER_STATE = 32  # random ones, which round off the box and its diagonal cuts
# A hole is a place further from the log than this many times what unseen episodes were, and than this share of the
# states' size: over less, no model is in doubt.
GAP_FACTOR, SMALLEST_GAP = 1.5, 0.25
RAY_POINTS = 48  # at which a ray is searched for its first hole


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

    def contains(self, states: Array) -> NDArray[np.bool_]:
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

    def _near(self, states: Array) -> NDArray[np.bool_]:
        return np.isfinite(self._tree.query(states / self.scale, distance_upper_bound=float(self.gap))[0])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.cells)
