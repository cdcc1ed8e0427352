"""Example 3: a linear plant."""

from pathlib import Path

import numpy as np

from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.design import design
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.paper.algorithm import algorithm_1
from koetc_learn.paper.experiments import Row, compared, matrices, record, shown, three_panels
from koetc_learn.plants.benchmarks import make_plant
from koetc_learn.verify.simulator import simulate

PLANT = make_plant("linear")
DICTIONARY = Polynomial(2, 1)
PRINTED_GAIN, PRINTED_GAMMA = np.array([[0.3820, 0.8179]]), 0.4653
ALPHA, START, STEPS = 0.9, [0.5, -0.4], 100


def logged() -> Trajectories:
    return record(PLANT, START, np.random.default_rng(0).uniform(-3, 3, (20, 1)))


def run(out: Path) -> list[Row]:
    data = logged()
    printed = design(data, DICTIONARY, ALPHA, gain=PRINTED_GAIN, gamma=PRINTED_GAMMA)
    event = simulate(PLANT, printed, START, STEPS)
    three_panels(
        out / "example_3.png",
        "Example 3, printed gain and γ",
        event,
        simulate(PLANT, printed, START, STEPS, period=1),
    )
    result, best = (
        algorithm_1(matrices(data, DICTIONARY), ALPHA),
        design(data, DICTIONARY, ALPHA, gain="max_gamma"),
    )
    return [
        compared(
            "Example 3: γ for the printed gain",
            "0.4653",
            f"certified; the largest certifiable γ is {printed.gamma_star:.4f}",
            printed.gamma == PRINTED_GAMMA,
        ),
        compared(
            "Example 3: events with the printed gain and γ",
            "37, read from the figure",
            str(event.sent.sum()),
            event.sent.sum() == 37,
            inferred="100 steps from [0.5, −0.4], counting step 0",
        ),
        compared(
            "Example 3: the gain",
            shown(PRINTED_GAIN),
            f"Algorithm 1: {shown(result.K, 3)}, γ* = {result.gamma:.3f}. max_gamma: {shown(best.gain, 3)}, γ* = "
            f"{best.gamma_star:.4f}",
            np.allclose(result.K, PRINTED_GAIN, atol=1e-3),
            why_not="Theorem 1 has no objective, so each solver returns another feasible gain",
        ),
    ]
