"""Running a model along a log and on from it, and scoring what it predicts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Indices
from koetc_learn._support.display import Rows, Tabular
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.labels import numbered
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import rms
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError
from koetc_learn.models.dynamics import Dynamics

SAME_PERIOD = 0.01  # two logs of one rig differ by so much through their clocks alone
WARM_UP = 50  # samples, or a quarter of a shorter episode, in which the estimate still depends on its start


class Episodes(NamedTuple):
    """Episodes of one length, as deviations (episodes, rows, columns). The last input is padding."""

    indices: list[int]
    y: Array
    u: Array


def check_columns(data: Trajectories, coords: Coordinates) -> Trajectories:
    """Returns the `driven` data. Columns that were never named stand for any. Sample times are compared if known."""
    checks.instance("data", data, Trajectories, "Trajectories(states, inputs), or the result of read_log")
    data, m = data.driven(), coords.controlled.m
    for kind, letter, ours, theirs in (
        ("state", "x", coords.state_names, data.state_names),
        ("input", "u", coords.input_names[:m], data.input_names[: data.m - data.uncontrolled]),
        ("exogenous", "d", coords.input_names[m:], data.input_names[data.m - data.uncontrolled :]),
    ):
        if len(ours) != len(theirs) or (ours != theirs and numbered(letter, len(ours)) not in (ours, theirs)):
            raise ArgumentError(
                f"The model has the {kind} columns {list(ours)}, and the data have {list(theirs)}. Choose the "
                "same columns in "
                f"the same order. If only their names differ, give Trajectories the model's {kind}_names."
            )
    if (
        coords.sample_time
        and data.sample_time
        and not math.isclose(coords.sample_time, data.sample_time, rel_tol=SAME_PERIOD)
    ):
        raise ArgumentError(
            f"The model's sample time is {coords.sample_time:g} s, and that of the data is {data.sample_time:g} s. "
            f"Read them with resample={coords.sample_time:g}, or fit a model to them."
        )
    return data


def batches(episodes: list[tuple[Array, Array]], coords: Coordinates) -> list[Episodes]:
    """Those of equal length run side by side."""
    by_length: dict[int, list[int]] = {}
    for index, (x, _) in enumerate(episodes):
        by_length.setdefault(len(x), []).append(index)
    return [
        Episodes(
            indices,
            coords.deviation(np.stack([episodes[index][0] for index in indices])),
            np.pad(np.stack([episodes[index][1] for index in indices]) - coords.input, ((0, 0), (0, 1), (0, 0))),
        )
        for indices in by_length.values()
    ]


def predictions(model: Dynamics, y: Array, u: Array, warmup: int) -> Iterator[Array]:
    """For h = 1, 2, ...: the rows from `warmup - 1 + h` on, each predicted from those up to h rows before it.

    y and u are episodes of equal length, with a row of u for each of y.
    """
    state, row = model.along(y, u)[:, warmup - 1 + model.lag :], warmup - 1 + model.lag
    if model.lag and state.size:
        yield model.outputs(state)
    while state.shape[1] > 1:
        state, row = model.advance(state[:, :-1], u[:, row:-1]), row + 1
        yield model.outputs(state)


def free_run(model: Dynamics, y: Array, u: Array, warmup: int) -> Array:
    """The rows from `warmup` on, predicted from those before it."""
    row = warmup - 1 + model.lag
    states = [model.along(y[:, : row + 1], u[:, : row + 1])[:, -1:]]
    for k in range(row, y.shape[1] - 1):
        states.append(model.advance(states[-1], u[:, k : k + 1]))
    return model.outputs(np.concatenate(states, 1))[:, 1 - model.lag :]


def runs_from(model: Dynamics, pairs: Pairs, rows: Indices, steps: int) -> Iterator[tuple[Array, Array, Array]]:
    """For each step of a free run from the window at each row: what was measured, predicted, and seen last."""
    n, rows = pairs.coords.n, rows.reshape(model.members, -1)
    state = model.first(start := pairs.windows(rows))
    for step in range(steps):
        state = model.advance(state, pairs.inputs(rows + step))
        yield pairs.windows(rows + step + 1)[..., :n], model.outputs(state), start[..., :n]


@dataclass(frozen=True, eq=False, repr=False)
class Score(Tabular):
    """The result of `Model.score`. Each array has an entry for each state, and the whole prints as a table.

    Attributes:
        error: the rms prediction error, in the log's units. It is infinite if a prediction overflowed.
        fit: `100 (1 - error / standard deviation)`, in per cent.
        no_change_error: the error of the persistence predictor, which keeps the last value that it saw.
        no_change_fit: the fit of that predictor.
        horizon: the number of steps ahead, or None for a free-run simulation.
    """

    names: tuple[str, ...]
    horizon: int | None
    error: Array
    no_change_error: Array
    spread: Array

    @classmethod
    def of(cls, coords: Coordinates, horizon: int | None, found: Sequence[tuple[Array, Array, Array]]) -> "Score":
        """`found` holds what was measured, what was predicted, and what had been seen last."""

        def error(kind: int) -> Array:
            errors = [coords.short(one[kind] - one[0]).reshape(-1, coords.n) for one in found]
            return np.nan_to_num(rms(np.vstack(errors)), nan=np.inf, posinf=np.inf)

        spread = np.vstack([one[0].reshape(-1, coords.n) for one in found]).std(0)
        return cls(coords.state_names, horizon, error(1), error(2), np.maximum(spread, 1e-300))

    @property
    def fit(self) -> Array:
        return 100 * (1 - self.error / self.spread)

    @property
    def no_change_fit(self) -> Array:
        return 100 * (1 - self.no_change_error / self.spread)

    @property
    def title(self) -> str:
        return "free run" if self.horizon is None else f"{self.horizon} step{'s' * (self.horizon > 1)} ahead"

    def table(self) -> Rows:
        columns = self.error, self.fit, self.no_change_error, self.no_change_fit
        return [[self.title, "rms error", "fit", "no change: error", "fit"]] + [
            [name, f"{error:.3g}", percent(fit), f"{other:.3g}", percent(other_fit)]
            for name, error, fit, other, other_fit in zip(self.names, *columns, strict=True)
        ]


def percent(fit: float) -> str:
    return f"{fit:.1f}%" if fit > -1000 else "diverges"
