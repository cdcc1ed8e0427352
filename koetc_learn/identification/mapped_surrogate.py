"""A stand-in for a nonlinear plant that shows only outputs: an ensemble of linear cores, each between its own maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn.identification.ensemble import Filtering
from koetc_learn.identification.linear_surrogate import PARTS, LinearSurrogate
from koetc_learn.identification.maps import Maps
from koetc_learn.identification.state_space import InnovationsModel, shifted_in


def readings(model: InnovationsModel, maps: Maps, outputs: Array) -> Array:
    """(order, k): from the model's state to what coupled maps read. `outputs` are the model's units."""
    return np.vstack([outputs[:, None] * rows for rows in [model.C, model.rates()][: 1 + maps.reads_rates]]).T


class MappedSurrogate(LinearSurrogate):
    """The past inputs in its state are levels. The coupling acts when they arrive."""

    reading: Tensor  # (members, size, k)
    arriving: Tensor  # (members, size + m, m): picks the level that acts now from `[s, level]`

    def __init__(self, **parts: Tensor) -> None:
        super().__init__(*(parts.pop(name) for name in PARTS))
        for name, value in parts.items():
            self.register_buffer(name, value.contiguous())

    @classmethod
    def around(
        cls, models: Sequence[InnovationsModel], outputs: Array, inputs: Array, members: Sequence[Maps]
    ) -> "MappedSurrogate":
        core, m, parts = LinearSurrogate.of(models, outputs, inputs), len(inputs), Maps.stacked(members).tables()
        if members[0].coupled:
            size, order = core.output.shape[1], core.transition.shape[2]
            parts["reading"] = np.stack(
                [np.pad(readings(one, members[0], outputs), ((0, size - one.order), (0, 0))) for one in models]
            )
            places = [
                [order + (d - 1) * m + j if d else size + j for j, d in enumerate(one.dead_times)] for one in models
            ]
            parts["arriving"] = np.eye(size + m)[places].mT
        return cls(**core.state_dict(), **{name: torch.tensor(part) for name, part in parts.items()})

    def maps(self) -> list[Maps]:
        tables = self._tables()
        return [Maps(**{name: part[k].numpy() for name, part in tables.items()}) for k in range(len(self.start))]

    def _tables(self) -> dict[str, Tensor]:
        return {name: part for name, part in self.state_dict().items() if name not in (*PARTS, "reading", "arriving")}

    def ensemble(self) -> Filtering:
        maps = Maps(**self._tables())
        entry = self.arriving.mT @ self.transition[:, : self.arriving.shape[1]] if maps.coupled else None
        return _Between(self, maps, entry)


@dataclass(frozen=True, eq=False)
class _Between:
    core: MappedSurrogate
    maps: Maps
    entry: Tensor | None  # (members, m, order): B

    def first(self, window: Tensor) -> Tensor:
        return self.core.first(self.maps.lifted(window))

    def outputs(self, state: Tensor) -> Tensor:
        return self.maps.measured(self.core.outputs(state))

    def coloured(self, white: Tensor) -> Tensor:
        return self.core.coloured(white)

    def advance(self, state: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        core, level = self.core, self.maps.level(u)
        if self.entry is None:
            return core.advance(state, level, noise)
        known, (gain, shift) = torch.cat([state, level, noise], -1), self.maps.terms(torch.bmm(state, core.reading))
        added = torch.addcmul(shift, gain, torch.bmm(known[..., : core.arriving.shape[1]], core.arriving))
        return shifted_in(torch.baddbmm(torch.bmm(known, core.transition), added, self.entry), level, state)

    def innovation(self, state: Tensor, y: Tensor) -> Tensor:
        return self.core.innovation(state, self.maps.lifted(y))

    def pushed(self, state: Tensor, push: Tensor) -> Tensor:
        return self.core.pushed(state, self.maps.lifted(self.outputs(state) + push) - self.core.outputs(state))
