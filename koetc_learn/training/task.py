"""A task says what happens in a run, and what counts. Values task runs on any ensemble, with or without an observer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_discrete_lyapunov
from torch import Tensor

from koetc_learn._support.aliases import Indices, Values
from koetc_learn._support.arrays import like, quadratic
from koetc_learn.designing.problem import Problem
from koetc_learn.loop.closed_loop import ClosedLoop
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.estimator import Estimator
from koetc_learn.loop.rollout import Rollout, rollout, stage_costs
from koetc_learn.loop.scenario import Scenario
from koetc_learn.models.dynamics import Dynamics, behind
from koetc_learn.models.surrogate import MEMBERS

RESTING_PART = 3  # the last third of a run shows the loop at rest
STRETCH = 30  # steps that can be differentiated through: a few intervals between messages
SURCHARGE = 4.0  # above its ceiling, a figure costs so many times the messages' price more, or its own
HARDLY_SAVED = 0.1  # if the baseline saves a smaller share of the runs, all of them count after all
# By name, a number (members, candidates, runs) for each run. Every task has "messages" and "cost", and "end" and
# "peak": how far off a run ends and strays. A run is lost where one of those two exceeds its reference.
Figures = dict[str, Tensor]


class Reference(NamedTuple):
    """What a figure is compared with in each run (members, 1, runs), and the run's weight in the sum."""

    value: Tensor
    weight: Tensor
    power: Values = 1.0  # to which the ratio of the sums is raised


class Bound(NamedTuple):
    """What the log of a figure's ratio costs, beside that of the messages, and the ratio above which it costs more."""

    price: float
    ceiling: float
    term: str  # its name in the loss
    weighed_as: str  # the field of `Objective` that multiplies it in the loss

    @property
    def surcharge(self) -> float:
        """On the price, above the ceiling."""
        return SURCHARGE * max(self.price, 1)


class Trials(NamedTuple):
    """Runs, with what the baseline made of them."""

    scenario: Scenario
    references: dict[str, Reference]
    saved: Tensor  # (members, 1, runs): by the baseline

    def pick(self, runs: Indices) -> "Trials":
        """Those with the indices `runs` (members, count)."""
        members, chosen = (
            torch.as_tensor(one[:, None], device=self.saved.device) for one in (np.arange(MEMBERS)[:, None], runs)
        )
        references = {
            name: Reference(value[members, 0, chosen], weight[members, 0, chosen], power)
            for name, (value, weight, power) in self.references.items()
        }
        return Trials(
            self.scenario.each(lambda part: part[..., members, 0, chosen, :]),
            references,
            self.saved[members, 0, chosen],
        )


class Task(ABC):
    """Figures count relative to the `baseline`, which is the linear design."""

    bounds: Mapping[str, Bound]
    baseline: ClosedLoop
    steps: int  # of a whole run
    stress: float = 1.0  # the factor on γ in the probes
    baseline_name: ClassVar[str]
    remedy: ClassVar[str]  # for a controller that loses runs
    shown: ClassVar[tuple[str, ...]]  # the ratios that tell how training is going
    # Tried at each validation, where practice runs are too short for a gradient to see what a deadband costs.
    deadband_factors: ClassVar[tuple[float, ...]] = (1.0,)

    def __init__(self, problem: Problem, linear: Controller, plant: Dynamics, example: Tensor) -> None:
        """Runs take the device and the precision of `example`."""
        self.problem, self._example, self.plant = problem, example, behind(plant, problem.link.delay, problem.coords.m)
        self.baseline, self._Q, self._R = (
            self.loop_of(linear),
            *map(self.tensor, (problem.estimation.output_weight, problem.R)),
        )
        self._terminal = [self.tensor(_cost_to_go(linear, problem.Q, R)) for R in (0 * problem.R, problem.R)]

    @abstractmethod
    def scenarios(self, rng: np.random.Generator) -> Scenario:
        """For validation."""

    @abstractmethod
    def practice(self, estimator: Estimator, rng: np.random.Generator) -> Scenario:
        """The pool that the gradient steps draw from."""

    @abstractmethod
    def figures(self, run: Rollout, smooth: bool = False) -> Figures:
        """`smooth` lets a gradient see progress that has not yet gained a whole step."""

    @abstractmethod
    def saves(self, scenario: Scenario, baseline: Figures) -> Tensor:
        """In which runs the baseline gets home. The others say nothing about the price of a saving."""

    @abstractmethod
    def references(self, scenario: Scenario, baseline: Figures, saved: Tensor) -> dict[str, Reference]:
        """For each figure that is reported or bounded."""

    def moving(self, run: Rollout) -> Tensor:
        """(steps, ...): where a run is still on its way, so that V should fall."""
        return torch.zeros_like(run["sent"], dtype=torch.bool)

    def counts(self, run: Rollout) -> Tensor:
        """(steps, ...): where what a run does has an effect on its figures."""
        return torch.ones_like(run["sent"], dtype=torch.bool)

    def ending(self, scenario: Scenario) -> Callable[[Tensor], bool] | None:
        """A test of the outputs that says when nothing more would change a figure of any run."""
        return None

    def trials(self, scenario: Scenario, baseline: Figures) -> Trials:
        saves = self.saves(scenario, baseline)
        return Trials(
            scenario, self.references(scenario, baseline, saves | (saves.float().mean() < HARDLY_SAVED)), saves
        )

    def ratios(self, figures: Figures, trials: Trials, total: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        """Of each figure to its reference. `total` sums over members and runs."""
        ratios = {}
        for name, (value, weight, power) in trials.references.items():
            if name not in ("end", "peak"):
                ours, theirs = (torch.where(weight > 0, weight * part, 0) for part in (figures[name], value))
                ratios[name] = ((total(ours) + 1e-30) / (theirs.sum() + 1e-30)) ** power
        return ratios

    def run(self, loop: ClosedLoop, scenario: Scenario, jitter: Callable[..., Values] | None = None) -> Rollout:
        until = self.ending(scenario) if scenario.plant.is_cpu else None  # a GPU would have to wait for each answer
        return rollout(self.plant, loop, scenario, jitter=jitter, until=until)

    def tensor(self, values: Values) -> Tensor:
        return like(self._example)(values)

    def loop_of(self, controller: Controller) -> ClosedLoop:
        return controller.law.with_policy(S=controller.lyapunov).centred().converted(self.tensor)

    def _from(self, windows: Tensor, steps: int, rng: np.random.Generator) -> Scenario:
        return Scenario.from_log(self.plant, self.baseline, windows, steps, rng)

    def _costs(self, run: Rollout, weights: Tensor | float = 1.0) -> Figures:
        """The sum of y'Qy, and that with u'Ru: as paid, and with what the linear design would still pay at the end."""
        error = (weights * quadratic(run.errors[:-1], self._Q)).sum(0)
        cost = (weights * stage_costs(run.errors[:-1], run.efforts, self._Q, self._R)).sum(0)
        left = [quadratic(run["window"][-1], terminal) for terminal in self._terminal]
        return {"error paid": error, "cost paid": cost, "error": error + left[0], "cost": cost + left[1]}


def _cost_to_go(linear: Controller, Q: Values, R: Values) -> Values:
    """P such that the linear design pays `window @ P @ window`, with Q on the leading entries of the window."""
    to_z, readout, K = linear.lift_module(np.eye(len(linear.A))), linear.lift_module.readout(len(Q)), linear.gain
    stage = readout @ Q @ readout.T + K.T @ R @ K
    return to_z @ solve_discrete_lyapunov((linear.A + linear.B @ K).T, stage) @ to_z.T
