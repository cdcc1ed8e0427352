"""How a controller is judged: on which plant, from which starts, against what."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.feedback import time_constant
from koetc_learn.control.link import Link
from koetc_learn.control.policy import Policy
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.events import EVENT_SPACING
from koetc_learn.designing.pushes import checked_interval, mean_interval
from koetc_learn.errors import ArgumentError
from koetc_learn.evaluation.outcomes import part_of
from koetc_learn.evaluation.run import Run
from koetc_learn.evaluation.settling import SETTLED
from koetc_learn.evaluation.simulator import run_policies
from koetc_learn.plants.collection import collect
from koetc_learn.plants.plant import Plant
from koetc_learn.plants.rigs import Rig
from koetc_learn.studies.measures import OPERATION, PUSHES, SETTLING, STEADY, Figures, Measure

INTERVALS = 4  # of the pushes, in one run


class Outcome(NamedTuple):
    run: Run  # of one horizon
    figures: Figures
    longer: Run  # the same runs, continued

    def first(self, runs: int) -> Figures:
        return Figures.of(part_of(self.run, runs), part_of(self.longer, runs))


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
    losses: Any = None
    link: Link | None = None  # in place of the controller's
    pushes: int | str | None = None  # with them runs begin at rest, and `steps` stands in for "auto"

    def __post_init__(self) -> None:
        checks.number("noise", self.noise)
        checks.number("disturbance", self.disturbance)
        checks.number("evaluation.drop_rate", self.drop_rate, at_most=1)
        checks.whole("evaluation.starts", self.starts, 1)
        checks.whole("evaluation.seed", self.seed)
        checked_interval(self.pushes)
        if self.steps is not None:
            checks.whole("evaluation.steps", self.steps, 1)

    @property
    def where(self) -> str:
        return "the surrogate" if self.plant is None else f"the {self.plant.name} plant"

    def check(self, n: int, m: int) -> None:
        if self.plant is not None and (self.plant.outputs, self.plant.m) != (n, m):
            raise ArgumentError(
                f"The {self.plant.name} plant has {self.plant.outputs} measured states and {self.plant.m} inputs, "
                f"and the controller has {n} and {m}. Choose the plant that it is for, or none."
            )

    def log(self, seed: int, episodes: int = 100, steps: int | None = None) -> Trajectories:
        assert self.plant is not None
        box = self.plant.box
        return collect(
            self.plant,
            episodes,
            steps,
            noise=self.noise * box[: self.plant.outputs],
            disturbance=self.disturbance * box,
            seed=seed,
        )

    def starts_for(self, controller: Controller) -> Array:
        if self.x0 is not None:
            return np.atleast_2d(checks.array("evaluation.x0", self.x0))
        if self.pushes is not None:
            # What is left of an earlier push. At the very operating point, any trigger would be silent for free.
            home = controller.coords.state if self.plant is None else 0
            return home + SETTLED * (replace(self, pushes=None).starts_for(controller) - home)
        if self.plant is not None:
            return self.plant.starts(self.starts, self.seed)
        low, high = controller.state_range
        if controller.observer is not None:
            low, high = controller.coords.state + np.outer([-1, 1], controller.info["observer"]["events"]["push"])
        return np.random.default_rng(self.seed).uniform(low, high, (self.starts, len(low)))

    def measure(self, controller: Controller) -> Measure:
        """With an observer a loop is judged in operation. Noise keeps any other from settling."""
        if self.pushes is not None:
            return PUSHES
        if controller.observer is not None:
            return OPERATION
        on_a_noisy_log = controller.noise.any() if self.plant is None else isinstance(self.plant, Rig)
        return STEADY if self.noise or self.disturbance or on_a_noisy_log else SETTLING

    def outcomes(self, controller: Controller, policies: Sequence[Policy] = ()) -> list[Outcome]:
        """Of the controller's own policy, or of others on its lift and observer."""
        horizons, found = self.measure(controller).horizons, []
        for longer in self._runs(controller, policies or [controller.policy], horizons):
            usual = longer if horizons == 1 else part_of(longer, steps=longer.sent.shape[1] // horizons)
            found.append(Outcome(usual, Figures.of(usual, longer), longer))
        return found

    def phase_names(self, controller: Controller) -> list[str]:
        """With an observer."""
        if not controller.track:
            return ["push"]
        count = len(self._phases(controller)[0])
        return ["push", "set-point step", "load"] if count == 3 else ["tour of set-points", *[""] * (count - 2), "load"]

    def _phases(self, controller: Controller) -> tuple[Array, Array]:
        """The set-point of each of the equally long phases, and the load that comes in the last.

        A wide rig makes its own tour, and a controller with maps that of its log. Any other makes one step.
        """
        record, plant = controller.info["observer"], self.plant
        home, load = controller.coords.state[list(controller.loop.estimator.tracked)], record["events"]["load"]
        if isinstance(plant, Rig) and len(plant.tour) and len(home) == plant.outputs:
            setpoints, load = plant.tour[:, list(controller.loop.estimator.tracked)], plant.load
        else:
            setpoints = np.array(record["tour"] if record.get("maps") else [home, home + record["events"]["step"]])
        return np.vstack([setpoints, setpoints[-1]]), load

    def _runs(self, controller: Controller, policies: Sequence[Policy], horizons: int) -> list[Run]:
        if self.plant is None:
            box, steps = (
                np.ptp(controller.state_range, axis=0) / 2,
                int(np.clip(-8 / min(np.log(controller.alpha), -1e-9), 50, 2000)),
            )
            # The surrogate stands for the rig, whose sensors are as noisy as its log.
            noise = np.hypot(self.noise * box, controller.noise)
        else:
            self.check(controller.coords.n, controller.coords.m)
            box, steps = self.plant.box, self.plant.steps
            noise = np.hypot(
                self.noise * box[: self.plant.outputs], self.plant.noise if isinstance(self.plant, Rig) else 0
            )
        events: dict[str, Any] = {}
        if controller.observer is not None:
            record = controller.info["observer"]
            steps = int(np.clip(EVENT_SPACING * time_constant(controller.alpha), 50, 2000)) + 2 * max(
                record["dead_times"]
            )
            if controller.track:
                setpoints, load = self._phases(controller)
                steps = self.steps or len(setpoints) * steps
                phase = len(setpoints) * np.arange(steps) // steps
                events = {"setpoint": setpoints[phase], "load": np.outer(phase == len(setpoints) - 1, load)}
        steps = horizons * (self.steps or steps)
        if self.pushes is not None:
            given = max(self.steps, 2) if self.pushes == "auto" and self.steps else self.pushes
            interval = mean_interval(given, controller.alpha)
            steps, events = INTERVALS * interval, {"pushes": interval}
        return run_policies(
            self.plant, controller, policies, self.starts_for(controller), steps,
            noise=noise, disturbance=self.disturbance * box, drop_rate=self.drop_rate, seed=self.seed,
            link=self.link, losses=self.losses, **events,
        )  # fmt: skip
