"""Logged episodes of states and inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.errors import DataError


class Trajectories:
    """Episodes of a plant `x[k+1] = f(x[k], u[k])`, in the user's units.

    `states` and `inputs` are lists of episodes of shapes (T + 1, n) and (T, m), or a single episode.
    When both have T rows the last input is dropped, since its effect was not logged. Episodes may
    differ in length, and no sample pair crosses from one to the next.

    >>> data = Trajectories([np.ones((5, 2)), np.ones((3, 2))], [np.ones((4, 1)), np.ones((2, 1))])
    >>> data
    Trajectories(2 episodes, 6 samples, states=['x1', 'x2'], inputs=['u1'])
    """

    def __init__(
        self,
        states: Any,
        inputs: Any,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        sample_time: float | None = None,
    ) -> None:
        xs, us = _episodes("states", states), _episodes("inputs", inputs)
        if len(xs) != len(us):
            raise DataError(f"Got {len(xs)} episodes of states but {len(us)} of inputs; they must pair up.")
        self.n, self.m = xs[0].shape[1], us[0].shape[1]
        self.state_names = _names("state_names", state_names, self.n, "x")
        self.input_names = _names("input_names", input_names, self.m, "u")
        self.sample_time = None if sample_time is None else checks.number("sample_time", sample_time, positive=True)
        self.notes: list[str] = []  # what the reader of a log had to say
        self.bounds = np.cumsum([0, *map(len, xs)])
        # One row per state; the input row that ends an episode is padding.
        self.state_rows = np.empty((self.bounds[-1], self.n))
        self.input_rows = np.zeros((self.bounds[-1], self.m))
        self.states: list[Array] = []
        self.inputs: list[Array] = []
        for index, (x, u, start) in enumerate(zip(xs, us, self.bounds, strict=False)):
            self._check_episode(index, x, u)
            self.states.append(self.state_rows[start : start + len(x)])
            self.inputs.append(self.input_rows[start : start + len(x) - 1])
            self.states[-1][:], self.inputs[-1][:] = x, u[: len(x) - 1]

    @property
    def samples(self) -> int:
        """The number of transitions (x, u, next x)."""
        return len(self.state_rows) - len(self.states)

    def __repr__(self) -> str:
        return (
            f"Trajectories({len(self.states)} episodes, {self.samples} samples, "
            f"states={list(self.state_names)}, inputs={list(self.input_names)})"
        )

    def _check_episode(self, index: int, x: Array, u: Array) -> None:
        if (x.shape[1], u.shape[1]) != (self.n, self.m) or len(u) not in (len(x), len(x) - 1):
            raise DataError(
                f"Episode {index} has states of shape {x.shape} and inputs of shape {u.shape}; expected "
                f"(T + 1, {self.n}) and (T, {self.m}), one row per sample. Transpose if time runs along columns."
            )
        if len(x) < 2:
            raise DataError(f"Episode {index} has too few samples: {len(x)} row, and a transition needs 2.")
        for values, names in ((x, self.state_names), (u[: len(x) - 1], self.input_names)):
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                raise DataError(
                    f"Episode {index}, row {row} has NaN or infinity in {names[column]!r}. Split the episode "
                    "there, or read the file with read_log, which does."
                )


def _episodes(name: str, value: Any) -> list[Array]:
    if isinstance(value, (list, tuple)) and value and _lists_episodes(value):
        parts = [checks.array(name, part) for part in value]
    else:
        whole = checks.array(name, value)
        parts = list(whole) if whole.ndim == 3 else [whole]
    if not parts or any(part.ndim not in (1, 2) or part.size == 0 for part in parts):
        shapes = [part.shape for part in parts[:5]]
        raise DataError(f"{name} must be non-empty episodes of shape (samples, columns), got shapes {shapes}.")
    return [part.reshape(len(part), -1) for part in parts]


def _lists_episodes(items: Sequence[Any]) -> bool:
    """Tell a list of episodes from the list of one episode's rows."""
    first = checks.array("an episode", items[0])
    if first.ndim != 1:
        return first.ndim > 1
    return len(first) > max(len(items), 2) or len({np.size(item) for item in items}) > 1


def _names(name: str, given: Sequence[str] | None, count: int, letter: str) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{index + 1}" for index in range(count))
    if isinstance(given, str) or len(given) != count:
        raise DataError(f"{name} must list {count} names, got {given!r}.")
    return tuple(map(str, given))
