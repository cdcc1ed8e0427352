"""The linear filter on the sensor side that turns measurements into what the dictionary sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import join
from koetc_learn.identification.state_space import shifted_in

MATRICES = ("start", "transition", "readout", "resting")


@dataclass(frozen=True, eq=False)
class Observer:
    """A Kalman filter, a predictor across the dead time and the calculation of the target, as one linear system.

    It acts on rows of deviations from the operating point, as arrays or tensors. Its memory holds the predicted
    state, the estimated loads and the inputs that are still on their way.
    """

    start: Any  # (n, memory): the memory of a plant first seen at rest
    transition: Any  # (memory + n + m, states): the past inputs that follow the states in the memory are only shifted
    readout: Any  # (memory + n + tracked, order + m)
    resting: Any  # (memory + n + tracked, n)
    tracked: tuple[int, ...]

    @property
    def size(self) -> int:
        """Of the memory."""
        return self.start.shape[-1]

    @property
    def order(self) -> int:
        """The size of the estimate."""
        return self.readout.shape[-1] - (self.transition.shape[-2] - self.size - self.start.shape[-2])

    @property
    def decay_rate(self) -> float:
        """The factor by which the squared error of the estimate shrinks in a step, to compare with α."""
        return float(np.abs(np.linalg.eigvals(self.transition[: self.transition.shape[1]])).max() ** 2)

    def converted(self, convert: Callable[[Array], Any]) -> "Observer":
        return replace(self, **{name: convert(getattr(self, name)) for name in MATRICES})

    @classmethod
    def stacked(cls, observers: list["Observer"]) -> "Observer":
        """One for a batch (..., observers, N, columns)."""
        matrices: dict[str, Any] = {name: np.stack([getattr(one, name) for one in observers]) for name in MATRICES}
        return replace(observers[0], **matrices)

    def first(self, y: Any) -> Any:
        return y @ self.start

    def read(self, memory: Any, y: Any, setpoint: Any) -> tuple[Any, Any]:
        """The estimated state less its target, and the input that holds the target, or None without tracking."""
        if not self.tracked:
            return join([memory, y]) @ self.readout[..., : self.order], None
        both = join([memory, y, setpoint]) @ self.readout
        return both[..., : self.order], both[..., self.order :]

    def target(self, memory: Any, y: Any, setpoint: Any) -> Any:
        """The outputs at which the loop is to come to rest."""
        return join([memory, y, setpoint]) @ self.resting

    def advance(self, memory: Any, y: Any, u: Any, window: Any = None) -> Any:
        """`u` is the input that was applied, after the limits, so nothing winds up."""
        return shifted_in(join([memory, y, u]) @ self.transition, u, memory)

    def in_units(self, outputs: Array, inputs: Array, estimate: Array) -> "Observer":
        """For outputs and inputs that are so many times larger, and for the estimate times the matrix `estimate`."""
        states = self.transition.shape[1]
        memory, columns = (
            np.r_[np.ones(states), np.resize(inputs, self.size - states)],
            np.diag(np.r_[np.ones(self.order), inputs]),
        )
        columns[: self.order, : self.order] = estimate
        rows = np.r_[memory, outputs, outputs[list(self.tracked)]][:, None]
        return Observer(
            self.start / outputs[:, None],
            self.transition / np.r_[memory, outputs, inputs][:, None],
            self.readout / rows @ columns,
            self.resting / rows * outputs,
            self.tracked,
        )
