"""Cost against transmissions, with the periodic baseline's curve."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from koetc_learn.evaluation import figures
from koetc_learn.studies.ablation_records import Record, by_cell, solved, values


def periodic_curves(records: Sequence[Record]) -> dict[tuple[str, float, float], np.ndarray]:
    """Rows (sent, cost) of medians for each (hold, noise, disturbance), over the periods that lose no run."""
    points: dict[Any, dict[int, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in solved(records):
        for point in record["periodic"]:
            works = point["converged"] >= record["baseline"]["converged"]
            points[record["hold"], record["noise"], record["disturbance"]][point["period"]].append(
                point if works else point | {"cost": None}
            )
    curves = {
        key: np.array([[np.median(values(seeds, name)) for name in ("sent_raw", "cost")] for seeds in periods.values()])
        for key, periods in points.items()
    }
    return {key: curve[np.isfinite(curve[:, 1])] for key, curve in curves.items()}


def draw_tradeoff(axes: Any, records: Sequence[Record], plant: str) -> None:
    """Lower left is better. Bars span the seeds; filled markers are learned."""
    costs = []
    for index, (name, seeds) in enumerate(by_cell(records).items()):
        sent, cost = values(solved(seeds), "sent"), values(solved(seeds), "cost")
        if not len(cost) or not np.isfinite(np.median(cost)):
            continue
        costs.append(np.median(cost))
        spans = [np.abs(np.array([[v.min()], [v[np.isfinite(v)].max()]]) - np.median(v)) for v in (sent, cost)]
        lost = (values(solved(seeds), "converged") < values(solved(seeds), "runs")).any()
        axes.errorbar(
            np.median(sent),
            np.median(cost),
            xerr=spans[0],
            yerr=spans[1],
            fmt="osD^v"[index % 5],
            markersize=7,
            elinewidth=0.8,
            color=figures.COLOURS[index % 7],
            markerfacecolor=None if seeds[0]["method"] == "learned" else "white",
            label=figures.literal(name) + (" (loses runs)" if lost else ""),
        )
    for index, ((hold, noise, disturbance), curve) in enumerate(periodic_curves(records).items()):
        label = (
            f"periodic, {hold}"
            + (f", noise {noise:g}" if noise else "")
            + (f", disturbance {disturbance:g}" if disturbance else "")
        )
        style = ("-", "--", ":", "-.")[index % 4]
        axes.plot(*curve.T, linestyle=style, marker=".", color="#777777", linewidth=1, label=label, zorder=1)
        costs += curve[:1, 1].tolist()
    axes.set(xscale="log", xlabel="share of steps with a transmission", ylabel="cost", title=figures.literal(plant))
    axes.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=FuncFormatter(lambda share, _: f"{100 * share:g}%"),
        minor_formatter=NullFormatter(),
    )
    if costs:
        top = min(max(costs), 5 * np.median(costs))
        axes.set_ylim(0.93 * min(costs), top + 0.5 * (top - 0.8 * min(costs)))


def add_legend(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside right center", fontsize=8.5, frameon=False)
