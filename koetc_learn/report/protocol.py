"""How a controller is judged: on which plant, from which starts, and by which figures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Named
from koetc_learn._support.arrays import quadratic
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError
from koetc_learn.identify.events import EVENT_SPACING
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.link import Link
from koetc_learn.loop.policy import Policy
from koetc_learn.loop.rollout import SETTLED
from koetc_learn.loop.scenario import checked_interval, mean_interval
from koetc_learn.plants.collection import collect
from koetc_learn.plants.plant import Plant
from koetc_learn.plants.rigs import Rig
from koetc_learn.verify.run import Metrics, Run, part_of
from koetc_learn.verify.simulator import run_policies

LEEWAY = 1.15  # over the baseline's settling time and cost, within which a saving counts
_MATCHED = (
    " Cost is the sum of x'Qx + u'Ru, and 'sent' is the transmission rate: the share of steps in one horizon that "
    "transmit. Each alternative has the period or threshold, in brackets, with the fewest messages that lets no run "
    f"fail and stays within {LEEWAY} times the baseline's cost and its settling time or error. One that has none is "
    "left out."
)

INTERVALS = 4  # of the pushes, in one run


@dataclass(frozen=True)
class Figures(Metrics):
    rms_error: float = np.nan  # of the outputs less their targets, weighted by Q
    offset: float | None = None  # the worst mean error at the end of a phase, in set-point steps

    @classmethod
    def of(cls, usual: Run, longer: Run) -> "Figures":
        """Shares, cost and convergence come from the usual runs, and the rest from their continuation."""
        metrics = usual.metrics()
        if longer is not usual:
            kept = ("sent", "sent_raw", "cost", "converged", "diverged")
            metrics = replace(longer.metrics(), **{name: getattr(metrics, name) for name in kept})
        errors = usual.deviations()[0]
        squared = np.where(usual.diverged, np.inf, quadratic(errors, usual.controller.Q).mean(-1))
        return cls(**asdict(metrics), rms_error=float(np.sqrt(squared.mean())), offset=_offset(usual, errors))


@dataclass(frozen=True, eq=False)
class Measure:
    """The first four fields name fields of `Figures`."""

    spent: str
    pace: str
    price: str  # what the rivals' curves set against the messages
    saved: str  # the runs that are not lost
    labels: Mapping[str, str]  # of the figures that the verdict compares with the baseline's
    columns: Mapping[str, Callable[[Figures], str]]
    result: Callable[[Figures], str]  # in words that continue "all runs converged"
    about: str
    horizons: int = 4  # that a run lasts, so that a slow loop can settle
    curve_starts: int = 50  # for each point of a rival's curve in a report
    leeway: float = LEEWAY  # of a rival's pace and price
    matches_ours: bool = False  # whether that is over this controller's figures, and not over the baseline's

    def beats(self, one: Figures, other: Figures) -> bool:
        return all(getattr(one, name) < getattr(other, name) for name in (self.spent, self.price))


_OF_ALL: dict[str, Callable[[Figures], str]] = {
    "cost": lambda one: f"{one.cost:.4g}",
    "sent": lambda one: f"{one.sent:.1%}",
    "converged": lambda one: f"{one.converged}/{one.runs}",
}
SETTLING = Measure(
    "messages", "settling", "cost", "settled",
    {"messages": "messages", "settling": "settling time", "cost": "cost"},
    {
        "messages": lambda one: f"{one.messages:.1f}",
        "bytes": lambda one: f"{one.bytes:.0f}",
        "settling": lambda one: f"{one.settling:.1f}",
        "settled": lambda one: f"{one.settled}/{one.runs}",
    } | _OF_ALL,
    lambda one: f"with {one.messages:.1f} messages in the {one.settling:.0f} steps until within 1 %",
    "Messages, their bytes if compact, and settling (in steps) count until the state stays within 1 % of its starting "
    "norm, in runs of four horizons." + _MATCHED,
)  # fmt: skip
STEADY = Measure(
    "steady_rate", "steady_error", "cost", "converged",
    {"steady_rate": "steady rate", "steady_error": "error at rest", "cost": "cost"},
    {
        "steady rate": lambda one: f"{one.steady_rate:.1%}",
        "steady error": lambda one: f"{one.steady_error:.3g}",
    } | _OF_ALL,
    lambda one: f"and at rest it sends on {one.steady_rate:.1%} of steps",
    "Noise keeps a loop from settling, so the measure is the steady rate of messages and the rms error that goes with "
    "it, over the second half of runs of four horizons." + _MATCHED,
)  # fmt: skip
OPERATION = Measure(
    "sent", "rms_error", "rms_error", "converged",
    {"sent": "messages", "rms_error": "error"},
    {
        "error": lambda one: f"{one.rms_error:.3g}",
        "offset": lambda one: "" if one.offset is None else f"{one.offset:.1%}",
    } | _OF_ALL,
    lambda one: f"sending on {one.sent:.1%} of steps",
    "Each run meets an impulse disturbance. With tracking, it also meets set-point steps and a load disturbance. "
    "The error is the rms of the outputs less their targets, weighted by Q. The offset is the worst mean error at the "
    "end of a phase, as a share of the set-point step. Each alternative has the same observer and hold, an LQR gain, "
    "and the fewest messages that give about this error. Periodic transmission has another phase in each run. "
    "For fewer messages at more error, train with a higher objective.error_ceiling.",
    horizons=1, curve_starts=12, leeway=1.05, matches_ours=True,
)  # fmt: skip
PUSHES = Measure(
    "sent", "cost", "cost", "converged",
    {"sent": "messages", "cost": "cost"},
    _OF_ALL,
    lambda one: f"sending on {one.sent:.1%} of steps",
    "Each run begins at rest. About three times, an impulse disturbance makes its state jump by as much as the starts "
    "spread. Cost is the sum of x'Qx + u'Ru. Each alternative has the same model and hold, and the period or "
    "threshold, in brackets, with the fewest messages that lets no run fail and costs at most 1.05 times as much as "
    "this controller.",
    horizons=1, curve_starts=25, leeway=1.05, matches_ours=True,
)  # fmt: skip
MEASURES = {"settling": SETTLING, "steady": STEADY, "operation": OPERATION}


def _offset(run: Run, errors: np.ndarray) -> float | None:
    """Over the last quarter of each phase, in the largest step, as a mean over runs."""
    if run.setpoint is None or run.pushed is not None or run.sent.shape[1] < 12:
        return None
    tracked, jumps = list(run.controller.loop.estimator.tracked), np.abs(np.diff(run.setpoint[0], axis=0))
    count = round(run.sent.shape[1] / (jumps.any(1).argmax() + 1))
    phase = run.sent.shape[1] // count
    errors = errors[:, : count * phase, tracked] / jumps.max(0)
    ends = errors.reshape(len(errors), count, phase, -1)[:, :, -phase // 4 :]
    return float(np.nan_to_num(np.abs(ends.mean(2)).max((1, 2)).mean(), nan=np.inf))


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
    x0: Given = None
    drop_rate: float = 0.0
    seed: int = 0
    losses: Given = None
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
        if self.plant is None:
            return "the surrogate"
        return "the plant" if self.plant.name == "plant" else f"the {self.plant.name} plant"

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
            return ["impulse"]
        count = len(self._phases(controller)[0])
        return (
            ["impulse", "set-point step", "load"] if count == 3 else ["set-point sequence", *[""] * (count - 2), "load"]
        )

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
        events: Named = {}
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
