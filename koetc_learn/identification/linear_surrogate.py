"""A stand-in for a plant that shows only outputs: an ensemble of linear models, with the log's noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support.checks import Array
from koetc_learn.identification.ensemble import Filtering
from koetc_learn.identification.maps import Maps
from koetc_learn.identification.state_space import InnovationsModel, shifted_in, with_past_inputs

PARTS = ("start", "transition", "output", "noise")


class LinearSurrogate(nn.Module):
    """The `Ensemble` with `x+ = [s, u, v] @ transition` and `y = s @ output + v`, in the user's units."""

    start: Tensor  # (members, n, size): the state of a plant that rests at given outputs
    transition: Tensor  # (members, size + m + n, order): the rest of s are past inputs
    output: Tensor  # (members, size, n)
    noise: Tensor  # (members, n, n): v is unit white noise times this

    def __init__(self, start: Tensor, transition: Tensor, output: Tensor, noise: Tensor) -> None:
        super().__init__()
        for name, value in zip(PARTS, (start, transition, output, noise), strict=True):
            self.register_buffer(name, value.contiguous())

    @classmethod
    def of(cls, models: Sequence[InnovationsModel], outputs: Array, inputs: Array) -> "LinearSurrogate":
        """`outputs` and `inputs` are the models' units. Smaller models are padded with states that stay zero."""
        order, length = max(model.order for model in models), max(max(model.dead_times) for model in models)
        members = []
        for model in models:
            rows, lines = (0, order - model.order), (0, length * len(inputs))
            start, B, L, C = (
                np.pad(part, (rows, (0, 0))) for part in (model.nearest_rest(), model.B, model.L, model.C.T)
            )
            A, B = with_past_inputs(np.pad(model.A, rows), B / inputs, model.dead_times, length)
            start, C = (np.pad(part, (lines, (0, 0))) for part in (start / outputs, C * outputs))
            transition = np.hstack([A[:order], B[:order], L / outputs])
            members.append((start.T, transition.T, C, np.linalg.cholesky(model.covariance).T * outputs))
        return cls(*(torch.from_numpy(np.stack(part)) for part in zip(*members, strict=True)))

    def models(self, outputs: Any = 1.0, inputs: Any = 1.0) -> list[InnovationsModel]:
        """The members again, for these units and without their padding."""
        size, (order, n), found = self.output.shape[1], (self.transition.shape[2], self.noise.shape[2]), []
        m = self.transition.shape[1] - size - n
        for step, output, noise in zip(
            *(part.numpy() for part in (self.transition, self.output, self.noise)), strict=True
        ):
            own = np.flatnonzero(output[:order].any(1) | step.any(0))
            delayed = np.vstack([step[size : size + m], step[order:size]])[:, own].reshape(-1, m, len(own))
            dead_times = np.abs(delayed).sum(2).argmax(0)
            B, root = delayed[dead_times, np.arange(m)].T * inputs, noise / outputs
            A, C, L = step[own][:, own].T, (output[own] / outputs).T, step[-n:, own].T * outputs
            found.append(InnovationsModel(A, B, C, L, root.T @ root, tuple(dead_times.tolist())))
        return found

    def maps(self) -> list[Maps]:
        """Of each member, if it has any."""
        return []

    def first(self, window: Tensor) -> Tensor:
        return window @ self.start

    def outputs(self, state: Tensor) -> Tensor:
        return torch.bmm(state, self.output)

    def coloured(self, white: Tensor) -> Tensor:
        return white @ self.noise

    def advance(self, state: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        return shifted_in(torch.bmm(torch.cat([state, u, noise], -1), self.transition), u, state)

    def innovation(self, state: Tensor, y: Tensor) -> Tensor:
        return y - self.outputs(state)

    def pushed(self, state: Tensor, push: Tensor) -> Tensor:
        return state + self.first(push)

    def nominal(self) -> "LinearSurrogate":
        """The first member alone."""
        return type(self)(**{name: part[:1] for name, part in self.state_dict().items()})

    def ensemble(self) -> Filtering:
        """For its present device and precision."""
        return self
