"""The task of tracking: pushes, set-point steps and loads, met under the log's noise."""

import math

import numpy as np
import torch
from torch import Tensor

from koetc_learn.designing.problem import Problem
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.estimator import Estimator
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.rollout import Rollout
from koetc_learn.loop.scenario import Scenario
from koetc_learn.models.dynamics import Dynamics
from koetc_learn.models.surrogate import MEMBERS
from koetc_learn.training.settings import Objective, Tuning
from koetc_learn.training.task import RESTING_PART, STRETCH, Bound, Figures, Reference, Task
from koetc_learn.training.validation import LEAST_GAIN

RUNS = 36  # for each member
RUN_LENGTH = 6  # time constants: four to settle, and two that show the loop at rest
SHORTEST_RUN, LONGEST_RUN = 45, 3000  # steps
MOMENTS = 12  # along each of the baseline's runs, at which a practice run begins
SMALLEST_EVENT = 0.3  # of the usual size; sizes are drawn evenly from here to 1
REST_WEIGHT = 2  # of a run's last part, which makes it as long as the time between two events
# What maps miss at a level acts as a load of up to this share of the usual one. Without it, members that happen to
# rest near their targets hide how far off the deadband lets a loop rest. With it every probe shows an offset, where
# else only some do, so the same deadband measures that many times more. A link's faults use that room up.
MISSED_LOAD, SHOWN_OFFSET = 0.2, 1.2
SEEN_SHARE = 0.7  # of every second push, that the estimator starts from
# The offset that is accepted, in set-point steps: this share of the error ceiling less 1, and at least so much.
# A clean log gets the least: there is little for a deadband to save, and nothing for an offset to hide in.
OFFSET_SHARE, LEAST_OFFSET = 0.17, 0.005
# Using up all of the accepted error must save this share of the messages. They count from a floor, a share of the
# steps, so that a link that is nearly silent already is not made more so at any price.
PRICE, MESSAGE_FLOOR = 0.06, 0.01
COST_POWER = 3  # of the error ceiling, for the cost's. Holding an input costs effort before it costs error
PROBE_EVERY = 4  # runs, which shares no factor with the three kinds of event
DEADBAND_FACTORS = (0.7, 0.85, 1.0, 1.15, 1.35)
STRAY, FAR = 3.0, 0.3  # a run is lost so many times as far off as the baseline's, plus so many spreads of the log


