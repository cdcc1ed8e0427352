"""The training loss without an observer: the figures of whole runs, with likelihood-ratio gradients."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.control.holds.base import Hold
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.training.environment import Environment, Outcome
from koetc_learn.training.extra_terms import Rollouts, extra_terms
from koetc_learn.training.learner import Design
from koetc_learn.training.likelihood import likelihood
from koetc_learn.training.objective import Objective
from koetc_learn.training.region_term import RegionTerm
from koetc_learn.training.rollout import Exploration, Rollout
from koetc_learn.training.weights import CEILING_MEMORY, COST_SHARE, RESIDUAL_FLOOR, above_ceiling

STARTS, REPEATS = 32, 4  # per member and step. The runs from one start are compared with each other
# Exploration falls from the first figure to the second. The temperature is a share of the usual
# |log(error / threshold)|, and the dither a share of the baseline's input at the same distance.
TEMPERATURE, DITHER = (0.25, 0.08), (0.25, 0.1)
USUAL_CLOSENESS = (0.003, 2.0)  # its bounds
BLUR = 0.25  # of the settling band, on a log scale, so that getting nearer to it counts before a step is gained
SETTLING_SHARE = 0.2  # of the weight of the messages that settling has below its ceiling
CEILING_WEIGHT = 4.0  # and what it gains above it; likewise the error at rest
# Where the hold runs the model: the share of the dither, which a lifted model predicts less well than the loop's own
# inputs, and the weight of a smooth count of the messages.
GENTLER, NEARNESS = 0.5, 0.6
OUTLIER = 2.0  # beyond this multiple of the baseline's, a run's figure counts by its log: one runaway is not the batch
RUNAWAY = 2.0  # times the edge of the data. Beyond it the surrogate is of no use
DONE = 0.4  # of the band: what a run does once it stays inside this has no effect on its figures
# The region must not cost the saving: beyond this share of the baseline's messages it yields so much of its weight.
# One batch's count is noisy, so the transition is so many times wider than that of the other ceilings.
MOST_MESSAGES, YIELDING, BATCH_SPREAD = 0.95, 0.9, 2.0
EXTRA_STEPS = 24  # of the differentiable rollout that the user's own terms get


class Loss:
    """Each term's value is a log ratio to the baseline, and its gradient comes from the runs that did better."""

    def __init__(
        self,
        environment: Environment,
        linear: Controller,
        starts: Array,
        objective: Objective,
        hold: Hold,
        region: RegionTerm | None = None,
    ) -> None:
        self.environment, self.objective, self._region = environment, objective, region
        start, steps = environment.tensor(starts), environment.horizon
        noise = environment.draw_noise(steps, len(starts), np.random.default_rng(0))
        with torch.no_grad():
            self._dither = _usual_dither(environment, environment.run(*environment.parts(linear), start, steps, noise))
            self._dither *= GENTLER if hold.anchored else 1
            # The dither has a price, which the baseline must pay too, or the ceilings would bind early.
            exploration = self._exploration(start.new_zeros(()), 0.5, len(start), np.random.default_rng(1))
            rollout = environment.run(*environment.parts(linear), start, steps, noise, exploration)
        baseline = environment.outcome(rollout, BLUR)
        kept = (baseline.reach <= max(RUNAWAY, float(baseline.reach.median()))).to(start.dtype)
        baseline = baseline._replace(reach=baseline.reach.clamp_min(1), resting=environment.allowed_rest(baseline))
        self._starts, self._kept = start.unflatten(0, (MEMBERS, -1)), kept.view(MEMBERS, -1)
        self._baseline = torch.stack(baseline).unflatten(1, (MEMBERS, -1))
        # From step to step: the usual |log(error / threshold)|, and running means of settling and the error at rest.
        self.first_carried = start.new_zeros(3)

    def terms(
        self, design: Design, carried: Tensor, rng: np.random.Generator, progress: float = 0.0
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The unweighted terms, and what to carry to the next step. `progress` runs from 0 to 1."""
        environment, policy, steps = self.environment, design.policy, self.environment.horizon
        chosen = torch.as_tensor(
            rng.integers(self._starts.shape[1], size=STARTS).repeat(REPEATS), device=carried.device
        )
        start, kept = self._starts[:, chosen].flatten(0, 1), self._kept[:, chosen].flatten()
        noise = environment.draw_noise(steps, MEMBERS * STARTS, rng)
        noise = None if noise is None else noise.repeat_interleave(REPEATS, 1)
        exploration = self._exploration(carried[0], progress, len(start), rng)
        with torch.inference_mode():  # the cheapest, but autograd takes only copies of its tensors
            rollout = environment.run(design.lift, policy, start, steps, noise, exploration)
        rollout = Rollout._make(part.clone() for part in rollout)
        moving = self._moving(rollout)
        z = self._lifted(design, rollout, moving)
        log_probability, closeness = likelihood(policy, z[:-1], rollout, exploration)
        score = torch.where(moving | environment.rests, log_probability, 0)

        ours, baseline = environment.outcome(rollout, BLUR), Outcome._make(self._baseline[:, :, chosen].flatten(1))

        def log_ratio(name: str, still_to_come: Tensor | float = 1.0) -> Tensor:
            reference = getattr(baseline, name)
            values = kept * _tamed(getattr(ours, name), reference + 0.1 * reference.median())
            total = values.sum() + 1e-30
            return _estimate((total / (kept * reference).sum()).log(), values * still_to_come / total, score)

        stage = environment.stage_costs(rollout)
        straying = kept * (_tamed(ours.reach, baseline.reach) / baseline.reach - 1).relu() / len(kept)
        settling = log_ratio("settling")
        resting = log_ratio("resting") if environment.rests else 0 * settling
        recent = torch.lerp(torch.stack([settling, resting]).detach().nan_to_num(0, 0, 0), carried[1:], CEILING_MEMORY)
        held_back = CEILING_WEIGHT * above_ceiling(
            recent - recent.new_tensor([self.objective.settling_ceiling, 1]).log()
        )
        terms = {
            "gamma": -policy.gamma.log(),
            # An action answers only for the cost that comes after it.
            "cost": _steepened(log_ratio("cost", 1 - (stage.cumsum(0) - stage) / (ours.cost + 1e-30)), COST_SHARE),
            "transmissions": log_ratio("messages"),
            "settling": _steepened(settling, SETTLING_SHARE + held_back[0]),
            "residual": (design.residual + RESIDUAL_FLOOR).log(),
            "decay": self._decay(design, z, moving * kept),
            "coverage": _estimate(straying.sum(), straying, score),
        }
        if policy.hold.anchored:
            # Only the model's error causes its messages, also in the steps where that is still far from the threshold.
            smooth = (softplus(closeness) * moving).sum(0).mean().add(1e-3).log()
            terms["transmissions"] = terms["transmissions"] + NEARNESS * (smooth - smooth.detach())
        if environment.rests:
            terms["resting"] = _steepened(resting, held_back[1])
        if self._region is not None:
            too_many = above_ceiling((terms["transmissions"].detach() - math.log(MOST_MESSAGES)) / BATCH_SPREAD)
            terms["region"] = _steepened(self._region.loss(design.lift, policy, rng), 1 - YIELDING * too_many)
        if self.objective.extra:
            terms |= self._extra(design, start[::REPEATS], rng)
        # A decision that no weight can change, such as a period's, is not worth exploring.
        usual = torch.where(moving & (closeness != 0), closeness.detach().abs(), math.nan).nanmedian()
        usual = usual.nan_to_num(1).clamp(*USUAL_CLOSENESS) * closeness.requires_grad
        return terms, torch.cat([usual[None], recent])

    def _exploration(
        self, usual_closeness: Tensor, progress: float, runs: int, rng: np.random.Generator
    ) -> Exploration:
        environment, shape = self.environment, (self.environment.horizon, runs)
        temperature, dither = (first * (last / first) ** progress for first, last in (TEMPERATURE, DITHER))
        return Exploration(
            temperature * usual_closeness, environment.tensor(rng.logistic(size=shape)), dither * self._dither,
            environment.tensor(rng.normal(size=(*shape, environment.coords.m))), environment.scale,
        )  # fmt: skip

    def _moving(self, rollout: Rollout) -> Tensor:
        """(steps, runs): whether the run is still on its way."""
        excess = self.environment.excess(rollout)[:-1]
        return excess > (0 if self.environment.rests else math.log(DONE))

    def _lifted(self, design: Design, rollout: Rollout, moving: Tensor) -> Tensor:
        """With gradients. The steps after a run is done are about half, and are left at zero."""
        if self.environment.rests or not moving.is_cpu:  # a GPU would have to wait for their count
            return design.lift(rollout.measured.flatten(0, 1)).unflatten(0, (len(rollout.measured), -1))
        needed = torch.cat([torch.ones_like(moving[:1]), moving])
        z = design.lift(rollout.measured[needed])
        return z.new_zeros(*needed.shape, z.shape[1]).index_put((needed,), z)

    def _decay(self, design: Design, z: Tensor, counted: Tensor) -> Tensor:
        """By how much V falls short of the certificate's promise on the surrogate, summed over a run."""
        assert design.lyapunov is not None
        V = ((z @ design.lyapunov) * z).sum(-1) + torch.finfo(z.dtype).tiny ** 0.5
        promised = design.policy.alpha * V[:-1] + design.policy.deadband**2
        return ((V[1:] / promised).log().relu() * counted).sum(0).mean()

    def _extra(self, design: Design, start: Tensor, rng: np.random.Generator) -> dict[str, Tensor]:
        environment, steps = self.environment, min(self.environment.horizon, EXTRA_STEPS)
        noise = environment.draw_noise(steps, len(start), rng)
        rollout = environment.run(design.lift, design.policy, start, steps, noise)
        states = rollout.windows[:-1, :, : environment.coords.n]
        return extra_terms(self.objective, design, Rollouts(states, rollout.inputs, rollout.sent))


def _usual_dither(environment: Environment, baseline: Rollout) -> Tensor:
    """Each input for a window of size one, and more for long intervals, over which the plant averages a dither."""
    early, steps = slice(len(baseline.inputs) // 2), len(baseline.inputs)
    gain = baseline.inputs[early].abs() / (baseline.windows[early] / environment.scale).norm(dim=-1, keepdim=True)
    return gain.nan_to_num(0, 0, 0).mean((0, 1)) * (steps / (1 + baseline.sent.sum(0).median())).sqrt()


def _estimate(value: Tensor, shares: Tensor, log_probability: Tensor) -> Tensor:
    """`value`, with the gradient of the expected sum of `shares` (runs,) or (steps, runs)."""
    groups = shares.unflatten(-1, (-1, REPEATS))
    advantage = (groups - groups.mean(-1, keepdim=True)).flatten(-2) * REPEATS / (REPEATS - 1)
    surrogate = (advantage * log_probability).sum()
    return value + (surrogate - surrogate.detach())


def _tamed(values: Tensor, reference: Tensor) -> Tensor:
    edge = OUTLIER * reference + 1e-30
    return torch.where(values < edge, values, edge * (1 + (values / edge).log()))


def _steepened(term: Tensor, factor: Tensor | float) -> Tensor:
    """The same value, with its gradient times `factor`."""
    return torch.lerp(term.detach(), term, factor)
