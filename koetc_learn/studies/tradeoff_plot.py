"""Messages against cost, both relative to the baseline, with the rivals' curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from koetc_learn._support import figures
from koetc_learn._support.checks import Array
from koetc_learn.studies.measures import Measure
from koetc_learn.studies.rivals import Comparison

STYLES = (("-", "."), ("--", "x"), (":", "+"), ("-.", "1"), ((0, (5, 1, 1, 1, 1, 1)), "2"))
LEAST_TOP, MOST_TOP = 1.6, 4.0  # of the cost axis. A rival's curve goes on to costs that nobody would accept


def plot_tradeoff(comparison: Comparison, on_surrogate: bool) -> Figure:
    figure, (axes,) = figures.new_figure(1, 1, (9, 4.6))
    star = comparison.relative([comparison.ours])[0]
    axes.plot(*star, "*", color=figures.COLOURS[1], markersize=15, label="this controller", zorder=3)
    curves = {name: comparison.relative(point.figures for point in one) for name, one in comparison.frontiers().items()}
    draw_rivals(axes, curves, [star[1]], comparison.measure)
    figures.add_legend(figure, axes)
    figure.suptitle(figures.SURROGATE_NOTE if on_surrogate else "Simulated on the plant", fontsize=11)
    return figure


def draw_rivals(axes: Any, curves: Mapping[str, Array], costs: Sequence[float], measure: Measure) -> None:
    """Add the baseline and the curves, rows of (messages, cost), and scale the axes to show `costs` as well."""
    axes.plot(1, 1, "o", color="black", label="baseline", zorder=2)
    for index, (name, curve) in enumerate(curves.items()):
        line, marker = STYLES[index % len(STYLES)]
        axes.plot(*curve.T, linestyle=line, marker=marker, color="#777777", linewidth=1, label=name, zorder=1)
    spent, price = (f"{measure.labels[name]} / baseline" for name in (measure.spent, measure.price))
    axes.set(xscale="log", xlabel=spent, ylabel=price)
    axes.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=FuncFormatter(lambda ratio, _: f"{ratio:g}"),
        minor_formatter=NullFormatter(),
    )
    shown = [cost for cost in (1.0, *costs) if np.isfinite(cost)]
    lowest = min(*shown, *(cost for curve in curves.values() for cost in curve[:, 1] if np.isfinite(cost)), 1.0)
    axes.set_ylim(0.9 * lowest, np.clip(1.1 * max(shown), LEAST_TOP, MOST_TOP))
