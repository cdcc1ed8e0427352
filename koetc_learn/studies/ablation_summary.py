"""The tables and the report of an ablation, from its finished cells."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from koetc_learn._support import figures
from koetc_learn._support.files import plain, write_text
from koetc_learn._support.tables import Rows, as_csv, as_markdown
from koetc_learn.evaluation.claims import TITLES, Claim
from koetc_learn.evaluation.report import Section, Verdict, write_report
from koetc_learn.studies.ablation_plot import draw_ablation
from koetc_learn.studies.ablation_records import Record, by_cell, lost, medians, ratios, solved, under_pushes, values
from koetc_learn.studies.measures import LEEWAY
from koetc_learn.studies.rivals import ON_DELTA, SAME_LIFT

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
    "Messages and bytes count until the state stays within 1 % of its starting norm; a run that never does is lost, "
    "and counts as sending on every step. Under noise, the steady rate and its error stand in for messages and "
    "settling, and a run is lost if it does not converge; with an observer, the share of steps sent and the rms error "
    "do, against sending on every step. 'Consistent' counts the seeds whose certificate tolerates the model's error "
    "on held-out data. 'Pushed / clock' is the messages under pushes at random times, over those of the best clock "
    "with the same model, hold and cost."
)


def write_summary(records: Sequence[Record], out: Path, plant: str) -> tuple[Verdict, Rows]:
    rows = [
        [
            *(record.get(name) for name in _CSV_COLUMNS),
            *(record.get("baseline", {}).get(name) for name in ("sent", "cost", "converged")),
            *(source.get(name) for source in (record, record.get("baseline", {})) for name in _SETTLING_COLUMNS),
            *(plain(under_pushes([record], rival)[0]) for rival in _PUSHED_COLUMNS.values()),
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


def table(records: Sequence[Record]) -> Rows:
    relative = [f"{name} / baseline" for name in ("messages", "settling", "cost")]
    rows = [["cell", "γ*", "messages", "bytes", "sent", *relative, "pushed / clock", "lost", "consistent", "note"]]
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
                _spread(under_pushes(good, SAME_LIFT)),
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


def _verdict(records: Sequence[Record]) -> Verdict:
    safe = {
        name: medians(seeds)
        for name, seeds in by_cell(records).items()
        if seeds == solved(seeds) and (lost(seeds) <= lost(seeds, baseline=True)).all()
    }
    if not (winners := {name: tuple(r) for name, r in safe.items() if r[0] < 1 and r[1] <= LEEWAY and r[2] <= 1}):
        return Verdict("caution", "No cell sends less than the linear baseline without being slower, dearer or unsafe.")
    name = min(winners, key=winners.__getitem__)
    return Verdict(
        "good",
        f"Of the cells that keep the linear baseline's pace, cost no more and lose no run, '{name}' sends least: "
        f"{winners[name][0]:.2f} of the baseline's messages at {winners[name][2]:.2f} of its cost.",
    )


def _claims(records: Sequence[Record]) -> list[Claim]:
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
