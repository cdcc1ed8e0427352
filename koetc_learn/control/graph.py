"""One step of the loop as a torch module without side effects, which an exporter can trace."""

import torch
from torch import Tensor, nn

from koetc_learn.control.loop import Loop
from koetc_learn.control.policy import Memory


class StepGraph(nn.Module):
    """The memory is `[held (p), bank, silence, last window (d), last input (m)]`."""

    def __init__(self, loop: Loop) -> None:
        super().__init__()
        self.frame, self.lift = loop.frame, loop.lift.evaluator()
        # As tensors, because the exporter would round Python's floats to single precision.
        self.policy = loop.policy.converted(lambda value: torch.tensor(value, dtype=torch.float64))
        self.state, self.input = map(torch.tensor, (loop.frame.state, loop.frame.input))
        self.limits = None if loop.input_limits is None else torch.tensor(loop.input_limits)
        self.sizes = [len(loop.policy.A), 1, 1, self.frame.size, self.frame.m]

    def forward(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        held, bank, silence, window, last_input = memory[None].split(self.sizes, 1)
        deviation = (x - self.state)[None]
        window = torch.where(
            silence == 0, self.frame.at_rest(deviation), self.frame.shift(window, last_input, deviation)
        )
        sent, u, (held, bank, silence), _, _ = self.policy.step(self.lift(window), Memory(held, bank[0], silence[0]))
        applied = u[0] + self.input
        if self.limits is not None:
            applied = torch.minimum(torch.maximum(applied, self.limits[0]), self.limits[1])
        return applied, sent[0], torch.cat([held[0], bank, silence, window[0], u[0]])

    def example(self) -> dict[str, Tensor]:
        """The arguments of `forward` by name."""
        return {"x": self.state.clone(), "memory": self.state.new_zeros(sum(self.sizes))}
