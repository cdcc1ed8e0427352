"""A simulated plant with the settings of its benchmark."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.errors import ArgumentError

Function = Callable[[Any, Any], Any]


class Plant:
    """Dynamics `x+ = step(x, u)` with an equilibrium at the origin, and how to log and judge it.

    Args:
        step: takes arrays or tensors, one sample or a batch. With torch operations it can be trained through.
        box: half-widths of the box from which runs start, one per state.
        inputs: the number of inputs.
        alpha, Q, R: the decay rate and cost weights of the logging controller, and the commands' defaults.
        dither: the standard deviation of the random input added while logging.
        steps: the length of a judged run. Logged episodes last a quarter of it.
    """

    def __init__(
        self,
        step: Function,
        box: Sequence[float],
        inputs: int = 1,
        *,
        alpha: float = 0.95,
        dither: Any = 1.0,
        steps: int = 100,
        Q: Any = 1.0,
        R: Any = 0.1,
        sample_time: float | None = None,
        name: str = "plant",
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        if not callable(step):
            raise ArgumentError(f"step must be a function f(x, u), got {step!r}.")
        self.step, self.name, self.sample_time = step, name, sample_time
        self.n, self.m = np.size(box), checks.whole("inputs", inputs, 1)
        self.outputs = self.n  # how many of the states are measured
        self.box = checks.vector("box", box, self.n)
        self.alpha, self.steps = checks.decay_rate(alpha), checks.whole("steps", steps, 1)
        self.dither = checks.vector("dither", dither, self.m)
        self.Q = checks.weight_matrix("Q", Q, self.n, definite=False)
        self.R = checks.weight_matrix("R", R, self.m, definite=True)
        self.state_names, self.input_names = state_names, input_names

    def __call__(self, x: Any, u: Any) -> Any:
        return self.step(x, u) if isinstance(x, Tensor) else self.step(checks.array("x", x), checks.array("u", u))

    def __repr__(self) -> str:
        return f"Plant({self.name!r}, {self.n} states, {self.m} inputs)"

    def starts(self, count: int, seed: int = 0) -> Array:
        """`count` states drawn uniformly from the box. They differ from those that `collect` logs."""
        return np.random.default_rng([checks.whole("seed", seed), 1]).uniform(-self.box, self.box, (count, self.n))


def library(x: Any) -> Any:
    """NumPy or torch, whichever `x` belongs to."""
    return torch if isinstance(x, Tensor) else np


def runge_kutta(derivative: Function, x: Any, u: Any, dt: float) -> Any:
    k1 = derivative(x, u)
    k2 = derivative(x + dt / 2 * k1, u)
    k3 = derivative(x + dt / 2 * k2, u)
    k4 = derivative(x + dt * k3, u)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
