"""A user's data, as a model takes them."""

import math
from typing import NamedTuple

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError

SAME_PERIOD = 0.01  # two logs of one rig differ by so much through their clocks alone


class Batch(NamedTuple):
    """Episodes of one length, as deviations (episodes, rows, columns). The last input is padding."""

    indices: list[int]
    y: Array
    u: Array


def check_columns(data: Trajectories, coords: Coordinates) -> None:
    """Columns that were never named stand for any. A sample time is compared where both have one."""
    checks.instance("data", data, Trajectories, "Trajectories(states, inputs), or the result of read_log")
    for kind, letter, ours, theirs in (
        ("states", "x", coords.state_names, data.state_names),
        ("inputs", "u", coords.input_names, data.input_names),
    ):
        unnamed = tuple(f"{letter}{index + 1}" for index in range(len(ours)))
        if len(ours) != len(theirs) or (ours != theirs and unnamed not in (ours, theirs)):
            raise ArgumentError(
                f"The model has the {kind} {list(ours)}, and the data have {list(theirs)}. Choose the same columns in "
                f"the same order. If only their names differ, give Trajectories the model's {kind[:-1]}_names."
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


def batches(episodes: list[tuple[Array, Array]], coords: Coordinates) -> list[Batch]:
    """Those of equal length run side by side."""
    by_length: dict[int, list[int]] = {}
    for index, (x, _) in enumerate(episodes):
        by_length.setdefault(len(x), []).append(index)
    return [
        Batch(
            indices,
            coords.deviation(np.stack([episodes[index][0] for index in indices])),
            np.pad(np.stack([episodes[index][1] for index in indices]) - coords.input, ((0, 0), (0, 1), (0, 0))),
        )
        for indices in by_length.values()
    ]
