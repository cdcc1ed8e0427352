"""The static maps between a nonlinear plant and its linear core. docs/observer.md explains them.

    w = φ(y)    v = g(w) h(u) + f(w, ẇ)

h(u) is called the *level*, and g and f the *coupling*. All are deviations from the operating point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import join
from koetc_learn.identification.curves import Curves, CurveSums

GAIN_RANGE = 16.0  # g stays within this factor of 1, also where its table is continued. Exact in single precision


@dataclass(frozen=True, eq=False)
class Maps:
    """Tables as arrays or tensors, perhaps with a leading axis of members."""

    sensor: Any  # (2, n, K): y, and φ(y)
    actuator: Any  # (2, m, K): u, and h(u)
    knots: Any = None  # (n or 2 n, K): of what the coupling reads, which is w and perhaps its rates ẇ
    # (2 m or 2 m + m n, n or 2 n, K): g - 1, then f, then for each input the factors on the rates that add to f
    coupling: Any = None
    lifted: Curves = field(init=False)  # y -> w
    measured: Curves = field(init=False)  # w -> y
    level: Curves = field(init=False)  # u -> h(u)
    command: Curves = field(init=False)  # h(u) -> u
    _sums: CurveSums = field(init=False)

    def __post_init__(self) -> None:
        for table, names in ((self.sensor, ("lifted", "measured")), (self.actuator, ("level", "command"))):
            for name, (start, end) in zip(names, ((0, 1), (1, 0)), strict=True):
                object.__setattr__(self, name, Curves(table[..., start, :, :], table[..., end, :, :]))
        object.__setattr__(self, "_sums", CurveSums(self.knots, self.coupling) if self.coupled else None)

    @property
    def coupled(self) -> bool:
        """Whether the input's effect depends on the outputs."""
        return self.coupling is not None

    @property
    def reads_rates(self) -> bool:
        return self.coupled and self.knots.shape[-2] > self.sensor.shape[-2]

    @property
    def formula(self) -> str:
        return "w = φ(y), v = " + ("h(u)", "g(w) h(u) + f(w)", "g(w) h(u) + f(w, ẇ)")[self.coupled + self.reads_rates]

    def terms(self, reading: Any) -> tuple[Any, Any]:
        """g - 1 and f, at `[w]` or `[w, ẇ]`."""
        n, m, sums = self.sensor.shape[-2], self.actuator.shape[-2], self._sums(reading)
        gain, shift = sums[..., :m].clip(1 / GAIN_RANGE - 1, GAIN_RANGE - 1), sums[..., m : 2 * m]
        if not self.reads_rates:
            return gain, shift
        return gain, shift + (sums[..., 2 * m :].reshape(*shift.shape, n) * reading[..., None, n:]).sum(-1)

    def holding_input(self, v: Any, w: Any) -> Any:
        """The u that gives the lifted input v while the outputs rest at w."""
        gain, shift = self.terms(self.at_rest(w)) if self.coupled else (0, 0)
        return self.command((v - shift) / (1 + gain))

    def level_limits(self, limits: Array | None) -> Array | None:
        """From the rows (low, high) of the inputs, either of which may be infinite."""
        if limits is None:
            return None
        return np.where(np.isfinite(limits), self.level(np.nan_to_num(limits, posinf=0, neginf=0)), limits)

    def at_rest(self, w: Any) -> Any:
        """What the coupling reads there."""
        return join([w, 0 * w]) if self.reads_rates else w

    def steepness(self) -> Any:
        """(n, K): φ's slope around each knot, over the steepest of its output."""
        spans = self.sensor[..., 2:] - self.sensor[..., :-2]
        slopes = spans[1] / spans[0]
        slopes = join([slopes[:, :1], slopes, slopes[:, -1:]])
        return slopes / slopes[range(len(slopes)), slopes.argmax(1)][:, None]

    def tables(self) -> dict[str, Any]:
        given = {one.name: getattr(self, one.name) for one in fields(self) if one.init}
        return {name: table for name, table in given.items() if table is not None}

    def converted(self, convert: Callable[[Any], Any]) -> "Maps":
        return Maps(**{name: convert(table) for name, table in self.tables().items()})

    @staticmethod
    def stacked(members: Sequence["Maps"]) -> "Maps":
        return Maps(**{name: np.stack([one.tables()[name] for one in members]) for name in members[0].tables()})

    def about(self, u: Array) -> "Maps":
        """For an operating input that is larger by `u`. The lifted input changes by a constant, and is zero there."""
        level = self.level(u)
        moved = replace(self, actuator=self.actuator - np.stack([u, level])[..., None])
        if not self.coupled:
            return moved
        m, coupling = len(u), self.coupling.copy()
        coupling[m : 2 * m] += level[:, None, None] * coupling[:m]
        coupling[m : 2 * m, 0] -= CurveSums(self.knots, coupling)(0 * self.knots[:, 0])[m : 2 * m, None]
        return replace(moved, coupling=coupling)


def checked_maps(tables: dict[str, Array], n: int, m: int, reading: Array | None) -> Maps:
    """Of a file. Raises ValueError for tables that the loop could not invert, or that fit no such plant."""
    count, k = tables["sensor"].shape[-1], 0 if reading is None else reading.shape[-1]
    shapes: dict[str, tuple[int, ...]] = {"sensor": (2, n, count), "actuator": (2, m, count)}
    shapes |= {"knots": (k, count), "coupling": (2 * m + m * (k - n), k, count)} if k else {}
    if {name: table.shape for name, table in tables.items()} != shapes or count < 3 or k not in (0, n, 2 * n):
        raise ValueError("the maps' tables do not fit its outputs and inputs")
    rising = (np.diff(table) > 0 for name, table in tables.items() if name != "coupling")
    if not all(np.isfinite(table).all() for table in tables.values()) or not all(map(np.all, rising)):
        raise ValueError("its maps must be finite and rising")
    return Maps(**tables)
