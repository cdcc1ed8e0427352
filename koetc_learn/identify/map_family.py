"""The static maps of a Hammerstein–Wiener model that a dictionary can give for one log, as a function of weights."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh

from koetc_learn._support.aliases import Array, Indices
from koetc_learn._support.devices import CPU, cpu_default
from koetc_learn.data.regression import regress
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.models.hammerstein_wiener import StaticMaps

REACH = 3**0.5  # points spread evenly up to here have size one, as a dictionary's states do
DISTINCT = 1e-7  # features that differ by less than this share give one shape
MOST_SHAPES = 7
STIFFNESS = 0.1  # the weight of a shape's curvature beside its size

KNOTS = 17
OUTLYING = 0.001  # the share of samples beyond each end of a table
COUPLING_WEIGHTS = 16  # for each term. Plants with many columns get only the smoothest shapes


def shapes_of(dictionary: Dictionary, count: int) -> Array:
    """(count, shapes): a straight line, then what the features add along each axis, the smoothest first.

    A wavy shape is scaled down, so that weights of size one give a plausible curve.
    """
    line = np.linspace(-REACH, REACH, count)
    with cpu_default(), torch.no_grad():
        dictionary = copy.deepcopy(dictionary).widened(1).to(CPU, torch.float64).eval()
        points = torch.tensor(np.kron(np.eye(dictionary.n), line[:, None]))
        dictionary.adapt(points)
        features = np.hstack(np.vsplit(dictionary.evaluator()(points).numpy(), dictionary.n))
    features = features[:, np.isfinite(features).all(0) & features.any(0)]
    features = features / np.linalg.norm(features, axis=0)
    straight = np.linalg.qr(np.vander(line, 2))[0]
    bent, sizes, _ = np.linalg.svd(features - straight @ (straight.T @ features), full_matrices=False)
    if not (bent := bent[:, sizes > DISTINCT]).size:
        return line[:, None]
    curvature = np.diff(bent, 2, 0) / (line[1] - line[0]) ** 2
    roughness, directions = eigh(curvature.T @ curvature)
    return np.column_stack([line, count**0.5 * bent @ directions / np.sqrt(1 + STIFFNESS * roughness)])[:, :MOST_SHAPES]


class Column(NamedTuple):
    """A logged column, less its mean and at unit size, placed between knots."""

    centre: float
    size: float
    knots: Array
    segment: Indices  # (rows,)
    shares: Array  # (rows, KNOTS): times a table's values, they interpolate it

    @classmethod
    def of(cls, values: Array) -> "Column":
        x = (values - values.mean()) / values.std()
        quantiles = np.quantile(x, np.linspace(OUTLYING, 1 - OUTLYING, KNOTS))
        low, high = quantiles[[0, -1]] if quantiles[-1] > quantiles[0] else (x.min(), x.max())
        knots = (quantiles + np.linspace(low, high, KNOTS)) / 2  # closer where the data are, and nowhere far apart
        segment = np.clip(np.searchsorted(knots, x) - 1, 0, KNOTS - 2)
        along = ((x - knots[segment]) / np.diff(knots)[segment])[:, None]
        shares = (1 - along) * np.eye(KNOTS)[segment] + along * np.eye(KNOTS)[segment + 1]
        return cls(values.mean(), values.std(), knots, segment, shares)

    @property
    def logged_knots(self) -> Array:
        return self.centre + self.size * self.knots

    def beyond(self, shapes: Array, degree: int) -> Array:
        """The shapes less their mean over the log and, for degree 1, less their slope: the linear core has those."""
        known = np.vander(self.knots, degree + 1)
        return shapes - known @ regress(self.shares @ known, self.shares @ shapes)[0]

    def rising(self, log_slopes: Array) -> Array:
        """Tables (..., KNOTS) with these slopes, but for a factor: over the log they have mean 0 and size 1."""
        steps = np.exp(log_slopes) * np.diff(self.knots)
        table = np.concatenate([0 * steps[..., :1], steps.cumsum(-1)], -1)
        values = table @ self.shares.T
        return (table - values.mean(-1, keepdims=True)) / values.std(-1, keepdims=True)


class Tables(NamedTuple):
    """Each is (batch, ..., KNOTS), for columns of unit size. Those of the coupling are (batch, m, n, KNOTS)."""

    sensor: Array
    actuator: Array
    gain: Array
    shift: Array
    damping: Array  # the factor on each rate, as a function of its output
    friction: Array  # a function of each rate


class MapFamily:
    """y, u and the rates are rows of deviations, with each input where it acts.

    The weights of φ and h come first, then those of g and f, then those that read the rates. So the weights of a
    simpler family are the first of a richer one's.
    """

    def __init__(
        self,
        y: Array,
        u: Array,
        shapes: Array,
        coupled: bool,
        rates: Array | None,
        stride: int,
        runs_free: bool = False,
    ) -> None:
        """The rows are every `stride`-th of a log, and the rates are for one of its own steps."""
        self._stride = stride
        self.outputs, self.inputs = ([Column.of(values) for values in part.T] for part in (y, u))
        self.rates = [] if rates is None else [Column.of(values) for values in rates.T]
        (self.n, self.m), self.coupled = (y.shape[1], u.shape[1]), coupled
        self._slopes = (shapes[1:] + shapes[:-1]) / 2
        few, self._bases = shapes[:, : max(COUPLING_WEIGHTS // (self.n * self.m), 2)], []
        if coupled:
            level = np.stack([column.beyond(few, 0) for column in self.outputs])
            self._bases = [level, np.stack([column.beyond(few[:, 1:], 1) for column in self.outputs])]
        if rates is not None:
            # A free run may leave the log. The damping is level there, since one that goes on straight soon explodes.
            damping = level[:, np.arange(KNOTS).clip(1, KNOTS - 2)] if runs_free else level
            self._bases += [damping, np.stack([column.beyond(few[:, 1:], 1) for column in self.rates])]
        counts = [
            self.n * shapes.shape[1],
            self.m * shapes.shape[1],
            *(self.m * base[:, 0].size for base in self._bases),
        ]
        self._edges = np.cumsum(counts)
        self.size = int(self._edges[-1])

    def tables(self, weights: Array) -> Tables:
        """`weights` are (batch, size)."""
        sensor, actuator, *coupling = np.split(weights, self._edges[:-1], 1)
        rising = [
            np.stack(
                [c.rising(one @ self._slopes.T) for c, one in zip(columns, np.hsplit(part, len(columns)), strict=True)],
                1,
            )
            for columns, part in ((self.outputs, sensor), (self.inputs, actuator))
        ]
        terms = [
            np.einsum("bjis,iks->bjik", part.reshape(len(part), self.m, self.n, -1), base)
            for part, base in zip(coupling, self._bases, strict=True)
        ]
        terms += [np.zeros((len(weights), self.m, self.n, KNOTS))] * (4 - len(terms))
        return Tables(rising[0], rising[1], np.expm1(terms[0]), *terms[1:])

    def signals(self, weights: Array) -> tuple[Array, ...]:
        """w, h and v at unit size, and 1 / φ', which turns an error in w into one in y: (batch, rows, columns)."""
        tables = self.tables(weights)
        w = _each(tables.sensor, self.outputs)
        v = levels = _each(tables.actuator, self.inputs)
        if self.coupled:
            v = v * (1 + _summed(tables.gain, self.outputs)) + _summed(tables.shift, self.outputs)
        for i, (output, rate) in enumerate(zip(self.outputs, self.rates, strict=False)):
            v += _summed(tables.damping[:, :, [i]], [output]) * (rate.shares @ rate.logged_knots / rate.size)
            v += _summed(tables.friction[:, :, [i]], [rate])
        flatness = [(np.diff(c.knots) / np.diff(tables.sensor[:, i]))[:, c.segment] for i, c in enumerate(self.outputs)]
        return tuple(part.mT for part in (w, levels, v, np.stack(flatness, 1)))

    @property
    def rate_units(self) -> Array:
        """From the rates of w at unit size to rates of unit size."""
        return np.array(
            [output.size / (self._stride * rate.size) for output, rate in zip(self.outputs, self.rates, strict=False)]
        )

    def unit_maps(self, weights: Array) -> StaticMaps:
        """A batch, for columns that are less their means and of unit size."""
        tables = self.tables(weights)
        sensor, actuator = (
            np.stack(np.broadcast_arrays([column.knots for column in columns], table), 1)
            for columns, table in ((self.outputs, tables.sensor), (self.inputs, tables.actuator))
        )
        if not self.coupled:
            return StaticMaps(sensor, actuator)
        knots, coupling = tables.sensor, np.concatenate([tables.gain, tables.shift], 1)
        if self.rates:
            damping = (tables.damping[:, :, None] * np.eye(self.n)[:, :, None]).reshape(len(weights), -1, self.n, KNOTS)
            of_rates = np.concatenate([0 * tables.gain, tables.friction, 0 * damping], 1)
            knots = np.concatenate(np.broadcast_arrays(knots, [r.logged_knots / r.size for r in self.rates]), 1)
            coupling = np.concatenate([np.concatenate([coupling, damping], 1), of_rates], 2)
        return StaticMaps(sensor, actuator, knots, coupling)

    def maps(self, weights: Array) -> StaticMaps:
        """In the log's units, so that w and h have the spread of y and u, and are zero at the operating point."""
        unit = self.unit_maps(weights[None]).converted(lambda table: table[0])
        y, u, rates = (np.array([column.size for column in part]) for part in (self.outputs, self.inputs, self.rates))
        sensor, actuator = unit.sensor * y[:, None], unit.actuator * u[:, None]
        for table, columns in ((sensor, self.outputs), (actuator, self.inputs)):
            table[0] = [column.logged_knots for column in columns]
        sensor[1] -= StaticMaps(sensor, actuator).lifted(np.zeros(self.n))[:, None]
        if not self.coupled:
            return StaticMaps(sensor, actuator).about(np.zeros(self.m))
        knots = np.vstack([sensor[1], unit.knots[self.n :] * rates[:, None]])
        coupling = unit.coupling * np.r_[np.ones(self.m), u, np.outer(u, 1 / rates).ravel()][:, None, None]
        return StaticMaps(sensor, actuator, knots, coupling).about(np.zeros(self.m))


def _each(tables: Array, columns: list[Column]) -> Array:
    return np.stack([tables[:, index] @ column.shares.T for index, column in enumerate(columns)], 1)


def _summed(tables: Array, columns: list[Column]) -> Array:
    """(batch, m, columns, KNOTS) -> (batch, m, rows)."""
    shares = np.hstack([column.shares for column in columns])
    return (tables.reshape(-1, shares.shape[1]) @ shares.T).reshape(*tables.shape[:2], -1)
