"""Two ways to get the gradient of what runs achieve: by the likelihood ratio, or through the loop.

Through the loop, with its events held fixed, a gradient grows without bound on an unstable plant, and misses the
effect of an event that moves. It suits short stretches. The likelihood ratio has neither fault, and needs no derivative
of the plant, but needs many runs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from koetc_learn.loop.closed_loop import ClosedLoop
from koetc_learn.loop.policy import Policy
from koetc_learn.loop.rollout import Rollout
from koetc_learn.loop.scenario import Scenario
from koetc_learn.loop.triggers import Instant
from koetc_learn.training.task import Task

REPEATS = 4  # runs that share a start, and are compared with each other
# Exploration falls from its first size to this share. The temperature is a share of the usual
# |log(error / threshold)|, and the dither a share of the baseline's input at the same distance.
EXPLORATION, FINAL_EXPLORATION = 0.25, 0.35
USUAL_CLOSENESS = (0.003, 2.0)  # its bounds


class Sample(NamedTuple):
    """Runs for one gradient step. What has steps is (steps, members, 1, runs)."""

    run: Rollout
    z: Tensor  # the lift of its windows, with gradients
    log_probability: Tensor  # of each run's random choices, up to a constant
    closeness: Tensor  # the usual |log(error / threshold)|, which sizes the next step's exploration


class ThroughTheLoop:
    repeats = 1  # of each scenario, side by side

    def __init__(self, task: Task, practice: Scenario) -> None:
        self._task = task

    def sample(
        self, loop: ClosedLoop, scenario: Scenario, closeness: Tensor, progress: float, rng: np.random.Generator
    ) -> Sample:
        """`progress` runs from 0 to 1 over the training."""
        run = self._task.run(loop, scenario)
        return Sample(run, loop.lift(run["window"]), torch.zeros_like(run["sent"][0]), closeness)


class LikelihoodRatio(ThroughTheLoop):
    """Each decision and each input gets a small random change. The weights move towards the better runs' choices."""

    repeats = REPEATS

    def __init__(self, task: Task, practice: Scenario) -> None:
        self._task, self._scale = task, task.tensor(task.problem.statistics.window_scale)
        with torch.no_grad():
            baseline = task.run(task.baseline, practice)
        # Each input for a window of size one, and more for long intervals, over which the plant averages a dither.
        early = slice(len(baseline["sent"]) // 2)
        gain = (baseline.efforts[early].abs() / self._size(baseline["window"][early])).nan_to_num(0, 0, 0)
        self._dither = gain.flatten(0, -2).mean(0) * baseline["sent"].mean(0).median().rsqrt()

    def sample(
        self, loop: ClosedLoop, scenario: Scenario, closeness: Tensor, progress: float, rng: np.random.Generator
    ) -> Sample:
        task, share = self._task, EXPLORATION * FINAL_EXPLORATION**progress
        shape, temperature, dither = (
            (scenario.steps, *scenario.plant.shape[:-1]),
            share * closeness,
            share * self._dither,
        )
        factors = (temperature * task.tensor(rng.logistic(size=shape))).exp()
        changes = dither * task.tensor(rng.normal(size=(*shape, len(dither))))
        with torch.inference_mode():  # the cheapest. What is stacked afterwards can meet gradients
            run = task.run(loop, scenario, lambda step, window: (factors[step], changes[step] * self._size(window)))

        counts = task.counts(run)
        z = _lifted(loop, run["window"], counts)
        y = run["x"][:-1] + scenario.noise[: len(counts)]
        shares = loop.estimator.lifted(y, scenario.setpoint.expand(*y.shape[:-1], -1))[2]
        signals = torch.cat([_ahead(loop, z[:-1], run), run["holding"]], -1)
        mean, margins = replayed(loop.policy, signals, run, shares)
        explored, tiny = temperature > 0, torch.finfo(z.dtype).tiny ** 0.5
        decisions = explored * logsigmoid((2 * run["sent"] - 1) * margins / temperature.where(explored, 1))
        inputs = ((run["level"] - mean) / (dither * self._size(run["window"][:-1])).clamp_min(tiny)).square().sum(-1)
        # A decision that no weight can change, such as a period's, is not worth exploring.
        usual = torch.where(task.moving(run) & (margins != 0), margins.detach().abs(), math.nan).nanmedian()
        usual = usual.nan_to_num(1).clamp(*USUAL_CLOSENESS) * margins.requires_grad
        return Sample(run, z, torch.where(counts, decisions - inputs / 2, 0), usual)

    def _size(self, windows: Tensor) -> Tensor:
        return torch.linalg.vector_norm(windows / self._scale, dim=-1, keepdim=True)


def replayed(
    policy: Policy,
    signals: Tensor,
    run: Rollout,
    share: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The inputs before their dither, and log(error / threshold) or 0 where a message was due anyway.

    Both are functions of the design, given what the runs measured, decided and applied.
    """
    sent, apart = run["sent"] > 0, run.end.arrives is not None
    heard = sent if run.end.heard is None else sent & run.end.heard[: len(sent), ..., 0]
    delivered = run["delivered"] > 0 if apart else heard
    silence, held = _since(sent).to(signals.dtype), _held(policy, signals, heard, run["believed"])
    error, threshold = _compared(
        Instant(policy, signals, held, signals[..., :0], silence, share), policy, heard.to(silence)
    )
    free = (silence > 0) & (silence < (policy.heartbeat or len(sent))) & ~(sent & ~heard).roll(1, 0)
    tiny = torch.finfo(signals.dtype).tiny ** 0.5
    margins = (error.clamp_min(tiny).log() - threshold.clamp_min(tiny).log()) * free
    received = _held(policy, signals, delivered, run["level"]) if apart else held
    levels = policy.level(torch.where(delivered[..., None], signals, received))
    if policy.rates is not None:
        levels = policy.slewed(levels, torch.cat([0 * run["u"][:1], run["u"][:-1]]))
    return levels, margins


def _ahead(loop: ClosedLoop, z: Tensor, run: Rollout) -> Tensor:
    """Across the inputs that were on their way in each step. A run begins with none."""
    late = len(loop.estimator.on_their_way(run.end.past))
    inputs = torch.cat([run["believed"].new_zeros(late, *run["believed"].shape[1:]), run["believed"]])
    for first in range(late):
        z = loop.policy.predict(z, inputs[first : first + len(z)])
    return z


def _since(events: Tensor) -> Tensor:
    """For each step, the steps since the last event before it."""
    steps = torch.arange(len(events), device=events.device).view(-1, 1, 1, 1)
    return steps - torch.cat([0 * steps[:1] * events[:1], (events * steps).cummax(0).values[:-1]])


def _held(policy: Policy, signals: Tensor, taken: Tensor, levels: Tensor) -> Tensor:
    """What an end held at each step, before the decision, if it took these messages."""
    held, believed = replace(policy, rates=None).first_memory(levels[0, ..., 0]).held, []
    if policy.hold.keeps_the_message:  # which needs no loop
        last = torch.arange(len(taken), device=taken.device).view(-1, 1, 1, 1) - _since(taken)
        kept = (signals * taken[..., None]).take_along_dim(last[1:, ..., None], 0)  # nothing, until one is taken
        return torch.cat([held[None, ..., : policy.width], kept])
    for signal, sent, u in zip(signals.unbind(), taken, levels, strict=True):
        believed.append(held[..., : policy.width])
        held = policy.carry(sent, torch.where(sent[..., None], signal, believed[-1]), u, held)
    return torch.stack(believed)


def _compared(every: Instant, policy: Policy, sent: Tensor) -> list[Tensor]:
    """The trigger's error and threshold at each step. Only a trigger with a memory needs a loop for them."""
    trigger = policy.trigger

    def compare(now: Instant) -> list[Tensor]:
        return [part + 0 * now.silence for part in trigger.compare(now)]  # either may be a plain number

    if not trigger.state_size:
        return compare(every)
    state, pairs = policy.first_memory(sent[0]).state, []
    for step, (signal, held) in enumerate(zip(every.signal.unbind(), every.held.unbind(), strict=True)):
        now = Instant(
            policy, signal, held, state, every.silence[step], None if every.share is None else every.share[step]
        )
        pairs.append(compare(now))
        state = trigger.update(now, sent[step], *pairs[-1])
    return [torch.stack(part) for part in zip(*pairs, strict=True)]


def _lifted(loop: ClosedLoop, windows: Tensor, counts: Tensor) -> Tensor:
    """The steps after a run is done are about half, and are left at zero."""
    if not counts.is_cpu:  # a GPU would have to wait for their count
        return loop.lift(windows)
    needed = torch.cat([torch.ones_like(counts[:1]), counts])
    z = loop.lift(windows[needed])
    return z.new_zeros(*needed.shape, z.shape[1]).index_put((needed,), z)
