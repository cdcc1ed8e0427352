"""Telling episodes from rows, and rows from columns, in what the user passes as arrays."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.warning import warn
from koetc_learn.data.labels import holes_in, in_order, labels_of
from koetc_learn.errors import DataError

# Where the shapes allow both readings, vectors up to the first length are rows, and from the second on episodes.
SURELY_ROWS, MANY_STATES = 4, 9


def episodes_of(states: Any, inputs: Any) -> tuple[list[Any], list[Any]]:
    """Two lists of episodes, each as it was given."""
    lengths = [_vector_lengths(value) for value in (states, inputs)]
    listed = [_lists_episodes(states, lengths[0]), _lists_episodes(inputs, lengths[1])]
    if lengths[0] and lengths[1] and not any(listed) and len(states) == len(inputs):
        length = lengths[0][0]
        if length > SURELY_ROWS and length - lengths[1][0] in (0, 1):
            listed = [length >= MANY_STATES] * 2
            reading = f"{len(states)} episodes of one state" if listed[0] else f"one episode of {length} states"
            warn([f"The lists were read as {reading}. To be sure, pass episodes of shape (samples, columns)."])
    elif any(listed) and isinstance(states, Sized) and isinstance(inputs, Sized) and len(states) == len(inputs):
        listed = [known or bool(vectors) for known, vectors in zip(listed, lengths, strict=True)]
    xs, us = (
        list(value) if known or (not hasattr(value, "iloc") and checks.array(name, value).ndim == 3) else [value]
        for name, value, known in zip(("states", "inputs"), (states, inputs), listed, strict=True)
    )
    return xs, us


def names_in(episode: Any) -> list[str] | None:
    """Of a DataFrame's columns, or of a Series."""
    if hasattr(episode, "columns"):
        return labels_of(episode)
    return [episode.name] if hasattr(episode, "iloc") and isinstance(episode.name, str) else None


def as_arrays(what: str, episodes: list[Any], names: Sequence[str] | None) -> list[Array]:
    parts = []
    for index, episode in enumerate(episodes):
        if hasattr(episode, "iloc") and (holes := np.flatnonzero(holes_in(episode.index))).size:
            raise DataError(
                f"The index of {what}, episode {index}, jumps before row {holes[0]}, so samples may be missing. Use "
                "read_log, which splits the episode there, or pass .to_numpy() if the rows do follow each other."
            )
        parts.append(
            checks.array(what, in_order(what, episode, names) if names and hasattr(episode, "columns") else episode)
        )
    if not parts or any(part.ndim not in (1, 2) or part.size == 0 for part in parts):
        shapes = [part.shape for part in parts[:5]]
        raise DataError(f"{what} must be non-empty episodes of shape (samples, columns), got shapes {shapes}.")
    return [part.reshape(len(part), -1) for part in parts]


def check_orientation(xs: list[Array], us: list[Array]) -> None:
    """Time along the columns gives as many inputs as states, or one fewer, and more of both than rows."""
    n, m = xs[0].shape[1], us[0].shape[1]
    if n >= MANY_STATES and n - m in (0, 1) and max(map(len, xs)) < n:
        text = (
            f"Episodes of shapes {xs[0].shape} and {us[0].shape} mean {n} states and {m} inputs. Transpose them if "
            "time runs along the columns."
        )
        if sum(len(x) - 1 for x in xs) < n + m:
            raise DataError(text)
        warn([text])


def _vector_lengths(value: Any) -> list[int]:
    """Of the items of a list, if they are vectors."""
    if isinstance(value, (list, tuple)) and value and checks.array("an episode", value[0]).ndim == 1:
        return [int(np.size(item)) if not hasattr(item, "numel") else item.numel() for item in value]
    return []


def _lists_episodes(value: Any, lengths: list[int]) -> bool:
    """Whether the value alone shows a list of episodes, and not the list of one episode's rows."""
    if lengths:
        return lengths[0] > max(len(lengths), 2) or len(set(lengths)) > 1
    return isinstance(value, (list, tuple)) and bool(value) and checks.array("an episode", value[0]).ndim > 1
