"""The pendulum of Funk, Baumann, Berenz and Trimpe, "Learning event-triggered control from data through joint
optimization" (2021), for the table in docs/method/benchmarks.md.

python experiments/published_pendulum.py
"""

from itertools import product

import numpy as np
from recommended import RECOMMENDED

import koetc_learn as kl
from koetc_learn._support.display import as_markdown

NOISE = {"noise": 1e-4, "disturbance": 1e-4}
COST = {"Q": [1, 0.1], "R": 0.1}
STEPS, SEEDS = 400, range(5)


def pendulum(x, u):
    speed = x[..., 1] + 0.05 * (15 * np.sin(x[..., 0]) + 3 * np.clip(u[..., 0], -2, 2))
    return np.stack([x[..., 0] + 0.05 * speed, speed], -1)


def main() -> None:
    plant = kl.Plant(pendulum, [0.25, 0.25], alpha=0.95, dither=0.5, sample_time=0.05, **COST)
    starts, common = np.random.default_rng(0).normal(0, 0.1, (200, 2)), {"input_limits": (-2, 2), **COST}
    rows = [["Recommended for the hold", "Seed", "Messages saved", "Cost / every step", "Lost", "Claims that hold"]]
    for (hold, options), seed in product(RECOMMENDED.items(), SEEDS):
        data = kl.collect(plant, 100, 25, seed=seed, **NOISE)
        linear = kl.design(data, kl.Polynomial(2, 1), plant.alpha, **common)
        every_step = kl.simulate(plant, linear, starts, STEPS, period=1, **NOISE).metrics()
        controller = kl.train(data, kl.Autoencoder(2, seed=seed), plant.alpha, seed=seed, **common, **options)
        metrics = (run := kl.simulate(plant, controller, starts, STEPS, **NOISE)).metrics()
        rows.append([
            hold, seed, f"{1 - metrics.sent:.1%}", f"{metrics.cost / every_step.cost:.2f}",
            metrics.runs - metrics.converged, sum(bool(claim.holds) for claim in kl.claims(controller, run)),
        ])  # fmt: skip
    print(as_markdown(rows))


if __name__ == "__main__":
    main()
