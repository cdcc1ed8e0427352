"""One step of the loop in torch and without side effects, for an exporter to trace, and its export to ONNX."""

import math
import warnings
from dataclasses import fields
from itertools import accumulate, pairwise

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.aliases import Named, PathLike, Values
from koetc_learn._support.arrays import squared
from koetc_learn._support.devices import cpu_default, to_tensor
from koetc_learn.errors import ArgumentError, errors_only
from koetc_learn.io.files import write_bytes
from koetc_learn.loop.closed_loop import Sensor
from koetc_learn.loop.policy import Memory
from koetc_learn.loop.rig import RigLoop
from koetc_learn.models.feedforward import TABLES


class StepGraph(nn.Module):
    """The memory is `[what is held, the trigger's state, silence, the estimator's memory]`.

    The state of a feedforward follows, then with `remembers` what `amend` needs.
    With `skip_spikes` it ends with the last surprise, whether that reading was skipped, and their count.
    `dtype` is that in which constants will be stored.
    """

    def __init__(
        self, loop: RigLoop, remembers: bool = False, skip_spikes: bool = False, dtype: DTypeLike = np.float64
    ) -> None:
        super().__init__()
        self.loop = loop.converted(to_tensor)  # also its floats, which the exporter would round to single precision
        self.policy, self.lift, self.tracked = self.loop.policy, self.loop.lift, list(loop.estimator.tracked)
        # In two parts, since a large operating point's rounding may exceed the changes around it.
        state = loop.coords.state.astype(dtype).astype(float)
        self.state, self.state_rest, self.home = map(to_tensor, (state, loop.coords.state - state, state[self.tracked]))
        self.input, self._has_rest = to_tensor(loop.coords.input), bool((loop.coords.state != state).any())
        past, memory, acted, *_ = loop.first_sensor(np.zeros(loop.estimator.size))
        # A trigger without a state keeps one unused place, so that the built-in ones share a layout.
        self.sizes = [len(memory.held), max(len(memory.state), 1), 1, len(past)]
        self.sizes += [loop.feedforward.size] if loop.feedforward else []
        self.sizes += [len(acted)] * (remembers or skip_spikes) + [loop.coords.n + 1, 1] * skip_spikes

    def example(self) -> dict[str, Tensor]:
        """The first arguments of `forward` by name."""
        arguments = {"x": self.state.clone(), "memory": self.state.new_zeros(sum(self.sizes))}
        arguments |= {"setpoint": self.home.clone()} if len(self.home) else {}
        return arguments | ({"exogenous": self.loop.feedforward.operating.clone()} if self.loop.feedforward else {})

    def forward(
        self,
        x: Tensor,
        memory: Tensor,
        setpoint: Values = None,
        exogenous: Values = None,
        present: Values = None,
        applied: Values = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As one graph without branches. C branches instead, between the methods below."""
        memory = memory if applied is None else self.amend(applied, memory)["next_memory"]
        found = self.sense(x, memory, setpoint, exogenous, present=present)
        return found["u"], found["sent"], found["next_memory"]

    def sense(
        self,
        x: Tensor,
        memory: Tensor,
        setpoint: Values = None,
        exogenous: Values = None,
        due: Values = None,
        heard: Values = None,
        detector: Values = None,
        present: Values = None,
    ) -> dict[str, Tensor]:
        """The whole step, with what it passes through. `due`, `heard` and `detector` are for acknowledgements."""
        loop, sensor = self.loop, self.unpacked(memory[None])
        before = sensor.memory._replace(unheard=due, detector=None if detector is None else detector[None])
        wanted, present = (
            None if setpoint is None else self._deviation(setpoint, self.tracked),
            None if present is None else present[None],
        )
        step = loop.sense(
            sensor._replace(memory=before),
            self._deviation(x),
            wanted,
            present,
            heard,
            None,
            None if exogenous is None else exogenous[None],
        )
        (sent, u, _, error, threshold, _), after = step.decision, step.sensor
        applied, skipped = loop.applied(u), None if after.screening is None else after.screening[:, -1:]
        skipped = skipped if present is None or skipped is None else skipped * present
        return ({} if detector is None else {"next_detector": after.memory.detector[0]}) | {
            "deviation": step.read[1],
            "lifted": step.signal,
            "u": applied[0],
            "sent": sent[0],
            "next_memory": self._packed(after, memory[-1:] + (0 if skipped is None else skipped)),
            "valid": (squared(step.signal) < math.inf) & ~(error - threshold).isnan(),
            "numbers": loop.compacted(step, applied if heard is None and not self.policy.rate_width else None),
            "error": error,
            "threshold": torch.as_tensor(threshold, dtype=torch.float64),
        }

    def unpacked(self, memory: Values) -> Sensor:
        """From rows of the memory, as arrays or tensors."""
        held, state, silence, past, *on_a_rig = (memory[:, a:b] for a, b in pairwise(accumulate([0, *self.sizes])))
        reference = on_a_rig.pop(0) if self.loop.feedforward else None
        return Sensor(past, Memory(held, state, silence[:, 0]), *on_a_rig[:2])._replace(reference=reference)

    def _packed(self, sensor: Sensor, spikes: Tensor) -> Tensor:
        past, (held, state, silence, *_), acted, screening, reference = sensor
        parts = [held, state, silence[:, None], past, *([] if reference is None else [reference]), acted, screening]
        return torch.cat([*parts, spikes.view(1, 1)][: len(self.sizes)], 1)[0]

    def amend(self, applied: Tensor, memory: Tensor) -> dict[str, Tensor]:
        """The memory, for the input that really acted since the last step."""
        sensor = self.loop.overruled(self.unpacked(memory[None]), (applied - self.input)[None])
        return {"valid": squared(applied) < math.inf, "next_memory": self._packed(sensor, memory[-1:])}

    def expect(self, memory: Tensor) -> dict[str, Tensor]:
        """Whether there has been a reading yet, and then the next one. Without, the input that stays as it is."""
        _, (held, _, silence, *_), *_ = sensor = self.unpacked(memory[None])
        guess = self.loop.expected(sensor)[0] + self.state_rest + self.state
        return {"started": silence[0] > 0, "guess": guess, "u": self.input + self.loop.resting_input(held)[0]}

    def screen(self, x: Tensor, guess: Tensor, started: Tensor, last: Tensor) -> dict[str, Tensor]:
        wild, last = self.loop.screened(self._deviation(x), self._deviation(guess), started, last[None])
        return {"wild": wild[0], "next_last": last[0]}

    def receive(self, numbers: Tensor) -> dict[str, Tensor]:
        """What the actuator's side makes of a compact message."""
        return {"fresh": (fresh := self.loop.expanded(numbers[None])[0]), "valid": squared(fresh) < math.inf}

    def actuate(self, arrived: Tensor, fresh: Tensor, held: Tensor, last_input: Values = None) -> dict[str, Tensor]:
        """With rates, `last_input` is the one that acted, and the caller keeps u within them."""
        if self.policy.hold.constant_input:
            held = torch.where(arrived, fresh, held)
            return {"u": self.loop.limited(held), "next_held": held}
        held = held if last_input is None else self.policy.with_last_input(held, last_input - self.input)
        level, held = self.policy.act(arrived[None], fresh[None], held[None])
        return {"u": self.loop.applied(self.policy.command(level)), "next_held": held}

    def first_held(self) -> Tensor:
        """For `actuate`."""
        return self.input if self.policy.hold.constant_input else self.input.new_zeros(self.sizes[0])

    def constants(self) -> Named:
        """By the names that they bear in exported code."""
        policy = self.policy
        named = {"model_A": policy.A, "model_B": policy.B, "gain_K": policy.K, "lyapunov_S": policy.S}
        named |= {
            "operating_outputs": self.state,
            "operating_inputs": self.loop.coords.input,
            "operating_setpoint": self.home,
        }
        named |= {
            "input_limits": self.loop.input_limits,
            "limits": policy.limits,
            "holding_error": policy.holding_error,
        }
        named |= {f"observer_{one.name}": getattr(self.loop.estimator, one.name) for one in fields(self.loop.estimator)}
        named |= {f"feedforward_{name}": getattr(self.loop.feedforward, name, None) for name in TABLES}
        named |= {"maps_reading": policy.reading}
        return named | {"angle_turns": self.loop.coords.turns}

    def _deviation(self, x: Tensor, columns: Values = slice(None)) -> Tensor:
        y = (x - (self.state if isinstance(columns, slice) else self.home))[None]
        y = y - self.state_rest[columns] if self._has_rest else y
        return self.loop.coords.short(y, columns)


def export_onnx(loop: RigLoop, path: PathLike, on_a_plant: bool, skip_spikes: bool) -> None:
    for module in ("onnx", "onnxscript"):
        checks.optional_module(module, "onnx")
    try:
        with cpu_default(), torch.no_grad(), errors_only("torch.onnx"), warnings.catch_warnings(action="ignore"):
            step = StepGraph(loop, on_a_plant, skip_spikes)
            example = (
                step.example() | {"present": torch.tensor(True), "applied": step.input.clone()}
                if on_a_plant
                else step.example()
            )
            program = torch.onnx.export(
                step.eval(), kwargs=example, input_names=list(example),
                output_names=["u", "sent", "next_memory"],
                # The optimiser treats constants that are close to 0 or 1 as exactly that.
                dynamo=True, verbose=False, optimize=False,
            )  # fmt: skip
    except torch.onnx.errors.OnnxExporterError as error:
        raise ArgumentError(
            f"The loop of {loop.parts} cannot be exported: write your own parts with "
            f"plain torch operations and no branches on values. The exporter said: {str(error.__cause__)[:300]}"
        ) from error
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with this computer's paths
    write_bytes(path, model.SerializeToString())
