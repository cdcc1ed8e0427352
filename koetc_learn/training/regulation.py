"""The task of regulation: returning to the operating point in few messages, from a start or after a push."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Array, Values
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import rms
from koetc_learn.data.statistics import SURROGATE_SAMPLES
from koetc_learn.designing.problem import Problem
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.estimator import Estimator
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.rollout import SETTLED, Rollout, norm_weights, still_to_come, weighted_norm
from koetc_learn.loop.scenario import Scenario
from koetc_learn.models.dynamics import Dynamics
from koetc_learn.models.surrogate import MEMBERS
from koetc_learn.training.settings import Objective, Tuning
from koetc_learn.training.task import RESTING_PART, Bound, Figures, Reference, Task

COST_PRICE = 0.7  # below its ceiling, a per cent of cost is worth so much of one of the messages
PRACTICE_STARTS = 256  # for each member
SHORTEST_RUN, LONGEST_RUN = 12, 200  # steps
# Practice runs last so many times what the settling ceiling allows the baseline's usual run. Those of validation are
# longer, so that one that is slow can be told from one that has stalled.
ROOM_TO_SETTLE, LONGER = 1.15, 1.6
# A loop with noise or a deadband comes to rest some way off, and spends most of its life there. The messages of the
# last third count so many times more, and it has settled within so many times the error that it may rest at.
LIFE_AT_REST, REST_BAND = 6, 3.0
AT_REST = 0.02  # of the usual start: to rest any nearer is no better
LEAST_RATE = 0.1  # messages a step that a run is assumed to need beyond its end, or falling silent would pay
BLUR = 0.25  # of the settling band, on a log scale, for the smooth figures
# A run is lost if it ends beyond this share of its start, or strays beyond the data, and in either case so many times
# further than the baseline.
HOME, MARGIN = 0.05, 1.3
LEAST_ROOM = 0.3  # the operating point may lie at the data's edge. The loop gets this share of their other side there

LONGEST_WAIT = 0.5  # of a recovery, before the push

# The episodes' own beginnings are used if there are so many, and they are this large against the usual window.
FEWEST_BEGINNINGS, SMALLEST_BEGINNINGS = 10, 0.5
BEGINNINGS_SHARE = 0.75  # the rest still come from the log's excursions
JITTER = 0.25  # of the difference between two beginnings, which reaches the corners that the log missed


class Regulation(Task):
    """Probes have a raised threshold, where a design that is about to stall in silence fails first."""

    baseline_name, remedy = "the linear baseline", "Try the static trigger, a heartbeat or a smaller alpha."
    shown = ("messages", "settling", "cost")

    def __init__(
        self,
        problem: Problem,
        linear: Controller,
        plant: Dynamics,
        example: Tensor,
        objective: Objective,
        tuning: Tuning,
    ) -> None:
        super().__init__(problem, linear, plant, example)
        found, self.stress, self._runs = problem.estimation, tuning.stress, tuning.validation_runs
        self._time_constant, self._rests = (
            time_constant(problem.alpha),
            bool(found.noise.any() or problem.deadband not in (None, "auto", 0)),
        )
        self.bounds = {
            "messages": Bound(1.0, 1.0, "transmissions", "transmissions"),
            "cost": Bound(COST_PRICE, objective.cost_ceiling, "cost", "cost"),
            "settling": Bound(0.0, objective.settling_ceiling, "settling", "transmissions"),
        } | ({"resting": Bound(0.0, 1.0, "resting", "transmissions")} if self._rests else {})
        self._weights = self.tensor(norm_weights(found.output_weight))
        self._scale = self.tensor(found.log.statistics.state_scale)
        self._faces = self.tensor(_hull_faces(problem))

        # The baseline's runs tell how long a run must be, and how near a loop can rest.
        steps = int(np.clip(-math.log(SETTLED) * self._time_constant, SHORTEST_RUN, LONGEST_RUN))
        rng, self._band = np.random.default_rng(0), example.new_zeros(())
        with torch.no_grad():
            trial = self.run(self.baseline, self._from(self._starts(problem.logged, PRACTICE_STARTS, rng), steps, rng))
        self._near = AT_REST * self._norm(trial.errors[0]).mean()
        if self._rests:
            self._band = REST_BAND * self.figures(trial)["resting"].maximum(self._near).median()
        wanted = float(self.figures(trial)["settling"].median()) * ROOM_TO_SETTLE * max(objective.settling_ceiling, 1)
        self.steps = int(np.clip(max(2 * wanted, steps / 2) if self._rests else wanted, SHORTEST_RUN, LONGEST_RUN))

    def scenarios(self, rng: np.random.Generator) -> Scenario:
        """Half of the starts come from held-out data. The rest cover the corners that those miss."""
        logged = self.problem.logged
        starts = torch.cat([self._starts(part, self._runs // 2, rng) for part in (logged.split()[1], logged)], 1)
        scenario = self._from(starts, int(LONGER * self.steps), rng)
        scenario.probe[:, :, 1::2] = True
        return scenario

    def practice(self, estimator: Estimator, rng: np.random.Generator) -> Scenario:
        return self._from(self._starts(self.problem.logged.split()[0], PRACTICE_STARTS, rng), self.steps, rng)

    def figures(self, run: Rollout, smooth: bool = False) -> Figures:
        """Messages and settling are extrapolated for a run that has not settled by its end."""
        sent, excess, rest = run["sent"], self._excess(run), len(run["sent"]) // RESTING_PART
        moving = torch.sigmoid(excess[1:-1] / BLUR) if smooth else (excess[1:-1] > 0).to(sent)
        beyond = excess[-1].relu() * self._time_constant
        messages = 1 + (moving * sent[1:]).sum(0) + beyond * sent[len(sent) // 2 :].mean(0).clamp_min(LEAST_RATE)
        # Excursions are smooth, and a look at every other step halves the work.
        reach = torch.cat([run.errors[:-1:2], run.efforts[::2]], -1) @ self._faces
        return {
            "sent": sent.mean(0),
            "messages": sent.sum(0) + LIFE_AT_REST * sent[-rest:].sum(0) if self._rests else messages,
            "cost": self._costs(run)["cost"],
            "settling": 1 + moving.sum(0) + beyond,
            "resting": self._norm(run.errors[-rest:]).square().mean(0).sqrt(),
            "end": self._distance(run.errors[-1]),
            "peak": reach.amax(0).amax(-1),
        }

    def saves(self, scenario: Scenario, baseline: Figures) -> Tensor:
        start = self._start(scenario)
        return baseline["end"] <= start.maximum(self._rests * start.mean())

    def references(self, scenario: Scenario, baseline: Figures, saved: Tensor) -> dict[str, Reference]:
        end = torch.maximum(HOME * self._start(scenario), MARGIN * baseline["end"]) + 1e-12
        if self._rests:  # however close it started
            band = REST_BAND * baseline["end"][saved].square().mean().sqrt()
            end = end.maximum(MARGIN * band).maximum(HOME * self._start(scenario).mean())
        counted = (saved & ~scenario.probe[..., 0]).to(end)
        return {name: Reference(baseline[name], counted) for name in ("sent", "messages", "cost", "settling")} | {
            "resting": Reference(baseline["resting"].maximum(self._near), counted),
            "end": Reference(end, saved),
            "peak": Reference(MARGIN * baseline["peak"].clamp_min(1), saved),
        }

    def moving(self, run: Rollout) -> Tensor:
        return self._excess(run)[:-1] > 0

    def counts(self, run: Rollout) -> Tensor:
        return self.moving(run) | self._rests

    def ending(self, scenario: Scenario) -> Callable[[Tensor], bool] | None:
        """Once every run has settled, and is home."""
        norms = torch.stack([self._weights, self._scale**-2], 1)
        near = self._outputs(scenario).square() @ norms * self.tensor([SETTLED, HOME]) ** 2
        return None if self._rests else lambda outputs: bool((outputs.square() @ norms <= near).all())

    def _starts(self, pairs: Pairs, count: int, rng: np.random.Generator) -> Tensor:
        scale = self.problem.estimation.log.statistics.window_scale
        return self.tensor(draw_starts(pairs, scale, MEMBERS * count, rng)).unflatten(0, (MEMBERS, -1))

    def _start(self, scenario: Scenario) -> Tensor:
        return self._distance(self._outputs(scenario) + _all_pushes(scenario))

    def _outputs(self, scenario: Scenario) -> Tensor:
        """At the start."""
        return self.plant.outputs(scenario.plant[:, 0])[:, None]

    def _excess(self, run: Rollout) -> Tensor:
        """For each step, the log of the largest norm still to come over the settling band."""
        norm, tiny = self._norm(run.errors), torch.finfo(run.errors.dtype).tiny
        band = torch.maximum(SETTLED * self._norm(run.errors[0] + _all_pushes(run.end)), self._band)
        return (still_to_come(norm) + tiny).log() - (band + tiny).log()

    def _norm(self, errors: Tensor) -> Tensor:
        return weighted_norm(errors, self._weights)

    def _distance(self, errors: Tensor) -> Tensor:
        """With every column at size one."""
        return torch.linalg.vector_norm(errors / self._scale, dim=-1)


def _hull_faces(problem: Problem) -> Array:
    """Columns f such that `[y, u] @ f <= 1` holds on the data: their box, cut along the outputs' principal axes."""
    samples, n = problem.logged.sample(len(problem.samples.now)), problem.logged.coords.n
    points = np.hstack([samples.now[:, :n], samples.input])
    scale = np.sqrt(np.square(points).mean(0))
    unit, principal = points / scale, np.zeros((len(scale), n))
    principal[:n] = np.linalg.eigh(unit[:, :n].T @ unit[:, :n])[1]
    directions = np.hstack([np.eye(len(scale)), principal])
    directions = np.hstack([directions, -directions])
    along = unit @ directions
    return directions / np.maximum(along.max(0), LEAST_ROOM * np.abs(along).max(0) + 1e-9) / scale[:, None]


