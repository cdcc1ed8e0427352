"""The pendulum of Funk, Baumann, Berenz and Trimpe, "Learning event-triggered control from data through joint
optimization" (2021), for the table in docs/benchmarks.md.

python experiments/published_pendulum.py
"""

import numpy as np

import koetc_learn as kl
from koetc_learn._support.tables import as_markdown

NOISE = {"noise": 1e-4, "disturbance": 1e-4}
COST = {"Q": [1, 0.1], "R": 0.1}
STEPS, SEEDS = 400, (0, 1, 2)
# Their measure has no settling time, and ours allows a cost of 1.25.
LOOSE = kl.Objective(settling_ceiling=2, cost_ceiling=1.15)
SETTINGS = {
    "defaults": {},
    "Lyapunov trigger, loose ceilings, deadband 0.02": {"trigger": "lyapunov", "objective": LOOSE, "deadband": 0.02},
}


def pendulum(x, u):
    speed = x[..., 1] + 0.05 * (15 * np.sin(x[..., 0]) + 3 * np.clip(u[..., 0], -2, 2))
    return np.stack([x[..., 0] + 0.05 * speed, speed], -1)


def main() -> None:
    plant = kl.Plant(pendulum, [0.25, 0.25], alpha=0.95, dither=0.5, sample_time=0.05, **COST)
    starts, common = np.random.default_rng(0).normal(0, 0.1, (200, 2)), {"input_limits": (-2, 2), **COST}
    rows = [["Setting", "Seed", "Messages saved", "Cost / every step", "Largest final angle"]]
    for seed in SEEDS:
        data = kl.collect(plant, 100, 25, seed=seed, **NOISE)
        linear = kl.design(data, kl.Polynomial(2, 1), plant.alpha, **common)
        every_step = kl.simulate(plant, linear, starts, STEPS, period=1, **NOISE).metrics()
        for name, options in SETTINGS.items():
            controller = kl.train(data, kl.Autoencoder(2), plant.alpha, seed=seed, progress=False, **common, **options)
            run = kl.simulate(plant, controller, starts, STEPS, **NOISE)
            metrics, angle = run.metrics(), np.abs(run.states[:, -1, 0]).max()
            rows.append(
                [name, seed, f"{1 - metrics.sent_raw:.1%}", f"{metrics.cost / every_step.cost:.2f}", f"{angle:.2g}"]
            )
    print(as_markdown(rows))


if __name__ == "__main__":
    main()
