"""The cells of an ablation, among the rivals' curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koetc_learn._support import figures
from koetc_learn._support.checks import Array
from koetc_learn.studies import rivals
from koetc_learn.studies.ablation_records import Record, by_cell, lost, measure, medians, ratios, solved, values
from koetc_learn.studies.measures import SETTLING, STEADY
from koetc_learn.studies.tradeoff_plot import draw_rivals


def draw_ablation(axes: Any, records: Sequence[Record], plant: str) -> None:
    """Lower left is better. Bars span the seeds; filled markers are learned."""
    costs = []
    for index, (name, seeds) in enumerate(by_cell(solved(records)).items()):
        axes_of = [0, 2 if measure(seeds[0]).price == "cost" else 1]
        points = ratios(seeds)[:, axes_of]
        if not np.isfinite(middle := medians(seeds)[axes_of]).all():
            continue
        costs.append(middle[1])
        points = np.where(np.isfinite(points), points, middle)
        spans = np.abs(np.array([points.min(0), points.max(0)]) - middle)
        remarks = [", steady rate"] * (measure(seeds[0]) is STEADY) + [" (loses runs)"] * bool(
            (lost(seeds) > lost(seeds, True)).any()
        )
        axes.errorbar(
            *middle, xerr=spans[:, :1], yerr=spans[:, 1:], fmt="osD^v"[index % 5], markersize=7, elinewidth=0.8,
            color=figures.COLOURS[index % 6], markerfacecolor=None if seeds[0]["method"] == "learned" else "white",
            label=figures.literal(name) + "".join(remarks), zorder=3,
        )  # fmt: skip
    measures = set(map(measure, solved(records)))
    draw_rivals(axes, _curves(solved(records)), costs, measures.pop() if len(measures) == 1 else SETTLING)
    axes.set_title(figures.literal(plant))


def _curves(records: Sequence[Record]) -> dict[str, Array]:
    """Those of one seed of the first learned cell, and for each further hold the periodic rival with the same lift."""
    curves: dict[str, Array] = {}
    for record in sorted(records, key=lambda record: record["method"] != "learned"):
        names = measure(record).spent, measure(record).price
        for name, points in record["rival_curves"].items():
            if name == rivals.SAME_LIFT or record["hold"] == records[0]["hold"]:
                label = f"{name}, {record['hold']}" if name == rivals.SAME_LIFT else name
                rows = [values(points, figure) / values([record], figure, baseline=True) for figure in names]
                curves.setdefault(figures.literal(label), np.transpose(rows))
    return curves
