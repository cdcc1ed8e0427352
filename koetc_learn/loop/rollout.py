"""Closed-loop runs on an ensemble: the one loop of `design`'s trial and of all of training."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.arrays import both
from koetc_learn.dictionaries.base import Map
from koetc_learn.loop.closed_loop import sensor_step
from koetc_learn.loop.estimator import Estimator
from koetc_learn.loop.link import Link
from koetc_learn.loop.policy import Memory, Policy
from koetc_learn.models.dynamics import Ensemble

RARE_OUTAGE = 0.05  # the share of them that is longer
STRETCH = 30  # steps that can be differentiated through: a few intervals between messages


class Loops(NamedTuple):
    """One loop, or a batch of candidates whose lifts are `lift(x) @ bases[i]`."""

    lift: Map
    policy: Policy
    estimator: Estimator
    bases: Tensor | None = None

    def lifted(self, windows: Tensor) -> Tensor:
        """Of (..., candidates, runs, d)."""
        z = self.lift(windows.flatten(0, -2)).view(*windows.shape[:-1], -1)
        return z if self.bases is None else z @ self.bases


class Scenario(NamedTuple):
    """Where runs begin, and what they face. The first two axes are (members, runs)."""

    plant: Tensor  # its state
    past: Tensor  # the estimator's memory
    setpoint: Tensor
    load: Tensor
    target: Tensor  # the outputs at which the loop should come to rest
    holding: Tensor  # and the input that keeps them there
    noise: Tensor  # (members, runs, steps + 1, n)
    probe: Tensor  # whether the run is there to expose a weakness, and is left out of the means
    losses: Tensor  # (members, runs, steps + 1, 2): the link's `Fates`. No steps if it loses nothing
    pushes: Tensor  # (members, runs, steps, n): jumps of the outputs, each after its step. No steps if there are none

    def without_losses(self) -> "Scenario":
        return self._replace(losses=self.losses[:, :, :0])


class Trace(NamedTuple):
    """The axes are (steps, members, candidates, runs, columns)."""

    error: Tensor  # the true outputs less their target, the last included
    effort: Tensor  # the input less the one that holds the target
    sent: Tensor  # 0 or 1, without columns
    windows: Tensor  # what the dictionary saw, the last included
    inputs: Tensor
    levels: Tensor  # the inputs as the policy sees them
    holding: Tensor  # the part of the signal beyond z; no columns without tracking
    plant: Tensor  # at the end, without steps
    past: Tensor
    believed: Tensor  # the levels that the sensor takes to have acted
    pushes: Tensor  # the scenario's, for one candidate


def straight_through(sent: Tensor, error: Tensor, threshold: Any, due: Tensor | None) -> Tensor:
    """A decision that is 0 or 1 forward, and the sigmoid of `log(error / threshold)` backward."""
    if not error.requires_grad:
        return sent
    soft = error / (error + threshold + torch.finfo(error.dtype).tiny ** 0.4)  # the root keeps its square finite
    soft = soft if due is None else soft * ~due
    return sent + (soft - soft.detach())


def drawn_losses(link: Link, noise: Tensor, rng: np.random.Generator, whole: bool = False) -> Tensor:
    """For runs with this noise. The rarest outages are cut short, unless `whole`: luck would decide those runs."""
    if not link.loses:
        return noise.new_zeros(*noise.shape[:2], 0, 2, dtype=torch.bool)
    losses = link.drawn(noise.shape[:3], rng, longest=math.inf if whole else link.longer_in(RARE_OUTAGE))
    return torch.as_tensor(np.stack(losses, -1), device=noise.device)


def _at_rest(loops: Loops, memory: Memory, past: Tensor, y: Tensor) -> Memory:
    """Before the run, both ends hold what keeps the plant where it is. That counts if the first message is lost, or
    if the input can only move at a rate.
    """
    policy, tracked = loops.policy, list(loops.estimator.tracked)
    w = loops.estimator.lifted(y, y[..., tracked])[0]
    signal = policy.signal(memory.held[..., : policy.p], loops.estimator.read(past, w, w[..., tracked])[1])
    held = torch.cat([signal, memory.held[..., policy.width :]], -1)
    return memory._replace(held=policy.with_last_input(held, policy.command(policy.level(signal))))


def roll_out(
    ensemble: Ensemble,
    loops: Loops,
    scenario: Scenario,
    link: Link,
    jitter: Callable[..., Any] | None = None,
    over: Callable[[Tensor], bool] | None = None,
) -> Trace:
    """The first step sends. `jitter(step, window)` makes the runs explore; see `Policy.step`.

    `over(outputs)` may end the runs before their noise does. A delay of the link is the ensemble's business.
    """
    (members, runs), policy, estimator = scenario.probe.shape, loops.policy, loops.estimator
    shape = members, 1 if loops.bases is None else len(loops.bases), runs, -1
    plant, past, setpoint, load = (part[:, None].expand(shape).contiguous() for part in scenario[:4])
    noises = scenario.noise.permute(2, 0, 1, 3)[:, :, None].expand(-1, *shape).unbind()
    plant, memory = plant.flatten(1, 2), policy.first_memory(past.new_zeros(shape[:3]))
    if len(losses := scenario.losses.permute(2, 3, 0, 1)[:, :, :, None]) or policy.rates is not None:
        memory = _at_rest(loops, memory, past, ensemble.outputs(plant).view(shape))
    received, pushes = memory.held, scenario.pushes.permute(2, 0, 1, 3)[:, :, None]
    record: list[tuple[Tensor, ...]] = []
    for step, noise in enumerate(noises):
        outputs = ensemble.outputs(plant).view(shape)
        if step == len(noises) - 1 or (over is not None and step > 1 and over(outputs)):
            break
        explore = jitter and partial(jitter, step)
        window, signal, (sent, u, memory, _, _, believed), past = sensor_step(
            estimator, loops.lifted, policy, past, memory, outputs + noise, setpoint,
            straight_through if step else None, explore, losses[step, 1] if len(losses) and link.acknowledged else None,
        )  # fmt: skip
        level = believed
        if len(losses) and link.parts_the_ends:
            delivered = both(sent if policy.hold.switch_gradient else sent > 0.5, losses[step, 0])
            level, received = policy.acted(delivered, signal, received, explore and explore(window)[1])
            u = policy.command(level)
        record.append((outputs, window, sent, u, level, signal[..., policy.p :], believed))
        plant = ensemble.advance(plant, (u + load).flatten(1, 2), noise.flatten(1, 2))
        if len(pushes):
            plant = ensemble.pushed(plant, pushes[step].expand(shape).flatten(1, 2))
    ys, windows, sent, inputs, levels, holding, beliefs = zip(*record, strict=True)
    u, last = torch.stack(inputs), estimator.read(past, *estimator.lifted(outputs + noise, setpoint)[:2])[0]
    return Trace(
        torch.stack([*ys, outputs]) - scenario.target[:, None], u - scenario.holding[:, None], torch.stack(sent).to(u),
        torch.stack([*windows, last]), u, torch.stack(levels), torch.stack(holding), plant.view(shape), past,
        torch.stack(beliefs), pushes,
    )  # fmt: skip
