"""The simulator's manual mode, and its readings that are missing or wild."""

from typing import Any, NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.control.loop import Loop, Step
from koetc_learn.control.policy import Memory
from koetc_learn.control.readings import Readings
from koetc_learn.errors import ArgumentError


class Faults(NamedTuple):
    """The arguments of `simulate`."""

    applied: Any = None
    missing: Any = None
    misread: Any = None
    skip_spikes: bool = False


class PlantFloor:
    """Does for batches (policies, runs, columns) what `SensorSide` does. `shape` is (runs, steps)."""

    def __init__(self, loop: Loop, faults: Faults, shape: tuple[int, int], seed: int) -> None:
        self._loop, self._readings, self._skip_spikes = loop, Readings.of(loop, loop.array_lift()), faults.skip_spikes
        self._by_hand = _rows("applied", faults.applied, shape[1], loop.coords.m)
        self._misread = _rows("misread", faults.misread, shape[1], loop.coords.n)
        self._missing = None if faults.missing is None else _missing(faults.missing, shape, seed)
        self._started: Any = np.False_
        self._last: Any = None
        self._acted: Any = None

    def read(self, k: int, past: Array | None, y: Array, setpoint: Array) -> tuple[Array, Array, Any]:
        """The memory and the deviations to step with, and True or those runs that have had a reading yet."""
        readings, first = self._readings, self._loop.estimator.first
        if self._misread is not None:
            y = np.where(np.isnan(self._misread[k]), y, self._loop.coords.deviation(self._misread[k]))
        if self._missing is None and not self._skip_spikes:
            return *readings.unwrapped(first(y) if past is None else past, y, setpoint), True
        present = np.broadcast_to(True if self._missing is None else ~self._missing[:, k], y.shape[:-1])
        past, started = first(y) if past is None else past, self._started & np.ones_like(present)
        expected = readings.expected(past)
        if self._skip_spikes:
            last = np.zeros((*present.shape, y.shape[-1] + 1)) if self._last is None else self._last
            wild, following = readings.screened(y, expected, started[..., None], last)
            present, self._last = present & ~wild, np.where(present[..., None], following, last)
        self._started, y = started | present, np.where(present[..., None], y, expected)
        return *readings.unwrapped(np.where(started[..., None], past, first(y)), y, setpoint), self._started

    def waiting(self, step: Step, usable: Any, before: Memory) -> Step:
        """Runs that have had no reading yet send nothing, and stay as they were."""
        if usable.all():
            return step

        def kept(new: Any, old: Any) -> Any:
            if new is None:
                return None
            wide = usable.reshape(*usable.shape, *[1] * (new.ndim - usable.ndim))
            return np.where(wide, new, np.zeros_like(new) if old is None else old)

        decision = step.decision
        memory = Memory._make(map(kept, decision.memory, before))
        return step._replace(
            decision=decision._replace(sent=decision.sent & usable, u=kept(decision.u, None), memory=memory)
        )

    def acted(self, k: int, u: Array, step: Step, received: Array) -> tuple[Array, Array, Memory, Array]:
        """The input that acts in place of u, and what the two ends make of it."""
        memory, readings = step.decision.memory, self._readings
        if self._by_hand is None:
            return u, step.past, memory, received
        before = np.zeros((*u.shape[:-1], readings.acted_size)) if self._acted is None else self._acted
        self._acted = readings.remembered(before, step)
        if np.isnan(self._by_hand[k]).all():
            return u, step.past, memory, received
        u = np.where(np.isnan(self._by_hand[k]), u, self._by_hand[k])
        applied, policy = u - self._loop.coords.input, readings.policy
        memory = memory._replace(held=readings.repositioned(memory.held, self._acted, applied))
        return u, readings.amended(step.past, self._acted, applied), memory, policy.with_last_input(received, applied)


def _rows(name: str, given: Any, steps: int, size: int) -> Array | None:
    if given is None:
        return None
    rows = checks.array(name, given)
    if rows.shape not in ((steps, size), (steps,) if size == 1 else None) or np.isinf(rows).any():
        raise ArgumentError(
            f"{name} must have shape ({steps}, {size}), with NaN for the usual steps; got {rows.shape}."
        )
    return rows.reshape(steps, size)


def _missing(given: Any, shape: tuple[int, int], seed: int) -> Any:
    if np.ndim(given) == 0:
        return np.random.default_rng(seed).spawn(5)[4].random(shape) < checks.number("missing", given, at_most=1)
    if np.shape(given) not in (shape, shape[1:]) or not np.isin(given, (0, 1)).all():
        raise ArgumentError(f"missing must be a share, or True or False for each of the {shape[1]} steps.")
    return np.broadcast_to(np.asarray(given, dtype=bool), shape)
