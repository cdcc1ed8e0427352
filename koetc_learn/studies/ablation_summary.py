"""The tables, plot and report of an ablation, from its finished cells."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from koetc_learn._support.files import write_text
from koetc_learn.evaluation import figures
from koetc_learn.evaluation.claims import TITLES, Claim
from koetc_learn.evaluation.report import Section, Verdict, write_report
from koetc_learn.evaluation.tables import Rows, as_csv, as_markdown

Record = dict[str, Any]
_CSV_COLUMNS = (
    "cell",
    "method",
    "seed",
    "observables",
    "hold",
    "trigger",
    "trained_on",
    "noise",
    "disturbance",
    "gamma_star",
    "sent",
    "cost",
    "runs",
    "converged",
    "diverged",
    "certified",
    "consistent",
    "observed",
    "seconds",
    "controller",
    "problem",
)
_ABOUT = (
    "Medians over seeds, with the range in brackets. Ratios are to the linear baseline on the same data and starts. "
    "A run that does not converge counts as sending on every step. 'Consistent' counts the seeds whose certificate "
    "tolerates the model's error on held-out data."
)


def write_summary(records: Sequence[Record], out: Path, plant: str) -> tuple[Verdict, Rows]:
    rows = [
        [
            *(record.get(name) for name in _CSV_COLUMNS),
            *(record.get("baseline", {}).get(name) for name in ("sent", "cost", "converged")),
        ]
        for record in records
    ]
    write_text(
        out / "results.csv",
        as_csv([[*_CSV_COLUMNS, "baseline_sent", "baseline_cost", "baseline_converged"], *rows]),
    )
    summary, verdict = table(records), _verdict(records)
    write_text(out / "results.md", f"{as_markdown(summary)}\n{_ABOUT}\n")
    figure, (axes,) = figures.new_figure(1, 1, (10, 5.5))
    draw_tradeoff(axes, records, plant)
    add_legend(figure, axes)
    figures.save(figure, out / "tradeoff.png")
    sections = [
        Section("Against the baselines", _ABOUT, summary),
        Section("Cost against transmissions", image=out / "tradeoff.png"),
    ]
    write_report(out / "report.html", f"Ablation on {plant}", verdict, _claims(records), [], sections)
    return verdict, summary


def by_cell(records: Sequence[Record]) -> dict[str, list[Record]]:
    cells = defaultdict(list)
    for record in records:
        cells[record["cell"]].append(record)
    return cells


def solved(records: Sequence[Record]) -> list[Record]:
    return [record for record in records if record["problem"] is None]


def values(records: Sequence[Record], name: str, relative: bool = False) -> np.ndarray:
    """JSON holds the infinite cost of a diverged run as null."""
    ours, base = (
        np.array([math.inf if source[name] is None else source[name] for source in sources], dtype=float)
        for sources in (records, [record["baseline"] for record in records] if relative else [])
    )
    with np.errstate(invalid="ignore"):
        return ours / base if relative else ours


def table(records: Sequence[Record]) -> Rows:
    rows = [
        [
            "cell",
            "γ*",
            "sent",
            "cost",
            "sent / baseline",
            "cost / baseline",
            "converged",
            "consistent",
            "note",
        ]
    ]
    for name, seeds in by_cell(records).items():
        good, notes = solved(seeds), []
        if failed := [record for record in seeds if record["problem"]]:
            notes.append(f"No controller for {len(failed)} of {len(seeds)} seeds: {failed[0]['problem']}")
        if any(record["trained_on"] == "plant" for record in good):
            notes.append("Trained through the plant.")
        cells = [""] * 7
        if good:
            cells = [
                f"{np.median(values(good, 'gamma_star')):.3g}",
                *(_spread(values(good, figure)) for figure in ("sent", "cost")),
                *(f"{np.median(values(good, figure, True)):.3g}" for figure in ("sent", "cost")),
                f"{values(good, 'converged').sum():.0f}/{values(good, 'runs').sum():.0f}",
                f"{sum(bool(record['consistent']) for record in good)}/{len(good)}",
            ]
        rows.append([name, *cells, " ".join(notes)])
    return rows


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


def _spread(numbers: np.ndarray) -> str:
    middle = f"{np.median(numbers):.3g}"
    return middle if len(numbers) == 1 else f"{middle} ({numbers.min():.3g} to {numbers.max():.3g})"


def _verdict(records: Sequence[Record]) -> Verdict:
    safe = {
        name: (np.median(values(seeds, "sent", True)), np.median(values(seeds, "cost", True)))
        for name, seeds in by_cell(records).items()
        if seeds == solved(seeds) and (values(seeds, "converged", True) >= 1).all()
    }
    if not (winners := {name: ratios for name, ratios in safe.items() if ratios[0] < 1 and ratios[1] <= 1}):
        return Verdict("caution", "No cell sends less than the linear baseline without costing more or losing runs.")
    name = min(winners, key=winners.__getitem__)
    return Verdict(
        "good",
        f"Of the cells that cost no more than the linear baseline and lose no run, '{name}' sends least: "
        f"{winners[name][0]:.2f} of the baseline's transmissions at {winners[name][1]:.2f} of its cost.",
    )


def _claims(records: Sequence[Record]) -> list[Claim]:
    good, result = solved(records), []
    for name, title in TITLES.items():
        count = sum(bool(record[name]) for record in good)
        result.append(
            Claim(
                title,
                count == len(good) if good else None,
                f"It holds for {count} of the {len(good)} controllers.",
            )
        )
    return result
