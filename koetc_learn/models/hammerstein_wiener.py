"""The Hammerstein–Wiener model: a linear core between static maps. docs/method/output-feedback.md explains it.

    w = φ(y)    v = g(w) h(u) + f(w, ẇ)

h(u) is called the *level*, and g and f the *coupling*. All are deviations from the operating point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from koetc_learn._support.aliases import Array, Named, Values
from koetc_learn._support.arrays import Convertible, join, times
from koetc_learn.models.state_space import InnovationsModel, StateSpaceEnsemble, shifted_in

GAIN_RANGE = 16.0  # g stays within this factor of 1, also where its table is continued. Exact in single precision


class Curves:
    """One lookup table for each column, continued straight beyond its ends. `knots` and `values` are (columns, K).

    It is evaluated as a sum of `|x - knot|`. That needs no search, so it is exported as plain arithmetic.
    Tables may have a leading axis of members; x is then (members, N, columns).
    """

    def __init__(self, knots: Values, values: Values) -> None:
        parts = _as_bends(knots, values)
        self._knots, self._bends, self._slope, self._offset = (p[:, None] for p in parts) if knots.ndim > 2 else parts

    def __call__(self, x: Values) -> Values:
        return (abs(x[..., None] - self._knots) * self._bends).sum(-1) + (x * self._slope + self._offset)


class CurveSums:
    """Several results, each the sum of one curve for each column. `values` are (results, columns, K)."""

    def __init__(self, knots: Values, values: Values) -> None:
        _, bends, slopes, offsets = _as_bends(knots[..., None, :, :], values)
        self._bends, self._slopes = bends.reshape(*bends.shape[:-2], -1).mT, slopes.mT
        parts = knots[..., 1:-1], offsets.sum(-1)
        self._knots, self._offset = (part[:, None] for part in parts) if knots.ndim > 2 else parts

    def __call__(self, x: Values) -> Values:
        distances = abs(x[..., None] - self._knots).reshape(*x.shape[:-1], -1)
        return distances @ self._bends + (x @ self._slopes + self._offset)


def _as_bends(knots: Values, values: Values) -> tuple[Values, Values, Values, Values]:
    """The inner knots, and b, s and c of `sum(b |x - knot|) + s x + c`."""
    slopes = (values[..., 1:] - values[..., :-1]) / (knots[..., 1:] - knots[..., :-1])
    inner, bends, slope = (
        knots[..., 1:-1],
        (slopes[..., 1:] - slopes[..., :-1]) / 2,
        (slopes[..., 0] + slopes[..., -1]) / 2,
    )
    return inner, bends, slope, values[..., 0] - slope * knots[..., 0] - ((inner - knots[..., :1]) * bends).sum(-1)


@dataclass(frozen=True, eq=False)
class StaticMaps(Convertible):
    """Tables as arrays or tensors, perhaps with a leading axis of members."""

    sensor: Values  # (2, n, K): y, and φ(y)
    actuator: Values  # (2, m, K): u, and h(u)
    knots: Values = None  # (n or 2 n, K): of what the coupling reads, which is w and perhaps its rates ẇ
    # (2 m or 2 m + m n, n or 2 n, K): g - 1, then f, then for each input the factors on the rates that add to f
    coupling: Values = None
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

    def terms(self, reading: Values) -> tuple[Values, Values]:
        """g - 1 and f, at `[w]` or `[w, ẇ]`."""
        n, m, sums = self.sensor.shape[-2], self.actuator.shape[-2], self._sums(reading)
        gain, shift = sums[..., :m].clip(1 / GAIN_RANGE - 1, GAIN_RANGE - 1), sums[..., m : 2 * m]
        if not self.reads_rates:
            return gain, shift
        return gain, shift + (sums[..., 2 * m :].reshape(*shift.shape, n) * reading[..., None, n:]).sum(-1)

    def holding_input(self, v: Values, w: Values) -> Values:
        """The u that gives the lifted input v while the outputs rest at w."""
        gain, shift = self.terms(self.at_rest(w)) if self.coupled else (0, 0)
        return self.command((v - shift) / (1 + gain))

    def level_limits(self, limits: Array | None) -> Array | None:
        """From the rows (low, high) of the inputs, either of which may be infinite."""
        if limits is None:
            return None
        return np.where(np.isfinite(limits), self.level(np.nan_to_num(limits, posinf=0, neginf=0)), limits)

    def at_rest(self, w: Values) -> Values:
        """What the coupling reads there."""
        return join([w, 0 * w]) if self.reads_rates else w

    def steepness(self) -> Values:
        """(n, K): φ's slope around each knot, over the steepest of its output."""
        spans = self.sensor[..., 2:] - self.sensor[..., :-2]
        slopes = spans[1] / spans[0]
        slopes = join([slopes[:, :1], slopes, slopes[:, -1:]])
        return slopes / slopes[range(len(slopes)), slopes.argmax(1)][:, None]

    def tables(self) -> Named:
        given = {one.name: getattr(self, one.name) for one in fields(self) if one.init}
        return {name: table for name, table in given.items() if table is not None}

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


@dataclass(frozen=True, eq=False)
class HammersteinWiener(StateSpaceEnsemble):
    """Linear cores, each between its own maps. The past inputs in its state are levels, which couple as they arrive."""

    maps: StaticMaps
    reading: Values = None  # (members, size, k), for coupled maps
    arriving: Values = None  # (members, size + m, m): picks the level that acts now from `[s, level]`
    _entry: Values = field(init=False)  # (members, m, order): B

    @classmethod
    def around(
        cls, models: Sequence[InnovationsModel], outputs: Array, inputs: Array, members: Sequence[StaticMaps]
    ) -> "HammersteinWiener":
        core, m = StateSpaceEnsemble.of(models, outputs, inputs), len(inputs)
        found = cls(**vars(core), maps=StaticMaps.stacked(members))
        if not members[0].coupled:
            return found
        size, order = core.output.shape[1], core.transition.shape[2]
        reading = [np.pad(readings(one, members[0], outputs), ((0, size - one.order), (0, 0))) for one in models]
        places = [[order + (d - 1) * m + j if d else size + j for j, d in enumerate(one.dead_times)] for one in models]
        return replace(found, reading=np.stack(reading), arriving=np.eye(size + m)[places].mT)

    def advance(self, state: Values, u: Values, noise: Values = None) -> Values:
        level = self.maps.level(u)
        if not self.maps.coupled:
            return super().advance(state, level, noise)
        known, (gain, shift) = self._known(state, level, noise), self.maps.terms(times(state, self.reading))
        added = shift + gain * times(known[..., : self.arriving.shape[1]], self.arriving)
        return shifted_in(times(added, self._entry, times(known, self.transition)), level, state)

    def outputs(self, state: Values) -> Values:
        return self.maps.measured(super().outputs(state))

    def pushed(self, state: Values, push: Values) -> Values:
        return super().pushed(state, self.maps.lifted(self.outputs(state) + push) - super().outputs(state))

    def __post_init__(self) -> None:
        entry = self.arriving.mT @ self.transition[:, : self.arriving.shape[1]] if self.arriving is not None else None
        object.__setattr__(self, "_entry", entry)

    def _inner(self, y: Values) -> Values:
        return self.maps.lifted(y)
