"""What all figures share."""

import textwrap
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogFormatter

from koetc_learn._support.aliases import Named, PathLike
from koetc_learn.errors import ArgumentError
from koetc_learn.io.files import atomic

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
SURROGATE_NOTE = "Simulated on the surrogate fitted to the data, not on the plant: optimistic"


def new_figure(
    rows: int, columns: int, size: tuple[float, float], *, pyplot: bool = False, **sharing: Any
) -> tuple[Figure, Any]:
    """A figure and its flat array of axes. Only with `pyplot` is any global state touched."""
    figure = _blank(size, pyplot)
    return figure, _styled(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())


def new_mosaic(
    layout: list[Any], size: tuple[float, float], heights: list[float], *, pyplot: bool
) -> tuple[Figure, Named]:
    """The same, with axes by the names in `layout`."""
    figure = _blank(size, pyplot)
    axes = figure.subplot_mosaic(layout, height_ratios=heights)
    _styled(axes.values())
    return figure, axes


def _blank(size: tuple[float, float], pyplot: bool) -> Any:
    make: Any = Figure
    if pyplot:
        from matplotlib.pyplot import figure as make
    return make(figsize=size, layout="constrained")


def _styled(axes: Iterable[Axes]) -> Any:
    for one in axes:
        one.set_prop_cycle(color=COLOURS)
        one.spines[["top", "right"]].set_visible(False)
        one.grid(alpha=0.2)
    return axes


def log_scale(axes: Axes) -> None:
    """For y, with plain numbers: the first label in mathematics takes half a second to set."""
    axes.set_yscale("log")
    axes.yaxis.set(
        major_formatter=FuncFormatter(lambda y, _: f"{y:g}"), minor_formatter=LogFormatter(labelOnlyBase=False)
    )


def add_legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside right center", fontsize=8.5, frameon=False)


def literal(text: str) -> str:
    """The user's text, safe from being read as mathematics or hidden from a legend."""
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def save(figure: Figure, path: PathLike) -> None:
    with atomic(path) as scratch:
        kind = scratch.suffix[1:].lower() or "png"
        if kind not in figure.canvas.get_supported_filetypes():
            raise ArgumentError(f"Cannot save a figure as {scratch.suffix}. Use .png, .pdf or .svg.")
        figure.savefig(scratch, dpi=110, format=kind)


def wrapped(name: str) -> str:
    """A column's name, as the label of an axis."""
    return textwrap.fill(literal(name), 16)


def time_label(sample_time: float | None) -> str:
    return "time (s)" if sample_time else "step"
