"""Join the ablations of the eight benchmark plants into the tables and the plot of docs/method/benchmarks.md.

python experiments/headline.py OUT    # OUT holds headline, pushes and attribution, with a folder for each plant
"""

import json
import sys
from pathlib import Path

import numpy as np
from omegaconf import OmegaConf

from koetc_learn._support.display import as_markdown
from koetc_learn.report import figures
from koetc_learn.report.ablation_summary import by_cell, draw_ablation, lost, medians, pushed_ratios, ratios, values
from koetc_learn.report.comparison import ON_DELTA, SAME_LIFT

PLANTS = (
    "slow_manifold",
    "polynomial",
    "pendulum",
    "duffing",
    "backstepping",
    "cascade",
    "stiff_van_der_pol",
    "lorenz",
)
CLAIMS = ("certified", "consistent", "observed")


def records_of(folder: Path) -> list[dict]:
    order = [cell.name for cell in OmegaConf.load(folder / "config.yaml").cells]
    found = [json.loads(path.read_text("utf-8")) for path in sorted(folder.glob("cells/*/result.json"))]
    return sorted(found, key=lambda record: order.index(record["cell"]))


def geometric_mean(rows) -> np.ndarray:
    return np.exp(np.log(rows).mean(0))


def summary(plants: list[list[dict]], title: str) -> str:
    """Medians over seeds of the ratios to the baseline: each plant's messages, and the means over the plants."""
    cells = [by_cell(records) for records in plants]
    rows = [[title, *PLANTS, "Messages", "Settling", "Cost", "Bytes", "Lost", "Seeds apart", "All claims", "At rest"]]
    for name in cells[0]:
        seeds = [plant[name] for plant in cells]
        middle = np.array([medians(one) for one in seeds])
        size = geometric_mean([np.median(values(one, "bytes") / values(one, "bytes", True)) for one in seeds])
        apart = geometric_mean([ratios(one)[:, 0].max() / ratios(one)[:, 0].min() for one in seeds]) - 1
        losses = "{:.0f} ({:.0f})".format(*(sum(lost(one, base).sum() for one in seeds) for base in (False, True)))
        means = [f"{mean:.3f}" for mean in geometric_mean(middle)] + ["" if seeds[0][0]["noisy"] else f"{size:.3f}"]
        backed = [all(record[claim] for claim in CLAIMS) for one in seeds for record in one]
        resting = np.mean([values(one, "steady_rate") for one in seeds])
        rest = [losses, f"{apart:.0%}", f"{sum(backed)} of {len(backed)}", f"{resting:.1%}"]
        rows.append([name, *(f"{ratio:.3f}" for ratio in middle[:, 0]), *means, *rest])
    return as_markdown(rows)


def rivals(plants: list[list[dict]], cell: str) -> str:
    """A plant on which a rival has no setting that keeps pace counts as the baseline."""
    records = [next(record for record in by_cell(one)[cell] if record["rival_curves"]) for one in plants]
    rows = [[f"Rivals of '{cell}'", *PLANTS, "Messages", "Settling", "Cost"]]
    for name in records[0]["rival_curves"]:
        found = [record["rivals"].get(name, record["baseline"]) for record in records]
        relative = np.array(
            [[point[key] / record["baseline"][key] for key in ("messages", "settling", "cost")]
             for point, record in zip(found, records, strict=True)]
        )  # fmt: skip
        rows.append([name, *(f"{ratio:.2f}" for ratio in (*relative[:, 0], *geometric_mean(relative)))])
    return as_markdown(rows)


def pushed(plants: list[list[dict]]) -> str:
    """Our messages over each rival's, at equal cost and when the rival may cost a little more. Medians over seeds."""
    cells = [by_cell(records) for records in plants]
    rows = [["Under pushes", *PLANTS, "Periodic", "with leeway", "Send-on-delta", "with leeway", "Sent", "Lost"]]
    for name in cells[0]:
        seeds = [plant[name] for plant in cells]
        shares = [
            [np.nanmedian(pushed_ratios(one, rival, figure)) for one in seeds]
            for rival in (SAME_LIFT, ON_DELTA)
            for figure in ("at_equal_cost", "with_leeway")
        ]
        sent = geometric_mean([np.median([record["pushes"]["sent"] for record in one]) for one in seeds])
        losses = sum(record["pushes"]["runs"] - record["pushes"]["converged"] for one in seeds for record in one)
        rows.append([name, *(f"{x:.2f}" for x in (*shares[0], *map(geometric_mean, shares))), f"{sent:.1%}", losses])
    return as_markdown(rows)


def main(out: Path) -> None:
    headline, pushes, attribution = (
        [records_of(next((out / study).glob(f"*{plant}"))) for plant in PLANTS]
        for study in ("headline", "pushes", "attribution")
    )
    print(summary(headline, "Three seeds"))
    print(pushed([one + more for one, more in zip(headline, pushes, strict=True)]))
    first_seed = [
        [record for part in parts for record in part if record["seed"] == 0]
        for parts in zip(headline, pushes, attribution, strict=True)
    ]
    print(summary(first_seed, "Seed 0"))
    for cell in by_cell(headline[0]):
        print(rivals(headline, cell))

    figure, axes = figures.new_figure(2, 4, (15, 7))
    for panel, plant, records in zip(axes, PLANTS, headline, strict=True):
        draw_ablation(panel, [record for record in records if not record["noisy"]], plant)
    figures.add_legend(figure, axes[2])
    figures.save(figure, out / "tradeoff.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
