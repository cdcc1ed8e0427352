"""The training loss with an observer, on short differentiable stretches of life in operation."""

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.control.controller import Controller
from koetc_learn.identification.surrogate import MEMBERS
from koetc_learn.training.environment import linear_cost_to_go
from koetc_learn.training.extra_terms import Rollouts, extra_terms
from koetc_learn.training.learner import Design
from koetc_learn.training.objective import Objective
from koetc_learn.training.operation import Operation, Situation, Trace
from koetc_learn.training.operation_validation import COST_EXPONENT
from koetc_learn.training.weights import RESIDUAL_FLOOR

STRETCH = 30  # steps: a few intervals between messages
RUNAWAY = 5.0  # spreads of an output
LARGEST_GAIN = 0.5  # of the cost that one batch is believed to save, which keeps the log finite
ONE_SIDED = 0.5  # of the weight of the messages, where the gradient does not see what skipping one costs
MOMENTS = 16  # in each run, from which a stretch may begin
RUNS, BATCH = 24, 48  # for each member: whole runs, and stretches in one gradient step


class OperationLoss:
    """Stretches begin at moments spread over the baseline's runs, so they weigh transients and rest as life does."""

    def __init__(
        self, operation: Operation, linear: Controller, Q: Array, objective: Objective, rng: np.random.Generator
    ) -> None:
        self.operation, self.objective = operation, objective
        self._terminal = [operation.tensor(linear_cost_to_go(linear, Q, R)) for R in (0 * linear.R, linear.R)]
        self.steps = min(STRETCH, operation.steps // 2)
        situation, moments = operation.draw(RUNS, rng), []
        with torch.no_grad():
            for noise in situation.noise.chunk(MOMENTS, 2):
                moments.append(situation._replace(noise=operation.noise(RUNS, self.steps, rng)))
                trace = operation.baseline(situation._replace(noise=noise))
                # Where the baseline itself runs away, the gradients would explode.
                kept = (trace.error[-1, :, 0] / operation.spread).abs().amax(-1, keepdim=True) < RUNAWAY
                plant, past = (torch.where(kept, part[:, 0], 0) for part in (trace.plant, trace.past))
                situation = situation._replace(plant=plant, past=past)
            self._moments = Situation._make(torch.cat(parts, 1) for parts in zip(*moments, strict=True))
            self._paid, self._cost = self._costs(operation.baseline(self._moments))
        self.first_carried = self._cost.new_zeros(0)  # nothing is carried from step to step

    def terms(
        self, design: Design, carried: Tensor, rng: np.random.Generator, progress: float = 0.0
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The unweighted terms."""
        chosen = torch.as_tensor(rng.integers(self._cost.shape[-1], size=(MEMBERS, BATCH)), device=carried.device)
        trace = self.operation.run(design.lift, design.policy, self._moments.pick(chosen))
        # Each stretch differs from the baseline's by what it pays and what it leaves to pay. Over all moments, these
        # differences add up to that of whole runs. Error and cost have one ceiling, so the larger ratio counts.
        paid, cost = (part.gather(2, chosen.expand(2, -1, -1)).sum((1, 2)) for part in (self._paid, self._cost))
        excess = ((self._costs(trace)[1].sum((1, 2)) - cost) / paid).clamp_min(-LARGEST_GAIN).log1p()
        share = 1 if design.policy.hold.switch_gradient else ONE_SIDED
        terms = {
            "gamma": -design.policy.gamma.log(),
            "cost": torch.maximum(excess[0], COST_EXPONENT * excess[1]),
            "transmissions": share * (trace.sent[1:].mean() + 1 / self.steps).log(),
            "residual": (design.residual + RESIDUAL_FLOOR).log(),
        }
        runs = (part.flatten(1, 3) for part in (trace.error, trace.effort, trace.sent[1:]))
        return terms | extra_terms(self.objective, design, Rollouts(*runs)), carried

    def _costs(self, trace: Trace) -> tuple[Tensor, Tensor]:
        """What each stretch pays, and that with what is left to pay. Each is (error or cost, members, stretches)."""
        error, effort = (part.sum(0) for part in self.operation.stage_costs(trace))
        paid = torch.stack([error, error + effort])
        left = torch.stack([((trace.estimate @ terminal) * trace.estimate).sum(-1) for terminal in self._terminal])
        return paid[:, :, 0], (paid + left)[:, :, 0]
