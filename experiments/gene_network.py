"""The gene network of Yang, Zhang, Zhu and Lin, "Neural Event-Triggered Control with Optimal Scheduling" (ICML 2025),
for the table in docs/method/benchmarks.md. It is to be moved from one of its stable states to another.

python experiments/gene_network.py
"""

import warnings
from functools import partial

import numpy as np
from recommended import RECOMMENDED
from scipy.optimize import brentq

import koetc_learn as kl
from koetc_learn._support.display import as_markdown
from koetc_learn.plants.plant import runge_kutta

SAMPLE_TIME, STEPS, SEEDS, EPISODES = 0.05, 400, range(5), 100
TASK = {"alpha": 0.985, "Q": 1, "R": 0.1, "progress": False}
SETTINGS = {
    "predictive hold": {"hold": "predictive", "deadband": 0.02},
    "recommended, with that deadband": RECOMMENDED["predictive"] | {"deadband": 0.02},
    "zero-order hold, Lyapunov trigger": {"trigger": "lyapunov", "deadband": 0.02},
}


def hill(s):
    return s**2 / (25 + s**2)


def slope(state, u):
    x, y = state[..., 0], state[..., 1]
    activation = np.stack([(1 + u[..., 0]) * hill(x) + 0.2 * (1 - hill(y)), hill(y) + 0.2 * (1 - hill(x))], -1)
    return 10 * (activation - 0.11 * state)


step = partial(runge_kutta, slope, dt=SAMPLE_TIME)
SOURCE = np.array([0.58, 8.58])
TARGET = np.full(2, brentq(lambda s: slope(np.full(2, s), np.zeros(1))[0], 5, 8))


def logged(seed: int) -> kl.Trajectories:
    """Episodes of 5 s from near either state, each under its own noisy proportional controller."""
    rng = np.random.default_rng(seed)
    states = [
        np.vstack([home + rng.uniform(-size, size, (EPISODES // 2, 2)) for home, size in ((SOURCE, 1), (TARGET, 2))])
    ]
    rng.shuffle(states[0])
    gains, inputs = rng.uniform(0.3, 3, (EPISODES, 1)), []
    for _ in range(100):
        relative, absolute = rng.normal(size=(2, EPISODES, 1))
        inputs.append(gains * (TARGET - states[-1])[:, :1] * (1 + 0.3 * relative) + 0.1 * absolute)
        states.append(step(states[-1], inputs[-1]))
    return kl.Trajectories(np.stack(states, 1), np.stack(inputs, 1), sample_time=SAMPLE_TIME)


def measure(options: dict, seed: int) -> list[float]:
    controller = kl.train(
        logged(seed), kl.Autoencoder(2, seed=seed), seed=seed, operating_point=(TARGET, [0]), **TASK | options
    )
    run = kl.simulate(step, controller, SOURCE + np.random.default_rng(0).uniform(-1, 1, (200, 2)), STEPS)
    distance = np.linalg.norm(run.states[:, -1] - TARGET, axis=1).max()
    messages = STEPS * run.metrics().sent  # a lost run counts as sending on every step
    return [messages, distance, (~run.converged).sum(), kl.claims(controller).consistent.holds]


def main() -> None:
    rows = [
        ["Setting", "Messages", "For each seed", "Largest final distance", "Lost", "Seeds that pass the held-out test"]
    ]
    for name, options in SETTINGS.items():
        messages, distance, lost, consistent = np.transpose([measure(options, seed) for seed in SEEDS])
        each = ", ".join(f"{count:.1f}" for count in messages)
        rows.append(
            [name, f"{messages.mean():.1f}", each, f"{distance.max():.2g}", int(lost.sum()), int(consistent.sum())]
        )
    print(as_markdown(rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KoetcWarning)
    main()
