"""One step of the loop as an ONNX graph."""

import warnings

import torch
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.devices import cpu_default
from koetc_learn._support.files import PathLike, write_bytes
from koetc_learn._support.warning import errors_only
from koetc_learn.errors import ArgumentError


def write(path: PathLike, step: nn.Module, example: dict[str, Tensor], parts: str) -> None:
    for module in ("onnx", "onnxscript"):
        checks.optional_module(module, "onnx")
    try:
        with cpu_default(), torch.no_grad(), errors_only("torch.onnx"), warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                step.eval(), kwargs=example, input_names=list(example),
                output_names=["u", "sent", "next_memory"],
                # The optimiser treats constants that are close to 0 or 1 as exactly that.
                dynamo=True, verbose=False, optimize=False,
            )  # fmt: skip
    except torch.onnx.errors.OnnxExporterError as error:
        raise ArgumentError(
            f"The loop of {parts} cannot be exported: write your own parts with "
            f"plain torch operations and no branches on values. The exporter said: {str(error.__cause__)[:300]}"
        ) from error
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with this computer's paths
    write_bytes(path, model.SerializeToString())
