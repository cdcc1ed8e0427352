"""The regions of trained controllers, and how often they are wrong; the recommended settings on other plants.

python experiments/regions.py OUT    # OUT is that of headline.py
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from headline import PLANTS, geometric_mean, records_of
from other_plants import OTHER_PLANTS
from recommended import RECOMMENDED

import koetc_learn as kl
from koetc_learn._support.display import as_markdown
from koetc_learn.report.ablation_summary import by_cell

SAMPLES, DIRECTIONS = 20_000, 24
SIZES = (2.5, 1, 0.3, 0.05)  # of the start box, for the boxes that samples are drawn from


def failures(controller: kl.Controller, plant: kl.Plant, region) -> tuple[int, int]:
    """Of how many random states in the region V does not fall, by random errors on the static trigger's threshold."""
    rng, K = np.random.default_rng(5), controller.gain

    def V(x):
        return ((controller.lift(x) @ controller.lyapunov) * controller.lift(x)).sum(-1)

    x = np.vstack([rng.uniform(-size, size, (2 * SAMPLES, plant.n)) * plant.box for size in SIZES])
    x = rng.permutation(x[region.contains(x) & (V(x) > region.inner_level)])[:SAMPLES]
    z, failed = controller.lift(x), np.zeros(len(x), dtype=bool)
    threshold = np.sqrt(controller.gamma**2 * (z * z).sum(1, keepdims=True) + controller.deadband**2)
    for direction in [[1.0], [-1.0]] if plant.m == 1 else rng.normal(size=(DIRECTIONS, plant.m)):
        error = direction @ K  # any other part of an error leaves the input as it is
        failed |= V(plant(x, (z + threshold * error / np.linalg.norm(error)) @ K.T)) >= V(x)
    return int(failed.sum()), len(x)


def shares(controller: kl.Controller, plant: kl.Plant) -> list[float]:
    """Of the start box, in the region from data and in that on the plant. Then the failures of the former."""
    regions = kl.region(controller), kl.region(controller, plant)
    checked = failures(controller, plant, regions[0]) if controller.trigger == "static" else (0, 0)
    return [*(one.contains(plant.starts(4000, 3)).mean() for one in regions), *checked]


def of_the_benchmarks(out: Path) -> None:
    found: dict[str, list] = {}
    for name in PLANTS:
        folder, plant = next((out / "headline").glob(f"*{name}")), kl.make_plant(name)
        for cell, seeds in by_cell(records_of(folder)).items():
            found.setdefault(cell, []).append([shares(kl.load(folder / one["controller"]), plant) for one in seeds])
    rows = [["Share of the start box", *PLANTS, "All", "V does not fall", "States tried"]]
    for cell, figures in found.items():
        for where, share in zip(("from the data", "on the plant"), np.mean(figures, 1).T, strict=False):
            counts = np.sum(figures, (0, 1))[2:].astype(int)
            rows.append([f"{cell}, {where}", *(f"{x:.0%}" for x in (*share, share.mean())), *counts])
    print(as_markdown(rows), flush=True)


def on_another_plant(plant: kl.Plant, options: dict) -> list[float]:
    data, cost = kl.collect(plant), {"Q": 1, "R": 0.1}
    ours = kl.train(data, kl.Autoencoder(plant.n), plant.alpha, **cost, **options)
    baseline = kl.design(data, kl.Polynomial(plant.n, 1), plant.alpha, **cost)
    runs = [kl.simulate(plant, one, plant.starts(200), 4 * plant.steps) for one in (ours, baseline)]
    new, old = (run.metrics() for run in runs)
    holds = all(claim.holds for claim in kl.claims(ours, runs[0]))
    return [new.messages / old.messages, new.cost / old.cost, shares(ours, plant)[0], holds]


def of_other_plants() -> None:
    rows = [["Recommended for the hold", *OTHER_PLANTS, "All"]]
    for hold, options in RECOMMENDED.items():
        messages, cost, region, holds = np.transpose([on_another_plant(one, options) for one in OTHER_PLANTS.values()])
        for name, ratios in {"messages": messages, "cost": cost}.items():
            rows.append([f"{hold}, {name}", *(f"{x:.2f}" for x in (*ratios, geometric_mean(ratios)))])
        rows.append([f"{hold}, region", *(f"{x:.0%}" for x in (*region, region.mean()))])
        rows.append([f"{hold}, all claims hold", *holds.astype(bool), f"{holds.sum():.0f} of {len(holds)}"])
    print(as_markdown(rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KoetcWarning)
    of_the_benchmarks(Path(sys.argv[1]))
    of_other_plants()
