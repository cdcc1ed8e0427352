"""What the runs of a rollout start from, and what they meet."""

import math
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Values
from koetc_learn._support.arrays import library, like, zeros
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.closed_loop import ClosedLoop
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.link import Link
from koetc_learn.models.dynamics import Dynamics

USUAL_INTERVAL = 4  # time constants: one settling time
FEWEST_STEPS, MOST_STEPS = 50, 1000
RARE_OUTAGE = 0.05  # the share of them that is longer


class Scenario(NamedTuple):
    """Arrays or tensors (..., runs, columns) that broadcast. One that changes has a further, leading axis of steps.

    `simulate`, the trial of `design` and the tasks of `train` differ in their scenarios, and in nothing else.
    """

    plant: Values  # its first state
    steps: int
    past: Values = (
        None  # the estimator's first memory, for a loop that has been running. Else the first reading gives it
    )
    setpoint: Values = None  # as a deviation from the operating point
    load: Values = None  # added to the input, and to the measured disturbances that follow it
    noise: Values = None  # added to the outputs
    pushes: Values = None  # jumps of the state, each after its step
    arrives: Values = (
        None  # whether a message would, if the actuator can come to hold something else than the sensor believes
    )
    heard: Values = None  # whether it would be acknowledged, on a link that does that
    delay: int = 0  # of every message
    target: Values = None  # the outputs at which the loop should come to rest, if that is known beforehand
    holding: Values = None  # and the input that keeps them there
    probe: Values = None  # for training: whether a run is there to expose a weakness, and is left out of the means
    bound: Values = None  # on the deviations, beyond which a run is lost and its state becomes NaN
    # For a `RigLoop`. `misread` and `by_hand` are in the user's units, with NaN in the usual steps.
    skip_spikes: bool = False
    present: Values = None  # whether there is a reading
    misread: Values = None  # what the sensor shows in place of the outputs
    by_hand: Values = None  # the input that acts in place of the controller's
    exogenous: Values = None  # the measured disturbances, in the user's units

    @classmethod
    def from_log(
        cls, plant: Dynamics, loop: ClosedLoop, windows: Values, steps: int, rng: np.random.Generator
    ) -> "Scenario":
        """Runs from logged windows (members, runs, d) to the operating point, under the log's noise and the link.

        The second axis of its arrays is left to a batch of designs.
        """
        y, no_input = (
            windows[:, None, :, : loop.coords.n],
            zeros((len(windows), 1, windows.shape[1], loop.coords.m), windows),
        )
        start = cls(
            plant.first(windows)[:, None], steps, loop.estimator.first(y), no_input[..., : len(loop.estimator.tracked)],
            no_input, target=0 * y, holding=no_input, probe=no_input[..., :1] > 0,
        )  # fmt: skip
        return start.drawn(plant, loop.link, steps, rng)

    def drawn(self, plant: Dynamics, link: Link, steps: int, rng: np.random.Generator) -> "Scenario":
        """For so many steps, with fresh noise and packet losses."""
        members, _, runs, n = self.target.shape
        noise = plant.coloured(like(self.target)(rng.normal(size=(members, runs * (steps + 1), n))))
        noise = library(noise).moveaxis(noise.reshape(members, 1, runs, -1, n), -2, 0)
        return self._replace(steps=steps, noise=noise).over(link, rng, link.longer_in(RARE_OUTAGE))

    def over(self, link: Link, rng: np.random.Generator, longest: float = math.inf) -> "Scenario":
        """With that link's losses. Training cuts the rarest outages short, since luck would decide those runs."""
        if not link.loses:
            return self._replace(arrives=None, heard=None)
        drawn = link.drawn((*self.target.shape[:-1], self.steps + 1), rng, longest=longest)
        arrives, heard = (like(self.target)(np.moveaxis(flags, -1, 0)[..., None]) > 0 for flags in drawn)
        return self._replace(
            arrives=arrives if link.parts_the_ends else None, heard=heard if link.acknowledged else None
        )

    def without_losses(self) -> "Scenario":
        return self._replace(arrives=None, heard=None)

    def step_by_step(self, shape: tuple[int, ...]) -> Iterator["Scenario"]:
        """What holds in each step, for runs of this shape. Flags come without their column."""

        def by_step(part: Values) -> Iterator[Values]:
            if not hasattr(part, "shape"):
                return repeat(part)
            xp, steps = library(part), part.shape[: -len(shape) - 1]
            part = xp.broadcast_to(part, (*steps, *shape, part.shape[-1]))
            return (iter if steps else repeat)(part[..., 0] if part.dtype == xp.bool else part)

        return map(Scenario._make, zip(*map(by_step, self), strict=False))

    def each(self, change: Callable[..., Values], *others: "Scenario") -> "Scenario":
        """With `change` of each array, and of its counterparts in the others."""
        parts = zip(self, *others, strict=True)
        return Scenario._make(change(*same) if hasattr(same[0], "shape") else same[0] for same in parts)


def checked_interval(given: Given) -> int | str | None:
    if isinstance(given, str) and given != "auto":
        raise ArgumentError(f'pushes must be the mean number of steps between two impulses, or "auto"; got {given!r}.')
    return given if given is None or isinstance(given, str) else checks.whole("pushes", given, 2)


def mean_interval(given: int | str, alpha: float) -> int:
    """In steps."""
    usual = np.clip(USUAL_INTERVAL * time_constant(alpha), FEWEST_STEPS, MOST_STEPS)
    return int(usual if checked_interval(given) == "auto" else given)


def drawn_pushes(interval: int, size: Array, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """(runs, steps, n), each within ±size. The last interval has none, which shows whether a run recovers.

    Gaps are half to one and a half intervals. A run's pushes do not depend on how many runs follow it.
    """
    runs, steps = shape
    if steps < 2 * interval:
        raise ArgumentError(
            f"An impulse every {interval} steps needs runs of {2 * interval} steps or more, not {steps}."
        )
    chance = rng.random((runs, 2 * steps // interval, 1 + len(size)))
    times = (interval * ((chance[..., 0] + 0.5).cumsum(1) - 0.5)).astype(int)
    run, count = np.nonzero(times < steps - interval)
    pushes = np.zeros((runs, steps, len(size)))
    pushes[run, times[run, count]] = size * (2 * chance[run, count, 1:] - 1)
    return pushes
