"""What stands in for the plant: the surrogate, the plausible state-space models, or the user's own plant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from koetc_learn._support.arrays import join
from koetc_learn.data.coordinates import Coordinates

Dynamics = Callable[[Tensor, Tensor], Tensor]


class Ensemble(Protocol):
    """Steps batches (members, N, columns). Outputs and inputs are deviations from the operating point."""

    def first(self, window: Tensor) -> Tensor:
        """The state of a plant that shows this window of the log."""

    def outputs(self, state: Tensor) -> Tensor:
        """Without their noise."""

    def coloured(self, white: Tensor) -> Tensor:
        """Noise like the log's, from unit white noise."""

    def advance(self, state: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        """`noise` is that of this step's measurement. In a model of the innovations it is the disturbance too."""

    def pushed(self, state: Tensor, push: Tensor) -> Tensor:
        """With the outputs moved by so much."""


class Filtering(Ensemble, Protocol):
    """An ensemble that can estimate its own state."""

    def innovation(self, state: Tensor, y: Tensor) -> Tensor:
        """The `noise` with which `advance` is a filter."""


@dataclass(frozen=True, eq=False)
class MeasuredEnsemble:
    """Dynamics whose state is the logged window. They split a batch evenly among their members."""

    dynamics: Dynamics
    coords: Coordinates
    noise: Tensor
    bound: Tensor | float = float("inf")  # at which a lost run is held, so that it stays finite

    def first(self, window: Tensor) -> Tensor:
        return window

    def outputs(self, state: Tensor) -> Tensor:
        return state[..., : self.coords.n] if self.coords.delays else state

    def coloured(self, white: Tensor) -> Tensor:
        return white * self.noise

    def advance(self, state: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        x = self.dynamics(state.flatten(0, 1), u.flatten(0, 1)).clamp(-self.bound, self.bound)  # type: ignore[arg-type]
        return self.coords.shift(state, u, x.view(len(state), -1, self.coords.n))

    def pushed(self, state: Tensor, push: Tensor) -> Tensor:
        return join([state[..., : self.coords.n] + push, state[..., self.coords.n :]])


@dataclass(frozen=True, eq=False)
class LateEnsemble:
    """Behind a link's delay. The inputs on their way follow the state, the next to act first."""

    ensemble: Ensemble
    width: int  # of all those inputs

    def first(self, window: Tensor) -> Tensor:
        return join([self.ensemble.first(window), window.new_zeros(*window.shape[:-1], self.width)])

    def outputs(self, state: Tensor) -> Tensor:
        return self.ensemble.outputs(state[..., : -self.width])

    def coloured(self, white: Tensor) -> Tensor:
        return self.ensemble.coloured(white)

    def advance(self, state: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        plant, acting, waiting = state.tensor_split([-self.width, state.shape[-1] - self.width + u.shape[-1]], -1)
        return join([self.ensemble.advance(plant, acting, noise), waiting, u])

    def pushed(self, state: Tensor, push: Tensor) -> Tensor:
        return join([self.ensemble.pushed(state[..., : -self.width], push), state[..., -self.width :]])


def behind(ensemble: Ensemble, delay: int, inputs: int) -> Ensemble:
    return LateEnsemble(ensemble, delay * inputs) if delay else ensemble
