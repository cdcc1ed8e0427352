"""One step of the loop as a torch module without side effects, which an exporter can trace."""

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn.control.loop import Loop, sensor_step
from koetc_learn.control.policy import Memory
from koetc_learn.data.angles import within_half_a_turn


class StepGraph(nn.Module):
    """The memory is `[what is held, the trigger's state, silence, the estimator's memory]`."""

    def __init__(self, loop: Loop) -> None:
        super().__init__()
        self.lift, tracked = loop.lift.evaluator(), list(loop.estimator.tracked)
        # As tensors, because the exporter would round Python's floats to single precision.
        self.policy = loop.policy.converted(lambda value: torch.tensor(value, dtype=torch.float64))
        self.estimator = loop.estimator.converted(torch.tensor)
        self.state, self.input, self.home = map(
            torch.tensor, (loop.coords.state, loop.coords.input, loop.coords.state[tracked])
        )
        self.tracked, self.turns = tracked, None if loop.coords.turns is None else torch.tensor(loop.coords.turns)
        self.limits = None if loop.input_limits is None else torch.tensor(loop.input_limits)
        first = loop.policy.first_memory(np.float64(0))
        # A trigger without a state keeps one unused place, so that the built-in ones share a layout.
        self.sizes = [len(first.held), max(len(first.state), 1), 1, loop.estimator.size]

    def forward(self, x: Tensor, memory: Tensor, setpoint: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        held, state, silence, past = memory[None].split(self.sizes, 1)
        y, wanted = (x - self.state)[None], None if setpoint is None else (setpoint - self.home)[None]
        if self.turns is not None:
            y = within_half_a_turn(y, self.turns)
            wanted = None if wanted is None else within_half_a_turn(wanted, self.turns[self.tracked])
        past = torch.where(silence == 0, self.estimator.first(y), past)
        before = Memory(held, state, silence[0])
        _, _, (sent, u, after, _, _), past = sensor_step(
            self.estimator, self.lift, self.policy, past, before, y, wanted
        )
        applied = u[0] + self.input
        if self.limits is not None:
            applied = torch.minimum(torch.maximum(applied, self.limits[0]), self.limits[1])
        return applied, sent[0], torch.cat([after.held[0], after.state[0], after.silence, past[0]])

    def example(self) -> dict[str, Tensor]:
        """The arguments of `forward` by name."""
        arguments = {"x": self.state.clone(), "memory": self.state.new_zeros(sum(self.sizes))}
        return arguments | {"setpoint": self.home.clone()} if len(self.home) else arguments
