"""The regions of default and of region-trained controllers, their price, and how often they are wrong.

python experiments/regions.py [PROCESSES]    # prints the table of docs/benchmarks.md
"""

import sys
import warnings
from itertools import product
from multiprocessing import get_context

import numpy as np
from headline import PLANTS, geometric_mean

import koetc_learn as kl
from koetc_learn._support.tables import as_markdown

SEEDS, SAMPLES, DIRECTIONS = (0, 1, 2), 20_000, 24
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


def measure(job: tuple[float, str, int]) -> list[float]:
    warnings.simplefilter("ignore", kl.KoetcWarning)
    (weight, name, seed), cost = job, {"Q": 1, "R": 0.1}
    plant = kl.make_plant(name)
    data, objective = kl.collect(plant, seed=seed), kl.Objective(region=weight)
    ours = kl.train(
        data, kl.Autoencoder(plant.n, seed=seed), plant.alpha, seed=seed, objective=objective, progress=False, **cost
    )
    baseline = kl.design(data, kl.Polynomial(plant.n, 1), plant.alpha, **cost)
    new, old = (kl.simulate(plant, one, plant.starts(200), 4 * plant.steps).metrics() for one in (ours, baseline))
    regions, box = (kl.region(ours), kl.region(ours, plant)), plant.starts(4000, 3)
    row = [getattr(new, name) / getattr(old, name) for name in ("messages", "settling", "cost")]
    row += [*(one.contains(box).mean() for one in regions), regions[0].empty, new.runs - new.settled]
    row += failures(ours, plant, regions[0])
    print(job, np.round(row, 3).tolist(), file=sys.stderr, flush=True)
    return row


def main(processes: int = 2) -> None:
    with get_context("spawn").Pool(processes) as pool:
        found = np.reshape(pool.map(measure, product((1.0, 0.0), PLANTS, SEEDS), 1), (2, len(PLANTS), len(SEEDS), -1))
    for title, figures in zip(("region=1", "default"), found, strict=True):
        messages, shares = np.median(figures[..., 0], 1), figures[..., 3:5].mean(1)
        rows = [[title, *PLANTS, "All"], ["messages", *(f"{x:.2f}" for x in (*messages, geometric_mean(messages)))]]
        for name, share in zip(("from the data", "on the plant"), shares.T, strict=True):
            rows.append([name, *(f"{x:.1%}" for x in (*share, share.mean()))])
        print(as_markdown(rows))
        print("Settling and cost:", geometric_mean(np.median(figures[..., 1:3], 1)).round(2))
        print(
            "Empty regions, lost runs, states where V does not fall, states tried:", figures[..., 5:].sum((0, 1)), "\n"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
