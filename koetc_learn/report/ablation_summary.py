"""The tables, the figure and the report of an ablation, from its finished cells."""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from koetc_learn._support.aliases import Array, Named
from koetc_learn._support.display import Rows, as_csv, as_markdown, plain
from koetc_learn.io.files import write_text
from koetc_learn.report import figures
from koetc_learn.report.comparison import ON_DELTA, SAME_LIFT, draw_baselines
from koetc_learn.report.page import Section, Verdict, write_report
from koetc_learn.report.protocol import LEEWAY, MEASURES, SETTLING, STEADY, Measure
from koetc_learn.verify.claims import TITLES, Claim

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
_SETTLING_COLUMNS = ("settled", "messages", "settling", "bytes", "default_bytes", "steady_rate", "steady_error")
_PUSHED_COLUMNS = {"pushed_over_clock": SAME_LIFT, "pushed_over_send_on_delta": ON_DELTA}
_ABOUT = (
    "Medians over seeds, with the range in brackets. Ratios are to the linear baseline on the same data and starts. "
    "Messages and bytes count until the state stays within 1 % of its starting norm; a run that never does has "
    "failed, and counts as sending on every step. Under noise, the steady rate and its error stand in for messages "
    "and settling, and a run fails if it does not converge; with an observer, the transmission rate and the rms error "
    "do, against sending on every step. 'Consistent' counts the seeds whose certificate tolerates the model's error "
    "on held-out data. 'Impulses / periodic' is the messages under impulse disturbances at random times, over those "
    "of the best periodic transmission with the same model, hold and cost."
)


def by_cell(records: Sequence[Named]) -> dict[str, list[Named]]:
    cells = defaultdict(list)
    for record in records:
        cells[record["cell"]].append(record)
    return cells


def solved(records: Sequence[Named]) -> list[Named]:
    return [record for record in records if record["problem"] is None]


def values(records: Sequence[Named], name: str, baseline: bool = False) -> np.ndarray:
    """JSON holds the infinite cost of a diverged run as null."""
    sources = [record["baseline"] if baseline else record for record in records]
    return np.array([math.inf if source[name] is None else source[name] for source in sources], dtype=float)


def measure(record: Named) -> Measure:
    """Cells that an earlier release finished say only whether they were noisy."""
    return MEASURES[record.get("measure", "steady" if record["noisy"] else "settling")]


def ratios(seeds: Sequence[Named]) -> np.ndarray:
    """For each seed what it spends, its pace and its cost, over its baseline's. One that diverged gives no ratio."""
    names = measure(seeds[0]).spent, measure(seeds[0]).pace, "cost"
    ours, base = (np.transpose([values(seeds, name, side) for name in names]) for side in (False, True))
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(base), ours / base, np.nan)


def medians(seeds: Sequence[Named]) -> np.ndarray:
    """Of `ratios`, over the seeds that have one."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(ratios(seeds), 0)


def lost(seeds: Sequence[Named], baseline: bool = False) -> np.ndarray:
    return values(seeds, "runs") - values(seeds, measure(seeds[0]).saved, baseline)


def pushed_ratios(seeds: Sequence[Named], rival: str, figure: str = "at_equal_cost") -> np.ndarray:
    """For each seed its messages over that rival's. NaN where a run diverged, or none was pushed."""
    return np.array([((record.get("pushes") or {}).get(figure) or {}).get(rival) for record in seeds], dtype=float)


def write_summary(records: Sequence[Named], out: Path, plant: str) -> tuple[Verdict, Rows]:
    rows = [
        [
            *(record.get(name) for name in _CSV_COLUMNS),
            *(record.get("baseline", {}).get(name) for name in ("sent", "cost", "converged")),
            *(source.get(name) for source in (record, record.get("baseline", {})) for name in _SETTLING_COLUMNS),
            *(plain(pushed_ratios([record], rival)[0]) for rival in _PUSHED_COLUMNS.values()),
        ]
        for record in records
    ]
    settling = [prefix + name for prefix in ("", "baseline_") for name in _SETTLING_COLUMNS]
    write_text(
        out / "results.csv",
        as_csv(
            [
                [*_CSV_COLUMNS, "baseline_sent", "baseline_cost", "baseline_converged", *settling, *_PUSHED_COLUMNS],
                *rows,
            ]
        ),
    )
    summary, verdict = table(records), _verdict(records)
    write_text(out / "results.md", f"{as_markdown(summary)}\n{_ABOUT}\n")
    figure, (axes,) = figures.new_figure(1, 1, (10, 5.5))
    draw_ablation(axes, records, plant)
    figures.add_legend(figure, axes)
    figures.save(figure, out / "tradeoff.png")
    sections = [
        Section("Against the baselines", _ABOUT, summary),
        Section("Messages against cost", image=out / "tradeoff.png"),
    ]
    write_report(out / "report.html", f"Ablation on {plant}", verdict, _claims(records), [], sections)
    return verdict, summary