class PushedRegulation(Regulation):
    """A run has one push, as large as a start. Every message counts, of the `interval` steps until the next push."""

    def __init__(self, *parts: Any, interval: int) -> None:
        self._interval, self._wait = interval, 0
        super().__init__(*parts)
        self._wait = int(LONGEST_WAIT * min(self.steps, interval))
        self.steps += self._wait

    def figures(self, run: Rollout, smooth: bool = False) -> Figures:
        """What a run is longer or shorter than the interval counts as time at rest."""
        figures, after = super().figures(run, smooth), self._since_the_push(run)
        rest = run["sent"][-len(run["sent"]) // RESTING_PART :].mean(0)
        counted = after & (after.cumsum(0) <= self._interval)
        messages = (run["sent"] * counted).sum(0) + rest * (self._interval - counted.sum(0))
        return figures | {"messages": messages, "settling": figures["settling"] - (~after).sum(0)}

    def moving(self, run: Rollout) -> Tensor:
        return super().moving(run) & self._since_the_push(run)

    def counts(self, run: Rollout) -> Tensor:
        return torch.ones_like(run["sent"], dtype=torch.bool)

    def ending(self, scenario: Scenario) -> Callable[[Tensor], bool] | None:
        return None

    def _from(self, windows: Tensor, steps: int, rng: np.random.Generator) -> Scenario:
        """Runs begin with what is left of an earlier push."""
        if not self._wait:  # the trial that tells how long a recovery takes
            return super()._from(windows, steps, rng)
        scenario = super()._from(SETTLED * windows.roll(1, 1), steps, rng)
        moment = np.arange(steps)[:, None, None, None] == rng.integers(
            self._wait, size=(len(windows), 1, windows.shape[1])
        )
        return scenario._replace(pushes=self.tensor(moment[..., None]) * windows[:, None, :, : len(self._Q)])

    @staticmethod
    def _since_the_push(run: Rollout) -> Tensor:
        """For each step, whether the push came before it."""
        if run.end.pushes is None:
            return torch.ones_like(run["sent"], dtype=torch.bool)
        pushed = run.end.pushes.any(-1)
        return pushed.cumsum(0) > pushed.long()


def draw_starts(pairs: Pairs, scale: Array, count: int, rng: np.random.Generator) -> Array:
    """Windows (count, d) like those that the log began its episodes from, or like its larger excursions."""
    windows = pairs.sample(SURROGATE_SAMPLES).now
    radius = np.linalg.norm(windows / scale, axis=1) + 1e-300
    starts = windows[rng.choice(len(windows), count, p=radius / radius.sum())]
    beginnings = pairs.episode_starts()
    size, usual = (np.linalg.norm(rms(rows) / scale) if len(rows) else 0 for rows in (beginnings, windows))
    if len(beginnings) >= FEWEST_BEGINNINGS and size > SMALLEST_BEGINNINGS * usual:
        # Jitter along the starts' own covariance, so that delayed samples stay consistent with each other.
        share = int(BEGINNINGS_SHARE * count)
        first, second, third = beginnings[rng.integers(len(beginnings), size=(3, share))]
        jittered = first + JITTER * rng.normal(size=(share, 1)) * (second - third)
        starts[:share] = jittered.clip(beginnings.min(0), beginnings.max(0))
    return rng.permutation(starts)


def _all_pushes(scenario: Scenario) -> Values:
    return 0 if scenario.pushes is None else scenario.pushes.sum(0)
