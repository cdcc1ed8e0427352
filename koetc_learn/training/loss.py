"""The training loss: the figures of validation's score on practice runs, and the terms that only a gradient needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Map
from koetc_learn._support.arrays import quadratic
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.estimator import Estimator
from koetc_learn.loop.rollout import rollout
from koetc_learn.loop.scenario import Scenario
from koetc_learn.models.surrogate import MEMBERS
from koetc_learn.training.gradients import Sample, ThroughTheLoop
from koetc_learn.training.learner import Design
from koetc_learn.training.region_term import RegionTerm
from koetc_learn.training.settings import Objective
from koetc_learn.training.task import STRETCH, Task, Trials
from koetc_learn.training.validation import CLOSE_CALL, risk_of

STARTS = 24  # for each member, in one step
# The price rises over this width around a ceiling, in the log. A running mean is what is compared with the ceiling,
# since one batch alone would make the price jump.
CEILING_WIDTH, CEILING_MEMORY = 0.02, 0.8
OUTLIER = 2.0  # beyond this multiple of the baseline's, a run's figure counts by its log: one runaway is not the batch
RESIDUAL_FLOOR = 1e-4  # a relative error of 1 % is as good as the trigger can use


class Terms(NamedTuple):
    total: Tensor
    parts: dict[str, Tensor]  # without their weights. Those of the task are logs of ratios to the baseline
    carried: Tensor  # to the next step: the sample's closeness, then the running means of the task's terms


class Loss:
    def __init__(
        self,
        task: Task,
        gradient: Callable[[Task, Scenario], ThroughTheLoop],
        estimator: Estimator,
        objective: Objective,
        rng: np.random.Generator,
        region: RegionTerm | None = None,
    ) -> None:
        self.task, self.objective, self.region, practice = task, objective, region, task.practice(estimator, rng)
        self.gradient, self.first_carried = gradient(task, practice), task.tensor(np.zeros(1 + len(task.bounds)))
        self._log_ceilings = task.tensor([bound.ceiling for bound in task.bounds.values()]).log()
        # Exploring has a price, which the baseline must pay too, or the ceilings would bind early.
        with torch.no_grad():
            baseline = task.baseline.replaced(estimator=estimator)
            run = self.gradient.sample(baseline, practice, self.first_carried[0], 0.5, rng).run
        self.trials = task.trials(practice, task.figures(run, smooth=True))

    def __call__(self, design: Design, carried: Tensor, rng: np.random.Generator, progress: float = 0.0) -> Terms:
        task, objective, policy = self.task, self.objective, design.loop.policy
        chosen = rng.integers(self.trials.saved.shape[-1], size=(MEMBERS, STARTS))
        trials = self.trials.pick(chosen.repeat(self.gradient.repeats, 1))
        sample = self.gradient.sample(design.loop, trials.scenario, carried[0], progress, rng)
        figures = task.figures(sample.run, smooth=True)
        tamed = {name: _tamed(figures[name], reference.value) for name, reference in trials.references.items()}
        ratios = task.ratios(tamed, trials, lambda values: self._expected(values, sample))

        logs = torch.stack([ratios[name].log() for name in task.bounds])
        recent = torch.lerp(logs.detach().nan_to_num(0, 0, 0), carried[1:], CEILING_MEMORY)
        above = dict(zip(task.bounds, torch.sigmoid((recent - self._log_ceilings) / CEILING_WIDTH), strict=True))
        # A surcharge on the messages would drown the other gradients in its noise. A region gives way to them instead.
        weights = {"region": objective.region * (1 - above.pop("messages"))}
        terms = dict(zip((bound.term for bound in task.bounds.values()), logs, strict=True))
        for name, bound in task.bounds.items():
            weights[bound.term] = getattr(objective, bound.weighed_as) * (
                bound.price + above.get(name, 0) * bound.surcharge
            )

        straying = (risk_of(figures, trials, "peak") + CLOSE_CALL).relu()
        terms |= {
            "gamma": -policy.gamma.log(),
            "residual": (design.residual + RESIDUAL_FLOOR).log(),
            "decay": self._decay(design, sample, trials),
            "coverage": self._expected(straying / straying.numel(), sample),
            "reconstruction": design.penalty,
        }
        if self.region is not None:
            terms["region"] = self.region.loss(design.loop, rng)
        total = sample.z.new_zeros(())
        for name, term in terms.items():
            factor = policy.hold.loss_weights.get(name, 1) * policy.trigger.loss_weights.get(name, 1)
            total = total + factor * (weights[name] if name in weights else getattr(objective, name)) * term
        extra = extra_terms(objective, design, task, self.trials.pick(chosen).scenario)
        return Terms(total + sum(extra.values()), terms | extra, torch.cat([sample.closeness[None], recent]))

    def _expected(self, values: Tensor, sample: Sample) -> Tensor:
        """The sum over the runs, with the gradient of its expectation. The repeats of a start judge each other."""
        groups = values.detach().unflatten(-1, (-1, self.gradient.repeats))
        advantage = (groups - groups.mean(-1, keepdim=True)).flatten(-2)
        surrogate = (advantage * sample.log_probability).sum() * groups.shape[-1] / max(groups.shape[-1] - 1, 1)
        return values.sum() + (surrogate - surrogate.detach())

    def _decay(self, design: Design, sample: Sample, trials: Trials) -> Tensor:
        """By how much V falls short of the certificate's promise on the ensemble, summed over a run."""
        policy, counted = design.loop.policy, self.task.moving(sample.run) & trials.references["peak"].weight
        V = quadratic(sample.z, policy.S) + torch.finfo(sample.z.dtype).tiny ** 0.5
        return ((V[1:] / (policy.alpha * V[:-1] + policy.deadband**2)).log().relu() * counted).sum(0).mean()


def _tamed(values: Tensor, reference: Tensor) -> Tensor:
    edge = OUTLIER * (reference + 0.1 * reference.median()) + 1e-30
    return values.minimum(edge) + edge * (values.maximum(edge) / edge).log()


class Rollouts(NamedTuple):
    """The short runs of one gradient step, in the user's units, less the operating point or the target."""

    states: Tensor  # (steps, runs, n)
    inputs: Tensor  # (steps, runs, m)
    sent: Tensor  # (steps - 1, runs): 0 or 1, with a gradient. The first step always sends, and is left out


class DesignView(NamedTuple):
    """What a function of `Objective.extra` gets. Everything carries gradients."""

    A: Tensor
    B: Tensor
    gain: Tensor
    gamma_star: Tensor
    lift: Map  # (N, d) -> (N, p), of what the dictionary sees: the state, its window or its estimate
    rollout: Rollouts


def extra_terms(objective: Objective, design: Design, task: Task, scenario: Scenario) -> dict[str, Tensor]:
    """They get runs of their own, which are short and differentiated through."""
    if not objective.extra:
        return {}
    run = rollout(task.plant, design.loop, scenario._replace(steps=min(scenario.steps, STRETCH)))
    rollouts = Rollouts._make(part.flatten(1, 3) for part in (run.errors[:-1], run.efforts, run["sent"][1:]))
    policy, terms = design.loop.policy, {}
    view = DesignView(policy.A, policy.B, policy.K, design.gamma_star, design.loop.lift, rollouts)
    for name, function in objective.extra.items():
        term = function(view)
        if not torch.is_tensor(term) or term.numel() != 1:
            got = f"shape {tuple(term.shape)}" if torch.is_tensor(term) else repr(term)
            raise ArgumentError(f"The extra term {name!r} must be a tensor with one number; got {got}. Try .mean().")
        terms[name] = term.reshape(()).to(policy.K)
    return terms