def table(records: Sequence[Named]) -> Rows:
    relative = [f"{name} / baseline" for name in ("messages", "settling", "cost")]
    rows = [
        ["cell", "γ*", "messages", "bytes", "sent", *relative, "impulses / periodic", "failed", "consistent", "note"]
    ]
    for name, seeds in by_cell(records).items():
        good, notes = solved(seeds), []
        if failed := [record for record in seeds if record["problem"]]:
            notes.append(f"No controller for {len(failed)} of {len(seeds)} seeds: {failed[0]['problem']}")
        if any(record["trained_on"] == "plant" for record in good):
            notes.append("Trained through the plant.")
        cells = [""] * 10
        if good:
            cells = [
                f"{np.median(values(good, 'gamma_star')):.3g}",
                *(
                    ["", ""]
                    if good[0]["noisy"]
                    else (f"{np.median(values(good, name)):.3g}" for name in ("messages", "bytes"))
                ),
                f"{np.median(values(good, 'sent')):.3g}",
                *map(_spread, ratios(good).T),
                _spread(pushed_ratios(good, SAME_LIFT)),
                f"{lost(good).sum():.0f}/{values(good, 'runs').sum():.0f}",
                f"{sum(bool(record['consistent']) for record in good)}/{len(good)}",
            ]
        rows.append([name, *cells, " ".join(notes)])
    return rows


def _spread(numbers: np.ndarray) -> str:
    if not len(numbers := numbers[~np.isnan(numbers)]):
        return ""
    middle = f"{np.median(numbers):.3g}"
    return middle if len(numbers) == 1 else f"{middle} ({numbers.min():.3g} to {numbers.max():.3g})"


def _verdict(records: Sequence[Named]) -> Verdict:
    safe = {
        name: medians(seeds)
        for name, seeds in by_cell(records).items()
        if seeds == solved(seeds) and (lost(seeds) <= lost(seeds, baseline=True)).all()
    }
    if not (winners := {name: tuple(r) for name, r in safe.items() if r[0] < 1 and r[1] <= LEEWAY and r[2] <= 1}):
        return Verdict(
            "caution", "No variant sends less than the linear baseline without being slower, costlier or unsafe."
        )
    name = min(winners, key=winners.__getitem__)
    return Verdict(
        "good",
        f"Of the variants that settle as fast as the linear baseline, cost no more and fail no run, '{name}' sends "
        f"least: {winners[name][0]:.2f} of the baseline's messages at {winners[name][2]:.2f} of its cost.",
    )


def _claims(records: Sequence[Named]) -> list[Claim]:
    good, result = solved(records), []
    for name, title in (TITLES | {"consistent": "Consistent with held-out or validation data"}).items():
        count = sum(bool(record[name]) for record in good)
        result.append(
            Claim(
                title,
                count == len(good) if good else None,
                f"It holds for {count} of the {len(good)} controllers.",
            )
        )
    return result


def draw_ablation(axes: Axes, records: Sequence[Named], plant: str) -> None:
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
        remarks = [", steady rate"] * (measure(seeds[0]) is STEADY) + [" (runs fail)"] * bool(
            (lost(seeds) > lost(seeds, True)).any()
        )
        axes.errorbar(
            middle[0], middle[1], xerr=spans[:, :1], yerr=spans[:, 1:], fmt="osD^v"[index % 5],
            markersize=7, elinewidth=0.8,
            color=figures.COLOURS[index % 6], markerfacecolor=None if seeds[0]["method"] == "learned" else "white",
            label=figures.literal(name) + "".join(remarks), zorder=3,
        )  # fmt: skip
    measures = set(map(measure, solved(records)))
    draw_baselines(axes, _curves(solved(records)), costs, measures.pop() if len(measures) == 1 else SETTLING)
    axes.set_title(figures.literal(plant))


def _curves(records: Sequence[Named]) -> dict[str, Array]:
    """Those of one seed of the first learned cell, and for each further hold the periodic rival with the same lift."""
    curves: dict[str, Array] = {}
    for record in sorted(records, key=lambda record: record["method"] != "learned"):
        names = measure(record).spent, measure(record).price
        for name, points in record["rival_curves"].items():
            if name == SAME_LIFT or record["hold"] == records[0]["hold"]:
                label = f"{name}, {record['hold']}" if name == SAME_LIFT else name
                rows = [values(points, figure) / values([record], figure, baseline=True) for figure in names]
                curves.setdefault(figures.literal(label), np.transpose(rows))
    return curves
