"""The learned maps, over the data."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from koetc_learn._support.checks import Array
from koetc_learn._support.figures import COLOURS, literal, new_figure
from koetc_learn.designing.estimation import Estimation
from koetc_learn.designing.model_check import far_predictions
from koetc_learn.identification.maps import Maps

MOST_COLUMNS = 3  # of the outputs, and of the inputs, that get panels
POINTS, BINS = 200, 40
CLOUD: dict[str, Any] = {"s": 3, "color": COLOURS[7], "alpha": 0.35, "linewidths": 0, "rasterized": True}


def plot_maps(found: Estimation) -> Figure:
    panels = list(_Panels(found).each())
    rows = -(-len(panels) // 3)
    figure, axes = new_figure(rows, min(len(panels), 3), (10, 3.1 * rows))
    for draw, panel in zip(panels, axes, strict=False):
        draw(panel)
    for panel in axes[len(panels) :]:
        panel.set_visible(False)
    return figure


class _Panels:
    def __init__(self, found: Estimation) -> None:
        assert found.models.lifting is not None
        self.found, self.members, self.coords = found, found.models.lifting.members, found.logged.coords
        samples = found.logged.sample(POINTS * BINS // 2)
        self.y, self.u = samples.now, samples.input

    def each(self) -> Iterator[Callable[[Any], None]]:
        n, m, predictions = (
            min(self.coords.n, MOST_COLUMNS),
            min(self.coords.m, MOST_COLUMNS),
            far_predictions(self.found),
        )
        yield from [self._at_rest] * (self.coords.n == self.coords.m == len(self.found.aim.tracked) == 1)
        yield from (partial(self._sensor, index, *predictions) for index in range(n))
        yield from (partial(self._actuator, index) for index in range(m))
        if self.members[0].coupled:
            yield from (partial(self._coupling, term, index) for term in (0, 1) for index in range(n))

    def _at_rest(self, axes: Any) -> None:
        y, coords = _along(self.y, 0), self.coords
        axes.scatter(self.u + coords.input, self.y + coords.state, **CLOUD)
        limits = axes.get_xlim()
        axes.plot(self.found.observer.holding_input(y) + coords.input, y + coords.state, color=COLOURS[0])
        axes.set(title="at rest, over the whole log", xlim=limits, xlabel=self._input(0), ylabel=self._output(0))

    def _sensor(self, index: int, measured: Array, predicted: Array, axes: Any) -> None:
        y, home = _along(self.y, index), self.coords.state[index]
        axes.scatter(self.members[0].lifted(predicted)[:, index], measured[:, index] + home, **CLOUD)
        self._lines(axes, lambda maps: (maps.lifted(y)[:, index], y[:, index] + home))
        axes.set(title="the sensor's curve", xlabel="w = φ(y)", ylabel=self._output(index))

    def _actuator(self, index: int, axes: Any) -> None:
        u, home = _along(self.u, index), self.coords.input[index]
        self._lines(axes, lambda maps: (u[:, index] + home, maps.level(u)[:, index]))
        _logged(axes, self.u[:, index] + home)
        axes.set(title="the actuator's curve", xlabel=self._input(index), ylabel="h(u)")

    def _coupling(self, term: int, index: int, axes: Any) -> None:
        y, home = _along(self.y, index), self.coords.state[index]
        for column in range(min(self.coords.m, MOST_COLUMNS)):

            def curve(maps: Maps, column: int = column) -> tuple[Array, Array]:
                return y[:, index] + home, maps.terms(maps.at_rest(maps.lifted(y)))[term][:, column] + (term == 0)

            self._lines(axes, curve, column)
        _logged(axes, self.y[:, index] + home)
        axes.set(
            title=("the input's gain", "what adds to the input")[term], xlabel=self._output(index), ylabel="gf"[term]
        )
        if self.coords.m > 1:
            axes.legend(fontsize=8, frameon=False)

    def _lines(self, axes: Any, curve: Callable[[Maps], tuple[Array, Array]], column: int = 0) -> None:
        axes.plot(*curve(self.members[0]), color=COLOURS[column], label=self._input(column))
        for maps in self.members[1:]:
            axes.plot(*curve(maps), color=COLOURS[column], linewidth=0.5)

    def _output(self, index: int) -> str:
        return literal(self.coords.state_names[index])

    def _input(self, index: int) -> str:
        return literal(self.coords.input_names[index])


def _along(rows: Array, index: int) -> Array:
    """From end to end of one column, with the others at the operating point."""
    return np.outer(np.linspace(rows[:, index].min(), rows[:, index].max(), POINTS), np.eye(rows.shape[1])[index])


def _logged(axes: Any, values: Array) -> None:
    """How often the log was there, along the bottom."""
    counts, edges = np.histogram(values, BINS)
    axes.stairs(
        0.25 * counts / counts.max(),
        edges,
        fill=True,
        color=COLOURS[7],
        alpha=0.3,
        transform=axes.get_xaxis_transform(),
    )
