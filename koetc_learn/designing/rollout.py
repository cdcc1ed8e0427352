"""Closed-loop runs on an ensemble: the one loop of `design`'s trial and of all of training."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from koetc_learn.control.loop import Estimator, sensor_step
from koetc_learn.control.policy import Policy
from koetc_learn.dictionaries.base import Map
from koetc_learn.identification.ensemble import Ensemble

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


def soften(sent: Tensor, error: Tensor, threshold: Any) -> Tensor:
    """A decision that is 0 or 1 forward, and the sigmoid of `log(error / threshold)` backward."""
    if not error.requires_grad:
        return sent
    soft = error / (error + threshold + torch.finfo(error.dtype).tiny ** 0.4)  # the root keeps its square finite
    return sent + (soft - soft.detach())


def roll_out(
    ensemble: Ensemble,
    loops: Loops,
    scenario: Scenario,
    jitter: Callable[..., Any] | None = None,
    over: Callable[[Tensor], bool] | None = None,
) -> Trace:
    """The first step sends. `jitter(step, window)` makes the runs explore; see `Policy.step`.

    `over(outputs)` may end the runs before their noise does.
    """
    (members, runs), policy, estimator = scenario.probe.shape, loops.policy, loops.estimator
    shape = members, 1 if loops.bases is None else len(loops.bases), runs, -1
    plant, past, setpoint, load = (part[:, None].expand(shape).contiguous() for part in scenario[:4])
    noises = scenario.noise.permute(2, 0, 1, 3)[:, :, None].expand(-1, *shape).unbind()
    plant, memory = plant.flatten(1, 2), policy.first_memory(past.new_zeros(shape[:3]))
    record: list[tuple[Tensor, ...]] = []
    for step, noise in enumerate(noises):
        outputs = ensemble.outputs(plant).view(shape)
        if step == len(noises) - 1 or (over is not None and step > 1 and over(outputs)):
            break
        window, signal, (sent, u, memory, _, _, level), past = sensor_step(
            estimator, loops.lifted, policy, past, memory, outputs + noise, setpoint, soften if step else None,
            jitter and partial(jitter, step),
        )  # fmt: skip
        record.append((outputs, window, sent, u, level, signal[..., policy.p :]))
        plant = ensemble.advance(plant, (u + load).flatten(1, 2), noise.flatten(1, 2))
    ys, windows, sent, inputs, levels, holding = zip(*record, strict=True)
    u, last = torch.stack(inputs), estimator.read(past, *estimator.lifted(outputs + noise, setpoint)[:2])[0]
    return Trace(
        torch.stack([*ys, outputs]) - scenario.target[:, None], u - scenario.holding[:, None], torch.stack(sent).to(u),
        torch.stack([*windows, last]), u, torch.stack(levels), torch.stack(holding), plant.view(shape), past,
    )  # fmt: skip
