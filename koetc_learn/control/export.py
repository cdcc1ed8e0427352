"""One step of the loop as an ONNX graph."""

import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.devices import cpu_default
from koetc_learn._support.files import PathLike, write_bytes
from koetc_learn._support.warning import errors_only
from koetc_learn.control.policy import Memory
from koetc_learn.errors import ArgumentError

if TYPE_CHECKING:
    from koetc_learn.control.controller import Controller


class _Step(nn.Module):
    """The memory is `[held (p), bank, silence, last window (d), last input (m)]`."""

    def __init__(self, controller: "Controller") -> None:
        super().__init__()
        self.frame, self.lift = controller.frame, controller.lift_module.evaluator()
        # As tensors, because the exporter would round Python's floats to single precision.
        self.policy = controller.policy.converted(lambda value: torch.tensor(value, dtype=torch.float64))
        self.state, self.input = map(torch.tensor, controller.operating_point)
        self.limits = None if controller.input_limits is None else torch.tensor(controller.input_limits)
        self.sizes = [len(controller.A), 1, 1, self.frame.size, self.frame.m]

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


def export_onnx(controller: "Controller", path: PathLike) -> None:
    for module in ("onnx", "onnxscript"):
        checks.optional_module(module, "onnx")
    try:
        with cpu_default(), torch.no_grad(), errors_only("torch.onnx"), warnings.catch_warnings(action="ignore"):
            step = _Step(controller).eval()
            example = (step.state.clone(), step.state.new_zeros(sum(step.sizes)))
            program = torch.onnx.export(
                step, example, input_names=["x", "memory"], output_names=["u", "sent", "next_memory"],
                # The optimiser treats constants that are close to 0 or 1 as exactly that.
                dynamo=True, verbose=False, optimize=False,
            )  # fmt: skip
    except torch.onnx.errors.OnnxExporterError as error:
        raise ArgumentError(
            f"{type(controller.lift_module.dictionary).__name__} cannot be exported: write its features with "
            f"plain torch operations and no branches on values. The exporter said: {str(error.__cause__)[:300]}"
        ) from error
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with this computer's paths
    write_bytes(path, model.SerializeToString())