class Tracking(Task):
    """The baseline sends on every step. Probes have no noise, which would stir a loop out of its deadband: only they
    show the offset that it leaves.
    """

    baseline_name, remedy = "sending on every step", "Try a lower objective.error_ceiling, or a heartbeat."
    shown, deadband_factors = ("sent", "error"), DEADBAND_FACTORS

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
        found, ceiling = problem.estimation, objective.error_ceiling
        self.baseline = self.baseline.replaced(policy=self.baseline.policy.periodic(1).converted(self.tensor))
        self.bounds = {
            "messages": Bound(1.0, math.inf, "transmissions", "transmissions"),
            "error": Bound(PRICE / max(math.log(ceiling), LEAST_GAIN), ceiling, "error", "cost"),
            "cost": Bound(0.0, ceiling**COST_POWER, "cost", "cost"),
            "resting": Bound(0.0, 1.0, "resting", "transmissions"),
        }
        self._offset = max(OFFSET_SHARE * (ceiling - 1) * (not found.clean), LEAST_OFFSET)
        self._events, self._tracked = found.events, list(self.baseline.estimator.tracked)
        self._has_levels = bool(self._tracked) and found.estimator.maps is not None
        self._offset *= SHOWN_OFFSET if self._has_levels and problem.link.perfect else 1
        self._spread, self._step = self.tensor(found.spread[0]), self.tensor(self._events.step)
        # A load takes one dead time to be seen, and the answer another to act.
        self.steps = int(np.clip(RUN_LENGTH * time_constant(problem.alpha), SHORTEST_RUN, LONGEST_RUN))
        self.steps += 2 * found.dead_time

    def scenarios(self, rng: np.random.Generator) -> Scenario:
        scenario = self._drawn(rng)
        scenario.probe[:, :, ::PROBE_EVERY] = True
        return scenario._replace(noise=scenario.noise * ~scenario.probe)

    @torch.no_grad()
    def practice(self, estimator: Estimator, rng: np.random.Generator) -> Scenario:
        """Stretches from moments spread over the baseline's runs, which weigh transients and rest as life does."""
        scenario, baseline, moments = self._drawn(rng), self.baseline.replaced(estimator=estimator), []
        for noise in scenario.noise.chunk(MOMENTS):
            moments.append(scenario.drawn(self.plant, self.problem.link, STRETCH, rng))
            run = self.run(
                baseline, scenario.without_losses()._replace(steps=len(noise), noise=torch.cat([noise, noise[:1]]))
            )
            # Where the baseline itself runs away, the gradients would explode.
            kept = (run.errors[-1] / self._spread).norm(dim=-1, keepdim=True) < STRAY
            scenario = scenario._replace(plant=run.end.plant.where(kept, 0), past=run.end.past.where(kept, 0))
        return moments[0].each(lambda *parts: torch.cat(parts, -2), *moments[1:])

    def figures(self, run: Rollout, smooth: bool = False) -> Figures:
        rest, weights = len(run["sent"]) // RESTING_PART, torch.ones_like(run["sent"][:, :1, :1, :1])
        weights[-rest:] = REST_WEIGHT
        sent = (weights * run["sent"]).sum(0) / weights.sum()
        offset = run.errors[-rest:, ..., self._tracked] / self._step
        # A rate limit makes a loop hunt around its target, which a mean would hide.
        offset = (offset.mean(0).square() if self.problem.input_rates is None else offset.square().mean(0)).sum(-1)
        offset, distance = offset / max(len(self._tracked), 1), (run.errors / self._spread).square().sum(-1)
        return self._costs(run, weights) | {
            "sent": sent, "messages": sent + MESSAGE_FLOOR, "offset": offset, "resting": offset,
            "end": distance[-rest:].mean(0).sqrt(), "peak": (distance.amax(0) + 1e-30).sqrt(),
        }  # fmt: skip

    def saves(self, scenario: Scenario, baseline: Figures) -> Tensor:
        return baseline["end"] < (1 if scenario.probe.any() else STRAY)

    def references(self, scenario: Scenario, baseline: Figures, saved: Tensor) -> dict[str, Reference]:
        counted, quiet = ((saved & kind[..., 0]).to(self._step) for kind in (~scenario.probe, scenario.probe))
        references = {name: Reference(baseline[name], counted) for name in ("sent", "messages")}
        for name, power in (("error", 0.5), ("cost", 1.0)):
            # A few runs with large errors, as in a direction that is hard to reach, must not drown the others.
            weight = counted / (baseline[name] + baseline[name][counted > 0].mean() + 1e-30)
            # Over all moments, what stretches add to the baseline's adds up to that of whole runs. So it counts
            # against what they pay, and not against what they leave to pay.
            whole, paid = ((weight * baseline[key])[counted > 0].sum() + 1e-30 for key in (name, f"{name} paid"))
            references[name] = Reference(baseline[name], weight, power * whole / paid)
        # Where the baseline keeps an offset too, as beyond an input's limit, a run must not excuse the others.
        allowed = baseline["offset"] + self._offset**2
        quiet = torch.where(quiet > 0, self._offset**2 / allowed, 0)
        return references | {
            "offset": Reference(torch.ones_like(quiet), quiet, 0.5),
            "resting": Reference(allowed, quiet, 0.5),
            **{name: Reference(STRAY * baseline[name] + FAR, saved) for name in ("end", "peak")},
        }

    @torch.no_grad()
    def _drawn(self, rng: np.random.Generator) -> Scenario:
        """Each run meets one event at its start: a push or, with tracking, a set-point step or a load."""
        kinds, events = np.arange(RUNS) % (3 if self._tracked else 1), []
        for kind, size in enumerate(self._events):
            shares = rng.uniform(SMALLEST_EVENT, 1, (MEMBERS, 1, RUNS, len(size)))
            events.append(self.tensor(size * shares * rng.choice([-1, 1], shares.shape) * (kinds == kind)[:, None]))
        (push, setpoint, load), estimator, policy = events, self.baseline.estimator, self.baseline.policy
        scenario = self._from(self.problem.logged.coords.at_rest(push[:, 0]), self.steps, rng)
        # A plant is not always at rest as an observer assumes, and its filter must stay quick enough to find out.
        seen = push * self.tensor(np.resize([1.0, SEEN_SHARE], RUNS))[:, None]
        scenario = scenario._replace(past=estimator.first(seen), setpoint=setpoint, load=load)
        if self._has_levels:
            scenario = self._at_levels(scenario, push, seen, rng)
        if not self._tracked:
            return scenario
        # Each member comes to rest in a place of its own, which a run without noise finds.
        run = self.run(self.baseline, scenario.without_losses()._replace(noise=0 * scenario.noise))
        target = estimator.target(run.end.past, run.errors[-1], scenario.setpoint)
        return scenario._replace(
            target=target, holding=policy.holding_command(torch.nn.functional.pad(run["holding"][-1], (policy.p, 0)))
        )

    def _at_levels(self, scenario: Scenario, push: Tensor, seen: Tensor, rng: np.random.Generator) -> Scenario:
        """The same events, for loops that the baseline has brought to rest all over the logged range."""
        assert self.problem.observed is not None
        levels = self.tensor(self.problem.observed.levels.drawn(MEMBERS * RUNS, rng)).view(MEMBERS, 1, RUNS, -1)
        start, estimator = self._from(levels[:, 0], self.steps, rng).without_losses(), self.baseline.estimator
        run = self.run(self.baseline, start._replace(setpoint=levels[..., self._tracked], noise=0 * start.noise))
        # A run that the baseline loses on the way begins at the operating point.
        kept = ((run.errors[-1] - levels) / self._spread)[..., self._tracked].norm(dim=-1, keepdim=True) < FAR
        plant, past, level = (part.where(kept, 0) for part in (run.end.plant, run.end.past, levels[..., self._tracked]))
        y, wanted = self.plant.outputs(plant[:, 0])[:, None], level + scenario.setpoint
        outside = (wanted < level.amin((0, 1, 2))) | (wanted > level.amax((0, 1, 2)))
        missed = self.tensor(MISSED_LOAD * self._events.load * rng.uniform(-1, 1, scenario.load.shape))
        return scenario._replace(
            plant=self.plant.pushed(plant[:, 0], push[:, 0])[:, None],
            past=past + estimator.first(y + seen) - estimator.first(y),
            setpoint=torch.where(outside, level - scenario.setpoint, wanted),
            load=scenario.load + missed,
        )
