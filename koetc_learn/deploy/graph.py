"""One step of the loop in torch and without side effects, for an exporter to trace, and its export to ONNX."""

import math
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.aliases import PathLike
from koetc_learn._support.arrays import clipped, squared
from koetc_learn._support.devices import cpu_default
from koetc_learn.data.coordinates import within_half_a_turn
from koetc_learn.errors import ArgumentError, errors_only
from koetc_learn.io.files import write_bytes
from koetc_learn.loop.closed_loop import Loop, compacted, expanded, sensor_step
from koetc_learn.loop.policy import Memory
from koetc_learn.loop.readings import Readings


class StepGraph(nn.Module):
    """The memory is `[what is held, the trigger's state, silence, the estimator's memory]`.

    With `remembers`, what `amend` needs follows. `dtype` is that in which the constants will be stored.
    """

    def __init__(self, loop: Loop, remembers: bool = False, dtype: Any = np.float64) -> None:
        super().__init__()
        self.lift, tracked = loop.lift.evaluator(), list(loop.estimator.tracked)
        # As tensors, because the exporter would round Python's floats to single precision.
        self.readings = Readings.of(loop, self.lift, lambda value: torch.tensor(value, dtype=torch.float64))
        self.policy, self.estimator = self.readings.policy, self.readings.estimator
        # In two parts, since a large operating point's rounding may exceed the changes around it.
        state = loop.coords.state.astype(dtype).astype(float)
        self.state, self.state_rest = torch.tensor(state), torch.tensor(loop.coords.state - state)
        self._has_rest = bool((loop.coords.state != state).any())
        self.input, self.home = torch.tensor(loop.coords.input), torch.tensor(state[tracked])
        self.tracked, self.turns = tracked, self.readings.turns
        self.limits = None if loop.input_limits is None else torch.tensor(loop.input_limits)
        first = loop.policy.first_memory(np.float64(0))
        # A trigger without a state keeps one unused place, so that the built-in ones share a layout.
        self.sizes = [len(first.held), max(len(first.state), 1), 1, loop.estimator.size]
        self.sizes += [self.readings.acted_size] * remembers
        self.loop = replace(loop, policy=self.policy)
        self.window_size = len(loop.lift.scaling)

    def forward(self, x: Tensor, memory: Tensor, setpoint: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        found = self.sense(x, memory, setpoint)
        return found["u"], found["sent"], found["next_memory"]

    def sense(
        self,
        x: Tensor,
        memory: Tensor,
        setpoint: Tensor | None = None,
        due: Any = None,
        heard: Any = None,
        detector: Any = None,
    ) -> dict[str, Tensor]:
        """The whole step, with what it passes through. The last three are for acknowledgements; see `Policy.step`."""
        held, state, silence, past, *acted = memory[None].split(self.sizes, 1)
        y = self._deviation(x)
        wanted = None if setpoint is None else self._deviation(setpoint, self.tracked)
        past, y = self.readings.unwrapped(torch.where(silence == 0, self.estimator.first(y), past), y, wanted)
        before = Memory(held, state, silence[0], due, None if detector is None else detector[None])
        step = sensor_step(self.estimator, self.lift, self.policy, past, before, y, wanted, heard=heard)
        sent, u, after, error, threshold, _ = step.decision
        applied, acted = self._limited(u + self.input), [self.readings.remembered(one, step)[0] for one in acted]
        asked = (
            applied
            if heard is None and not self.policy.rate_width
            else self._limited(self.policy.command(self.policy.level(step.signal)) + self.input)
        )
        return ({} if detector is None else {"next_detector": after.detector[0]}) | {
            "deviation": y,
            "lifted": step.signal,
            "u": applied[0],
            "sent": sent[0],
            "next_memory": torch.cat([after.held[0], after.state[0], after.silence, step.past[0], *acted]),
            "valid": (squared(step.signal) < math.inf) & ~(error - threshold).isnan(),
            "numbers": compacted(self.loop, step, asked),
            "error": error,
            "threshold": torch.as_tensor(threshold, dtype=torch.float64),
        }

    def amend(self, applied: Tensor, memory: Tensor) -> dict[str, Tensor]:
        """The memory, for the input that really acted since the last step."""
        held, state, silence, past, acted = memory[None].split(self.sizes, 1)
        u = (applied - self.input)[None]
        parts = self.readings.repositioned(held, acted, u), state, silence, self.readings.amended(past, acted, u), acted
        return {"valid": squared(applied) < math.inf, "next_memory": torch.cat(parts, 1)[0]}

    def expect(self, memory: Tensor) -> dict[str, Tensor]:
        """Whether there has been a reading yet, and then the next one. Without, the input that stays as it is."""
        held, _, silence, past, *_ = memory[None].split(self.sizes, 1)
        u = self.input + held[0, -self.policy.rate_width :] if self.policy.rate_width else self.input
        return {
            "started": silence[0, 0] > 0,
            "guess": self.readings.expected(past)[0] + self.state_rest + self.state,
            "u": u,
        }

    def screen(self, x: Tensor, guess: Tensor, started: Tensor, last: Tensor) -> dict[str, Tensor]:
        wild, last = self.readings.screened(self._deviation(x), self._deviation(guess), started, last[None])
        return {"wild": wild[0] & (squared(x) < math.inf), "next_last": last[0]}

    def receive(self, numbers: Tensor) -> dict[str, Tensor]:
        """What the actuator's side makes of a compact message."""
        if self.loop.sends_the_window:
            numbers = expanded(self.policy, self.lift, self.window_size, numbers[None])[0]
        return {"fresh": numbers, "valid": squared(numbers) < math.inf}

    def actuate(self, arrived: Tensor, fresh: Tensor, held: Tensor, last_input: Any = None) -> dict[str, Tensor]:
        """With rates, `last_input` is the one that acted, and the caller keeps u within them."""
        if self.policy.hold.constant_input:
            held = torch.where(arrived, fresh, held)
            return {"u": self._limited(held), "next_held": held}
        held = held if last_input is None else self.policy.with_last_input(held, last_input - self.input)
        u, held = self.policy.act(arrived[None], fresh[None], held[None])
        return {"u": self._limited(u + self.input), "next_held": held}

    def first_held(self) -> Tensor:
        """For `actuate`."""
        return self.input if self.policy.hold.constant_input else self.input.new_zeros(self.sizes[0])

    def constants(self) -> dict[str, Any]:
        """By the names that they bear in exported code."""
        policy = self.policy
        named = {"model_A": policy.A, "model_B": policy.B, "gain_K": policy.K, "lyapunov_S": policy.S}
        named |= {"operating_outputs": self.state, "operating_inputs": self.input, "operating_setpoint": self.home}
        named |= {"input_limits": self.limits, "limits": policy.limits, "holding_error": policy.holding_error}
        named |= {f"observer_{one.name}": getattr(self.estimator, one.name) for one in fields(self.estimator)}
        named |= {"maps_reading": policy.reading}
        return named | {"angle_turns": self.turns}

    def _deviation(self, x: Tensor, columns: Any = slice(None)) -> Tensor:
        y = (x - (self.state if isinstance(columns, slice) else self.home))[None]
        y = y - self.state_rest[columns] if self._has_rest else y
        return y if self.turns is None else within_half_a_turn(y, self.turns[columns])

    def _limited(self, u: Tensor) -> Tensor:
        return u if self.limits is None else clipped(u, *self.limits)

    def example(self) -> dict[str, Tensor]:
        """The arguments of `forward` by name."""
        arguments = {"x": self.state.clone(), "memory": self.state.new_zeros(sum(self.sizes))}
        return arguments | {"setpoint": self.home.clone()} if len(self.home) else arguments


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


def write_onnx(path: PathLike, step: nn.Module, example: dict[str, Tensor], parts: str) -> None:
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
