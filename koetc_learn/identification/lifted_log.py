"""A log as the maps see it: a bounded excerpt, its rates, and its lifted outputs and inputs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.identification.candidates import LEAST_SENSOR_NOISE
from koetc_learn.identification.estimates import filtered, stretches
from koetc_learn.identification.kalman_filter import Uncertainty, design_observer
from koetc_learn.identification.maps import Maps
from koetc_learn.identification.state_space import InnovationsModel, acting_inputs

MOST_VALUES, STRETCH = 16_000, 2000  # of the outputs. A few dozen weights gain nothing from more


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Rows of deviations, with each input moved to where it acts."""

    y: Array
    u: Array
    age: Array  # the rows before each in its episode
    dead_times: tuple[int, ...]
    rates: Array | None = None  # of w, as a model estimates them

    @classmethod
    def of(cls, pairs: Pairs, dead_times: tuple[int, ...], stride: int = 1) -> "Excerpt":
        """A log that is to be thinned by `stride` gives that many times the rows."""
        data, coords, most, late = pairs.data, pairs.coords, stride * MOST_VALUES // pairs.coords.n, max(dead_times)
        pieces = stretches(data, stride * STRETCH if data.samples > most else most, most)
        pieces = [(x[late:-1], acting_inputs(u, dead_times)) for x, u in pieces if len(u) > late + 1]
        y, u = (np.vstack(part) for part in zip(*pieces, strict=True))
        return cls(
            y - coords.state, u - coords.input, np.concatenate([np.arange(len(x)) for x, _ in pieces]), dead_times
        )

    @cached_property
    def _starts(self) -> list[int]:
        return np.flatnonzero(self.age == 0)[1:].tolist()

    def about(self, u: Array) -> "Excerpt":
        return replace(self, u=self.u - u)

    def signals(self, maps: Maps) -> tuple[Array, Array]:
        """w and v."""
        w, level = maps.lifted(self.y), maps.level(self.u)
        if not maps.coupled:
            return w, level
        gain, shift = maps.terms(np.hstack([w, self.rates]) if maps.reads_rates else w)  # type: ignore[list-item]
        return w, level + gain * level + shift

    def lifted(self, maps: Maps, coords: Coordinates) -> Pairs:
        """A log of w and v, about the same operating point, with each input back where it was sent."""
        states, inputs = (np.split(part, self._starts) for part in self.signals(maps))
        sent = [np.minimum(np.arange(len(v))[:, None] + self.dead_times, len(v) - 1) for v in inputs]
        inputs = [np.take_along_axis(v, rows, 0) + coords.input for v, rows in zip(inputs, sent, strict=True)]
        names = {"state_names": coords.state_names, "input_names": coords.input_names}
        return Pairs(Trajectories([w + coords.state for w in states], inputs, **names), coords)  # type: ignore[arg-type]

    def with_rates(self, model: InnovationsModel, maps: Maps, stride: int = 1) -> "Excerpt":
        """Differences of a noisy log would be mostly noise. So they come from the filter of the model between `maps`.

        They are for a step of the log itself, of which this one has every `stride`-th.
        """
        model = replace(model, dead_times=(0,) * len(self.dead_times)).with_stable_predictor(LEAST_SENSOR_NOISE)
        observer = design_observer(model, Uncertainty(), (), np.eye(0), np.eye(0))
        w, v = (
            np.split((lifted - lifted.mean(0)) / logged.std(0), self._starts)
            for lifted, logged in zip(self.signals(maps), (self.y, self.u), strict=True)
        )
        states = np.vstack([filtered(observer, *episode)[0] for episode in zip(w, v, strict=True)])
        return replace(self, rates=states @ model.rates().T * self.y.std(0) / stride)
