"""The one protocol for stepping a model or a plant: a first state, a step, and an output."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from koetc_learn._support.aliases import Array, Given, Transition, Values
from koetc_learn._support.arrays import Convertible, clipped, join, zeros
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.errors import ArgumentError

_NUMPY_PLANT = "A plant in NumPy has no gradient: run it with simulate, or use surrogate(data) in its place."


class Dynamics(Convertible):
    """Steps batches (members, N, columns) of arrays or tensors. By default, the outputs are the whole state.

    Its kinds are `LiftedDynamics`, `StateSpaceEnsemble` and `HammersteinWiener`, and `MeasuredDynamics` around a
    neural surrogate or a user's function. A fitted one is in deviations from the operating point.
    """

    lag: ClassVar[int] = 0  # `along` gives row k a state that has seen the rows up to k - lag

    @property
    def members(self) -> int:
        return 1

    def first(self, window: Values) -> Values:
        """The state of a plant that shows this window of the log."""
        return window

    def advance(self, state: Values, u: Values, noise: Values = None) -> Values:
        """`noise` is that of this step's measurement. In a model of the innovations it is the disturbance too."""
        raise NotImplementedError

    def outputs(self, state: Values) -> Values:
        """Without their noise."""
        return state

    def coloured(self, white: Values) -> Values:
        """Noise like the log's, from unit white noise."""
        return white

    def pushed(self, state: Values, push: Values) -> Values:
        """With the outputs moved by so much."""
        return state + push

    def along(self, y: Array, u: Array) -> Array:
        """The state at each row of episodes (episodes, rows, columns). The plant has rested before the first."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class MeasuredDynamics(Dynamics):
    """Its state is the logged window. `step` takes rows, and splits them evenly among so many `parts`."""

    step: Transition
    coords: Coordinates
    noise: Values = 1.0
    bound: Values = None  # at which a lost run is held, so that it stays finite
    parts: int = 1

    @property
    def members(self) -> int:
        return self.parts

    def advance(self, state: Values, u: Values, noise: Values = None) -> Values:
        x = self.step(state.reshape(-1, state.shape[-1]), u.reshape(-1, u.shape[-1])).reshape(*u.shape[:-1], -1)
        return self.coords.shift(state, u, x if self.bound is None else clipped(x, -self.bound, self.bound))

    def outputs(self, state: Values) -> Values:
        return state[..., : self.coords.n] if self.coords.delays else state

    def coloured(self, white: Values) -> Values:
        return white * self.noise

    def pushed(self, state: Values, push: Values) -> Values:
        return join([state[..., : self.coords.n] + push, state[..., self.coords.n :]])


@dataclass(frozen=True, eq=False)
class Delayed(Dynamics):
    """With a dead time before its input. The inputs on their way follow the state, the next to act first."""

    inner: Dynamics
    width: int  # of all those inputs

    @property
    def members(self) -> int:
        return self.inner.members

    def first(self, window: Values) -> Values:
        return join([self.inner.first(window), zeros((*window.shape[:-1], self.width), window)])

    def advance(self, state: Values, u: Values, noise: Values = None) -> Values:
        waiting, m = join([state[..., -self.width :], u]), u.shape[-1]
        return join([self.inner.advance(state[..., : -self.width], waiting[..., :m], noise), waiting[..., m:]])

    def outputs(self, state: Values) -> Values:
        return self.inner.outputs(state[..., : -self.width])

    def coloured(self, white: Values) -> Values:
        return self.inner.coloured(white)

    def pushed(self, state: Values, push: Values) -> Values:
        return join([self.inner.pushed(state[..., : -self.width], push), state[..., -self.width :]])


def behind(dynamics: Dynamics, delay: int, inputs: int) -> Dynamics:
    return Delayed(dynamics, delay * inputs) if delay else dynamics


@dataclass(frozen=True, eq=False)
class InUserUnits(Dynamics):
    """A fitted model as a plant. It starts at rest, and `coloured` takes noise of the size `logged_noise`."""

    inner: Dynamics
    coords: Coordinates
    logged_noise: Values = 1.0

    def first(self, window: Values) -> Values:
        return self.inner.first(self.coords.at_rest(self.coords.deviation(window)))

    def advance(self, state: Values, u: Values, noise: Values = None) -> Values:
        return self.inner.advance(state, u - self.coords.input, noise)

    def outputs(self, state: Values) -> Values:
        return self.inner.outputs(state) + self.coords.state

    def coloured(self, white: Values) -> Values:
        return self.inner.coloured(white / self.logged_noise)

    def pushed(self, state: Values, push: Values) -> Values:
        return self.inner.pushed(state, push)


def checked_step(step: Given, n: int, m: int, example: Tensor) -> Transition:
    """A user's differentiable plant, once it has passed a trial on rows like `example`."""
    wanted = f"plant must map tensors (N, {n}) and (N, {m}) to (N, {n}) with torch operations"
    rows, errors = max(n, m) + 5, []  # so many that `x[0]` cannot pass for a column
    for dtype in (example.dtype, torch.float32):  # a network may have weights in single precision
        function = step if dtype == example.dtype else partial(_in_single_precision, step)
        try:
            with torch.inference_mode(False), torch.enable_grad():
                x, u = (example.new_zeros(rows, size, requires_grad=True) for size in (n, m))
                probe = function(x, u)
                slopes = torch.autograd.grad(probe.sum(), (x, u), allow_unused=True)
        except Exception as error:
            errors.append(error)
            continue
        if probe.shape != x.shape:
            raise ArgumentError(f"{wanted}; for N = {rows} it returned shape {tuple(probe.shape)}.")
        if any(slope is None for slope in slopes):
            raise ArgumentError(f"{wanted}; its result has no gradient in x, or none in u. {_NUMPY_PLANT}")
        return function
    raise ArgumentError(f"{wanted}; it raised {errors[0]!r}. {_NUMPY_PLANT}") from errors[0]


def _in_single_precision(step: Transition, x: Tensor, u: Tensor) -> Tensor:
    return step(x.float(), u.float()).to(x.dtype)
