"""How a controller is judged: on which plant, from which starts, against what."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import Policy
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError, InfeasibleError
from koetc_learn.evaluation.baselines import periodic_policy
from koetc_learn.evaluation.run import Metrics, Run
from koetc_learn.evaluation.simulator import run_policy
from koetc_learn.plants.collection import collect
from koetc_learn.plants.plant import Plant

PERIODS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50, 75)


@dataclass(frozen=True)
class Protocol:
    """Without a plant, runs take place on the controller's surrogate, from within the logged range.

    `noise` and `disturbance` are shares of the plant's start box, or of half the logged range.
    """

    plant: Plant | None = None
    noise: float = 0.0
    disturbance: float = 0.0
    starts: int = 200
    steps: int | None = None
    x0: Any = None
    drop_rate: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        checks.number("noise", self.noise)
        checks.number("disturbance", self.disturbance)
        checks.number("evaluation.drop_rate", self.drop_rate, at_most=1)
        checks.whole("evaluation.starts", self.starts, 1)
        checks.whole("evaluation.seed", self.seed)
        if self.steps is not None:
            checks.whole("evaluation.steps", self.steps, 1)

    @property
    def where(self) -> str:
        return "the surrogate" if self.plant is None else f"the {self.plant.name} plant"

    def check(self, n: int, m: int) -> None:
        if self.plant is not None and (self.plant.n, self.plant.m) != (n, m):
            raise ArgumentError(
                f"The {self.plant.name} plant has {self.plant.n} states and {self.plant.m} inputs, and the controller "
                f"has {n} and {m}. Choose the plant that it is for, or none."
            )

    def log(self, seed: int, episodes: int = 100, steps: int | None = None) -> Trajectories:
        assert self.plant is not None
        box = self.plant.box
        return collect(
            self.plant, episodes, steps, noise=self.noise * box, disturbance=self.disturbance * box, seed=seed
        )

    def run(self, controller: Controller, policy: Policy | None = None) -> Run:
        if self.plant is None:
            low, high = controller.state_range
            x0 = np.random.default_rng(self.seed).uniform(low, high, (self.starts, len(low)))
            box, steps = (high - low) / 2, int(np.clip(-8 / min(np.log(controller.alpha), -1e-9), 50, 2000))
            # The surrogate stands for the rig, whose sensors are as noisy as its log.
            noise = np.hypot(self.noise * box, controller.noise)
        else:
            self.check(controller.frame.n, controller.frame.m)
            x0, box, steps = self.plant.starts(self.starts, self.seed), self.plant.box, self.plant.steps
            noise = self.noise * box
        x0 = x0 if self.x0 is None else np.atleast_2d(checks.array("evaluation.x0", self.x0))
        return run_policy(
            self.plant, controller, policy or controller.policy, x0, self.steps or steps,
            noise=noise, disturbance=self.disturbance * box, drop_rate=self.drop_rate, seed=self.seed,
        )  # fmt: skip

    def periodic(self, linear: Controller, hold: str) -> dict[int, Metrics]:
        """The periodic baseline for growing periods, up to the first that loses half of its runs."""
        curve: dict[int, Metrics] = {}
        for period in PERIODS:
            try:
                run = self.run(linear, periodic_policy(linear, period, hold))
            except InfeasibleError:
                break
            curve[period] = run.metrics()
            if 2 * curve[period].converged < curve[period].runs or period >= run.sent.shape[1]:
                break
        return curve
