"""The widest band of V's levels in which a search finds no state that fails a test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.aliases import Array

RAYS, POINTS_PER_RAY = 1500, 12
NEAREST = 1e-4  # of the reach. Below it any smooth loop is linear, and an offset's rounding would soon count
DENSE, DENSE_ROUNDS = 6000, 2  # further points in the set that is left, each time that it has shrunk
# The search moves the most suspect states at random, in rounds of ever smaller steps, as a share of their size.
SUSPECTS, MOVES, STEPS = 48, 12, np.geomspace(0.3, 0.003, 12)
ROOM = 0.99  # between a level and the nearest failure, which the search locates no better


class Band(NamedTuple):
    inner: float
    outer: float  # 0 if there is no such band
    failures: Array  # (k, n), nearest to the band first
    tested: int  # states within the band


class DecreaseTest(NamedTuple):
    """States are (N, n)."""

    value: Callable[[Array], Array]  # V
    growth: Callable[[Array], Array]  # the most that V can be a step later, over V. It fails from 1 on


def search_levels(test: DecreaseTest, shape: Array, ceiling: float, with_inner: bool) -> Band:
    """`shape` (n, n) is such that `V <= |x|^2` only for states `x @ shape`. No level exceeds `ceiling`.

    `with_inner` allows failures next to the operating point, provided that they do not jump out of the band.
    """
    search, rng, n = _Search(test, ceiling, with_inner), np.random.default_rng(0), len(shape)

    def rays(count: int) -> Array:
        """Half are even in V's metric, and half in the states' own, where a thin set has its tips."""
        even, own = rng.normal(size=(2, count // 2, n))
        points = np.vstack([even, own * np.linalg.norm(shape, axis=0) @ np.linalg.inv(shape)])
        return points / np.linalg.norm(points, axis=1, keepdims=True) @ shape

    radii = NEAREST ** ((np.arange(POINTS_PER_RAY)[:, None] + rng.random((POINTS_PER_RAY, RAYS))) / POINTS_PER_RAY)
    search.add((np.sqrt(ceiling) * radii[..., None] * rays(RAYS)).reshape(-1, n))
    for _ in range(DENSE_ROUNDS):
        # The shape may be far larger than the set, so points are moved along their rays to the level that they are for.
        wanted = search.levels()[1] * rng.random(DENSE) ** (2 / max(n, 2))
        points = rays(DENSE) * np.sqrt(wanted)[:, None]
        for _ in range(3):
            points = points * ((wanted + 1e-300) / (test.value(points) + 1e-300))[:, None] ** 0.35
        search.add(np.vstack([points, rays(DENSE) * np.sqrt(wanted)[:, None]]))
    for step in STEPS:
        suspects = search.suspects().repeat(MOVES, 0)
        size = np.linalg.norm(suspects @ np.linalg.inv(shape), axis=1, keepdims=True)
        moves = rays(len(suspects)) * size * rng.random((len(suspects), 1))
        search.add(suspects * np.exp(step * rng.normal(size=(len(suspects), 1))) + step * moves)
    return search.result(NEAREST**2 * ceiling)


class _Search:
    def __init__(self, test: DecreaseTest, ceiling: float, with_inner: bool) -> None:
        self.test, self.ceiling, self.with_inner = test, ceiling, with_inner
        self.states: Array = np.zeros((0, 0))
        self.value, self.growth = np.zeros(0), np.zeros(0)

    def add(self, states: Array) -> None:
        value = self.test.value(states)
        wanted = (value > 0) & (value <= self.ceiling)
        if wanted.any():
            states = states[wanted]
            self.states = np.vstack([self.states, states]) if len(self.states) else states
            self.value, self.growth = np.r_[self.value, value[wanted]], np.r_[self.growth, self.test.growth(states)]

    def levels(self) -> tuple[float, float]:
        failing = ~(self.growth < 1)
        order = np.argsort(self.value[failing])
        values = self.value[failing][order]
        inner, outer = np.r_[0, values], np.r_[values, self.ceiling]
        if not self.with_inner:
            return 0.0, float(outer[0])
        jumps = np.maximum.accumulate(np.r_[0, values * self.growth[failing][order]])
        # Among dense failures, a gap by chance holds a few states. A band holds many.
        ranks = np.searchsorted(np.sort(self.value), [inner, outer])
        best = int(np.argmax((ranks[1] - ranks[0]) * (jumps <= outer)))
        return float(inner[best]), float(outer[best])

    def suspects(self) -> Array:
        """The states in the band that are nearest to failing, and the failures that are nearest to the band."""
        inner, outer = self.levels()
        within = np.flatnonzero((self.value > inner) & (self.value < outer))
        # The worst from each of several levels, or all would sit at one spot of the edge.
        shells = np.array_split(within[np.argsort(self.value[within])], SUSPECTS)
        worst = [shell[np.argmax(self.growth[shell])] for shell in shells if len(shell)]
        return self.states[np.r_[worst, self._failures(inner, outer)[:SUSPECTS]].astype(int)][: 2 * SUSPECTS]

    def result(self, nearest: float) -> Band:
        inner, outer = self.levels()
        failures = self.states[self._failures(inner, outer)]
        tested = int(((self.value > inner) & (self.value < outer)).sum())
        inner, outer = inner / ROOM, outer * ROOM
        # A failure near the first points of the rays is one at the operating point itself.
        if outer <= max(inner, 100 * nearest) or tested < RAYS // 2:
            return Band(0.0, 0.0, failures, 0)
        return Band(inner, outer, failures, tested)

    def _failures(self, inner: float, outer: float) -> NDArray[np.intp]:
        failing = np.flatnonzero(~(self.growth < 1))
        distance = np.maximum(self.value[failing] / outer, inner / self.value[failing])
        return failing[np.argsort(distance)]
