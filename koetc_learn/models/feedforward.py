"""Feedforward from measured disturbances: the filter that runs, and the plant's model with those disturbances.

The filter turns d into a *reference trajectory* of the plant: outputs and inputs that a well controlled plant would
have under d. Less that trajectory, a linear plant has no disturbance. So the feedback is designed on the log less its
references, and at run time its input is added to the reference input. docs/method/output-feedback.md has the method.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import schur
from scipy.signal import lfilter

from koetc_learn._support.aliases import Array, Values
from koetc_learn._support.arrays import Convertible, join, zeros
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.models.dynamics import Dynamics
from koetc_learn.models.hammerstein_wiener import Curves, StaticMaps

TABLES = ("operating", "spread", "entry", "step", "outputs", "acting", "sent", "curves")


@dataclass(frozen=True, eq=False)
class Feedforward(Convertible):
    """Its state is `[transient, d]`, where the transient dies away under a constant d. Rows are deviations.

    With `maps`, the references are those of w and v, and d goes through its own `curves`.
    """

    names: tuple[str, ...]
    operating: Values  # (r,): d at the operating point
    spread: Values  # (r,): of d in the log
    entry: Values  # (r, size): what a change of d adds to the state
    step: Values  # (size, size)
    outputs: Values  # (size, n): the reference outputs, from the state before this step's change of d
    acting: Values  # (size, m): the reference input at the plant, from the state after it
    sent: Values  # (size, m): the same input as it is sent, which over a late link is earlier
    curves: Values = None  # (2, r, K)
    maps: StaticMaps | None = None
    _curves: Curves | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if self.curves is not None:
            object.__setattr__(self, "_curves", Curves(*self.curves))

    @property
    def size(self) -> int:
        return len(self.step)

    @property
    def order(self) -> int:
        """Of the transient."""
        return self.size - len(self.names)

    def driven(self, coords: Coordinates) -> Coordinates:
        """With the disturbances as the last inputs."""
        more = {"input": np.r_[coords.input, self.operating], "input_names": coords.input_names + self.names}
        return replace(coords, **more, uncontrolled=len(self.names))

    def at_rest(self, d: Values) -> Values:
        """The state under a d that has never changed."""
        return join([zeros((*d.shape[:-1], self.order), d), self._lifted(d)])

    def told(self, state: Values, d: Values) -> Values:
        """The state, once it knows this step's d."""
        return state + (self._lifted(d) - state[..., self.order :]) @ self.entry

    def shifted_outputs(self, y: Values, state: Values, sign: float) -> Values:
        """With the reference outputs added, or for a negative `sign` taken off."""
        reference = sign * (state @ self.outputs)
        return y + reference if self.maps is None else self.maps.measured(self.maps.lifted(y) + reference)

    def own_input(self, u: Values, told: Values) -> Values:
        """What is left of the input that acts, less its reference."""
        reference = told @ self.acting
        return u - reference if self.maps is None else self.maps.command(self.maps.level(u) - reference)

    def held_step(self) -> Array:
        """How `[holding input, transient]` goes on under a constant d, for a hold that runs the model."""
        m, step, sent = self.sent.shape[1], self.step[: self.order, : self.order], self.sent[: self.order]
        return np.block([[np.eye(m), np.zeros((m, self.order))], [step @ sent - sent, step]])

    def along(self, d: Array) -> tuple[Array, Array]:
        """The state at each row of episodes (..., rows, r) that begin at rest, before and after it is told that row."""
        d, order = self._lifted(d), self.order
        changes = np.diff(d, axis=-2, prepend=d[..., :1, :])
        # In Schur's coordinates each state is a filter of first order, which needs no loop over the rows.
        triangle, basis = schur(self.step[:order, :order], "complex") if order else (np.eye(0), np.eye(0))
        modes = changes @ self.entry[:, :order] @ basis
        for k in range(order):
            modes[..., 1:, k] += modes[..., :-1, :k] @ triangle[:k, k]
            modes[..., k] = lfilter([1], [1, -triangle[k, k]], modes[..., k])
        told = join([(modes @ basis.conj().T).real, d])
        return told - changes @ self.entry, told

    def separated(self, y: Array, driving: Array) -> tuple[Array, Array, Array]:
        """The outputs and the inputs less their references, and the states. `driving` is `[u, d]`, a row for each y."""
        before, told = self.along(driving[..., -len(self.names) :])
        return self.shifted_outputs(y, before, -1), self.own_input(driving[..., : -len(self.names)], told), before

    def _lifted(self, d: Values) -> Values:
        return d if self._curves is None else self._curves(d)


@dataclass(frozen=True, eq=False)
class Disturbed(Dynamics):
    """A model whose inputs are `[u, d]`, from one that has no disturbance. The filter's state follows its own."""

    inner: Dynamics
    feedforward: Feedforward

    def __post_init__(self) -> None:
        vars(self).update(lag=self.inner.lag, A=getattr(self.inner, "A", None))

    def first(self, window: Array) -> Array:
        return join([self.inner.first(window), np.zeros((*window.shape[:-1], self.feedforward.size))])

    def advance(self, state: Array, u: Array, noise: Values = None) -> Array:
        (own, before), (u, d) = self._parts(state), np.split(u, [-len(self.feedforward.names)], -1)
        told = self.feedforward.told(before, d)
        return join([self.inner.advance(own, self.feedforward.own_input(u, told), noise), told @ self.feedforward.step])

    def outputs(self, state: Array) -> Array:
        own, before = self._parts(state)
        return self.feedforward.shifted_outputs(self.inner.outputs(own), before, 1)

    def coloured(self, white: Array) -> Array:
        return self.inner.coloured(white)

    def pushed(self, state: Array, push: Array) -> Array:
        own, before = self._parts(state)
        return join([self.inner.pushed(own, push), before])

    def along(self, y: Array, u: Array) -> Array:
        y, u, before = self.feedforward.separated(y, u)
        return join([self.inner.along(y, u), before])

    def _parts(self, state: Array) -> list[Array]:
        return np.split(state, [-self.feedforward.size], -1)
