"""The step with all that comes before it on a real plant, as one graph without branches. C branches instead."""

from typing import Any

import torch
from torch import Tensor, nn

from koetc_learn.control.graph import StepGraph
from koetc_learn.control.loop import Loop


class PlantGraph(nn.Module):
    """With `skip_spikes` the memory ends with the last surprise, whether that reading was skipped, and their count."""

    def __init__(self, loop: Loop, on_a_plant: bool, skip_spikes: bool) -> None:
        super().__init__()
        self.step, self.on_a_plant = StepGraph(loop, remembers=True), on_a_plant
        self.sizes = [sum(self.step.sizes), *[loop.coords.n + 1, 1] * skip_spikes]

    def forward(
        self, x: Tensor, memory: Tensor, setpoint: Any = None, present: Any = None, applied: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        memory, *spikes = memory.split(self.sizes)
        memory = memory if applied is None else self.step.amend(applied, memory)["next_memory"]
        started, guess, idle = self.step.expect(memory).values()
        present = torch.ones_like(started) if present is None else present
        if spikes:
            wild, last = self.step.screen(x, guess, started, spikes[0]).values()
            spikes = [torch.where(present, last, spikes[0]), spikes[1] + (present & wild).to(x.dtype)]
            present = present & ~wild
        found, runs = self.step.sense(torch.where(present, x, guess), memory, setpoint), present | started
        memory = torch.where(runs, found["next_memory"], memory)
        return torch.where(runs, found["u"], idle), runs & found["sent"], torch.cat([memory, *spikes])

    def example(self) -> dict[str, Tensor]:
        arguments = self.step.example() | {"memory": self.step.state.new_zeros(sum(self.sizes))}
        return arguments | (
            {"present": torch.tensor(True), "applied": self.step.input.clone()} if self.on_a_plant else {}
        )
