"""The Hammerstein–Wiener model: a linear core between static maps. docs/observer.md explains it.

    w = φ(y)    v = g(w) h(u) + f(w, ẇ)

h(u) is called the *level*, and g and f the *coupling*. All are deviations from the operating point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Array
from koetc_learn._support.arrays import join
from koetc_learn.models.dynamics import Filtering
from koetc_learn.models.state_space import PARTS, InnovationsModel, StateSpaceEnsemble, shifted_in

GAIN_RANGE = 16.0  # g stays within this factor of 1, also where its table is continued. Exact in single precision


class Curves:
    """One lookup table for each column, continued straight beyond its ends. `knots` and `values` are (columns, K).

    It is evaluated as a sum of `|x - knot|`. That needs no search, so it is exported as plain arithmetic.
    Tables may have a leading axis of members; x is then (members, N, columns).
    """

    def __init__(self, knots: Any, values: Any) -> None:
        parts = _as_bends(knots, values)
        self._knots, self._bends, self._slope, self._offset = (p[:, None] for p in parts) if knots.ndim > 2 else parts

    def __call__(self, x: Any) -> Any:
        return (abs(x[..., None] - self._knots) * self._bends).sum(-1) + (x * self._slope + self._offset)


class CurveSums:
    """Several results, each the sum of one curve for each column. `values` are (results, columns, K)."""

    def __init__(self, knots: Any, values: Any) -> None:
        _, bends, slopes, offsets = _as_bends(knots[..., None, :, :], values)
        self._bends, self._slopes = bends.reshape(*bends.shape[:-2], -1).mT, slopes.mT
        parts = knots[..., 1:-1], offsets.sum(-1)
        self._knots, self._offset = (part[:, None] for part in parts) if knots.ndim > 2 else parts

    def __call__(self, x: Any) -> Any:
        distances = abs(x[..., None] - self._knots).reshape(*x.shape[:-1], -1)
        return distances @ self._bends + (x @ self._slopes + self._offset)


def _as_bends(knots: Any, values: Any) -> tuple[Any, Any, Any, Any]:
    """The inner knots, and b, s and c of `sum(b |x - knot|) + s x + c`."""
    slopes = (values[..., 1:] - values[..., :-1]) / (knots[..., 1:] - knots[..., :-1])
    inner, bends, slope = (
        knots[..., 1:-1],
        (slopes[..., 1:] - slopes[..., :-1]) / 2,
        (slopes[..., 0] + slopes[..., -1]) / 2,
    )
    return inner, bends, slope, values[..., 0] - slope * knots[..., 0] - ((inner - knots[..., :1]) * bends).sum(-1)


@dataclass(frozen=True, eq=False)
class StaticMaps:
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

    def converted(self, convert: Callable[[Any], Any]) -> "StaticMaps":
        return StaticMaps(**{name: convert(table) for name, table in self.tables().items()})

    @staticmethod
    def stacked(members: Sequence["StaticMaps"]) -> "StaticMaps":
        return StaticMaps(**{name: np.stack([one.tables()[name] for one in members]) for name in members[0].tables()})

    def about(self, u: Array) -> "StaticMaps":
        """For an operating input that is larger by `u`. The lifted input changes by a constant, and is zero there."""
        level = self.level(u)
        moved = replace(self, actuator=self.actuator - np.stack([u, level])[..., None])
        if not self.coupled:
            return moved
        m, coupling = len(u), self.coupling.copy()
        coupling[m : 2 * m] += level[:, None, None] * coupling[:m]
        coupling[m : 2 * m, 0] -= CurveSums(self.knots, coupling)(0 * self.knots[:, 0])[m : 2 * m, None]
        return replace(moved, coupling=coupling)


def readings(model: InnovationsModel, maps: StaticMaps, outputs: Array) -> Array:
    """(order, k): from the model's state to what coupled maps read. `outputs` are the model's units."""
    return np.vstack([outputs[:, None] * rows for rows in [model.C, model.rates()][: 1 + maps.reads_rates]]).T


class HammersteinWiener(StateSpaceEnsemble):
    """The past inputs in its state are levels. The coupling acts when they arrive."""

    reading: Tensor  # (members, size, k)
    arriving: Tensor  # (members, size + m, m): picks the level that acts now from `[s, level]`

    def __init__(self, **parts: Tensor) -> None:
        super().__init__(*(parts.pop(name) for name in PARTS))
        for name, value in parts.items():
            self.register_buffer(name, value.contiguous())

    @classmethod
    def around(
        cls, models: Sequence[InnovationsModel], outputs: Array, inputs: Array, members: Sequence[StaticMaps]
    ) -> "HammersteinWiener":
        core, m, parts = (
            StateSpaceEnsemble.of(models, outputs, inputs),
            len(inputs),
            StaticMaps.stacked(members).tables(),
        )
        if members[0].coupled:
            size, order = core.output.shape[1], core.transition.shape[2]
            parts["reading"] = np.stack(
                [np.pad(readings(one, members[0], outputs), ((0, size - one.order), (0, 0))) for one in models]
            )
            places = [
                [order + (d - 1) * m + j if d else size + j for j, d in enumerate(one.dead_times)] for one in models
            ]
            parts["arriving"] = np.eye(size + m)[places].mT
        return cls(**core.state_dict(), **{name: torch.tensor(part) for name, part in parts.items()})

    def maps(self) -> list[StaticMaps]:
        tables = self._tables()
        return [StaticMaps(**{name: part[k].numpy() for name, part in tables.items()}) for k in range(len(self.start))]

    def _tables(self) -> dict[str, Tensor]:
        return {name: part for name, part in self.state_dict().items() if name not in (*PARTS, "reading", "arriving")}

    def ensemble(self) -> Filtering:
        maps = StaticMaps(**self._tables())
        entry = self.arriving.mT @ self.transition[:, : self.arriving.shape[1]] if maps.coupled else None
        return _Between(self, maps, entry)


@dataclass(frozen=True, eq=False)
class _Between:
    core: HammersteinWiener
    maps: StaticMaps
    entry: Tensor | None  # (members, m, order): B

    def first(self, window: Tensor) -> Tensor:
        return self.core.first(self.maps.lifted(window))

    def outputs(self, state: Tensor) -> Tensor:
        return self.maps.measured(self.core.outputs(state))

    def coloured(self, white: Tensor) -> Tensor:
        return self.core.coloured(white)

    def advance(self, state: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        core, level = self.core, self.maps.level(u)
        if self.entry is None:
            return core.advance(state, level, noise)
        known, (gain, shift) = torch.cat([state, level, noise], -1), self.maps.terms(torch.bmm(state, core.reading))
        added = torch.addcmul(shift, gain, torch.bmm(known[..., : core.arriving.shape[1]], core.arriving))
        return shifted_in(torch.baddbmm(torch.bmm(known, core.transition), added, self.entry), level, state)

    def innovation(self, state: Tensor, y: Tensor) -> Tensor:
        return self.core.innovation(state, self.maps.lifted(y))

    def pushed(self, state: Tensor, push: Tensor) -> Tensor:
        return self.core.pushed(state, self.maps.lifted(self.outputs(state) + push) - self.core.outputs(state))
