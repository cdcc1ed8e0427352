"""Join the `headline` ablations of the four benchmark plants into the tables and plot of docs/benchmarks.md.

koetc ablate launcher=joblib experiment=headline plant=slow_manifold,polynomial,pendulum,duffing out=OUT
python experiments/headline.py OUT
"""

import json
import sys
from pathlib import Path

import numpy as np
from omegaconf import OmegaConf

from koetc_learn.evaluation import figures
from koetc_learn.evaluation.tables import as_markdown
from koetc_learn.studies.ablation_plot import add_legend, draw_tradeoff, periodic_curves
from koetc_learn.studies.ablation_records import by_cell, values

PLANTS = ("slow_manifold", "polynomial", "pendulum", "duffing")


def records_of(folder: Path) -> list[dict]:
    order = [cell.name for cell in OmegaConf.load(folder / "config.yaml").cells]
    found = [json.loads(path.read_text("utf-8")) for path in sorted(folder.glob("cells/*/result.json"))]
    return sorted(found, key=lambda record: order.index(record["cell"]))


def medians(seeds: list[dict], relative: bool = False) -> list[float]:
    return [float(np.median(values(seeds, name, relative))) for name in ("sent", "cost")]


def main(out: Path) -> None:
    records = [records_of(out / f"plant={plant}") for plant in PLANTS]
    cells = [by_cell(one) for one in records]
    rows = [["Sent / cost", *PLANTS, "Against the baseline", "Runs lost"]]
    for name in cells[0]:
        ratios = np.exp(np.log([medians(plant[name], relative=True) for plant in cells]).mean(0))
        lost = sum(run["runs"] - run["converged"] for plant in cells for run in plant[name])
        results = ("{:.3f} / {:.3g}".format(*medians(plant[name])) for plant in cells)
        rows.append([name, *results, "{:.3f} / {:.2f}".format(*ratios), lost])
    print(as_markdown(rows))

    rows = [["Periodic, at the learned cell's rate or the nearest that loses no run", *PLANTS]]
    for name in (name for name in cells[0] if name.startswith("learned")):
        nearest = []
        for plant in cells:
            (curve,) = periodic_curves(plant[name]).values()
            nearest.append(curve[np.abs(np.log(curve[:, 0] / medians(plant[name])[0])).argmin()])
        rows.append([name, *("{:.3f} / {:.3g}".format(*point) for point in nearest)])
    print(as_markdown(rows))

    figure, axes = figures.new_figure(2, 2, (12, 7.5))
    for panel, plant, one in zip(axes, PLANTS, records, strict=True):
        draw_tradeoff(panel, [record for record in one if not record["noise"] and not record["disturbance"]], plant)
    add_legend(figure, axes[-1])
    figures.save(figure, out / "tradeoff.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
