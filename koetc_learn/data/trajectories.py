"""Logged episodes of states and inputs, from the arrays or DataFrames that a user has."""

import copy
from collections.abc import Mapping, Sequence, Sized
from itertools import pairwise
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Foreign, Given
from koetc_learn.data.coordinates import within_half_a_turn
from koetc_learn.data.labels import holes_in, in_order, labels_of, numbered
from koetc_learn.errors import ArgumentError, DataError, warn, without_warnings

# Where the shapes allow both readings, vectors up to the first length are rows, and from the second on episodes.
SURELY_ROWS, MANY_STATES = 4, 9


class Trajectories:
    """A log of a plant `x[k+1] = f(x[k], u[k])`: one or more episodes, in your own units.

    An episode is an unbroken stretch of samples. Episodes may differ in length, and no fit pairs the end of one with
    the start of the next.

    Args:
        states: the measured values, as one episode of shape (T + 1, n) or a list of episodes. A DataFrame brings its
            column names.
        inputs: the inputs of each episode, of shape (T, m). Row k acts from sample k to sample k + 1. With T + 1 rows,
            the last is dropped, because its effect was not logged. Give None for a plant without an input.
        state_names: n names. The default is x1, x2 and so on.
        input_names: m names. The default is u1, u2 and so on.
        sample_time: the time between two samples, in seconds. Without it, all times are counted in samples.
        angles: the period of each state that wraps around, by name or index, such as `{"theta": 360}`.
        exogenous: the measured disturbances, of shape (T, r), given like the inputs.
        exogenous_names: r names. The default is d1, d2 and so on.

    Attributes:
        states: a list with an array (T + 1, n) for each episode.
        inputs: a list with an array (T, m) for each episode.
        n: the number of logged states.
        m: the number of inputs.

    Raises:
        KoetcError: if the shapes do not fit each other, or a value is not finite.

    Examples:
        >>> import numpy as np
        >>> import koetc_learn as kl
        >>> data = kl.Trajectories([np.ones((5, 2)), np.ones((3, 2))], [np.ones((4, 1)), np.ones((2, 1))])
        >>> data
        Trajectories(2 episodes, 6 samples, states=['x1', 'x2'], inputs=['u1'])
    """

    def __init__(
        self,
        states: Given,
        inputs: Given = None,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        sample_time: float | None = None,
        angles: Mapping[Any, float] | None = None,
        exogenous: Given = None,
        exogenous_names: Sequence[str] | None = None,
    ) -> None:
        xs = episodes_of(states, next(one for one in (inputs, exogenous, states) if one is not None))[0]
        state_names = names_in(xs[0]) if state_names is None and xs else state_names
        xs = as_arrays("states", xs, state_names)
        us, input_names = _beside(states, xs, "inputs", inputs, input_names)
        ds, exogenous_names = _beside(states, xs, "exogenous", exogenous, exogenous_names)
        check_orientation(xs, us)
        self.n, self.m = xs[0].shape[1], us[0].shape[1]
        self.state_names = _names("state_names", state_names, self.n, "x")
        self.input_names = _names("input_names", input_names, self.m, "u")
        self.exogenous_names = _names("exogenous_names", exogenous_names, ds[0].shape[1], "d")
        self.sample_time = None if sample_time is None else checks.number("sample_time", sample_time, positive=True)
        self.angles = _angles(angles, self.state_names)
        self.notes: list[str] = []  # what the reader of a log had to say
        self.examined = False  # for damage, by that reader
        self.prepared: Foreign = None  # see `PreparedLog.kept_for`
        self.uncontrolled = 0  # see `driven`
        self.bounds = np.cumsum([0, *map(len, xs)])
        # One row per state; the input row that ends an episode is padding.
        self.state_rows = np.empty((self.bounds[-1], self.n))
        self._driving_rows = np.zeros((self.bounds[-1], self.m + len(self.exogenous_names)))
        for index, (x, u, d, start) in enumerate(zip(xs, us, ds, self.bounds, strict=False)):
            self._check_episode(index, x, u, d)
            self.state_rows[start : start + len(x)] = x
            self._driving_rows[start : start + len(x) - 1] = np.hstack([u[: len(x) - 1], d[: len(x) - 1]])
        self.states = [self.state_rows[start:stop] for start, stop in pairwise(self.bounds)]
        self._split_the_inputs()

    def driven(self) -> "Trajectories":
        """The same rows as every fit takes them: the measured disturbances are its last, `uncontrolled` inputs."""
        if not self.exogenous_names:
            return self
        twin = copy.copy(self)
        twin.input_names, twin.exogenous_names = self.input_names + self.exogenous_names, ()
        twin.m, twin.uncontrolled = len(twin.input_names), len(self.exogenous_names)
        twin._split_the_inputs()
        return twin

    def _split_the_inputs(self) -> None:
        self.input_rows, self.exogenous_rows = np.hsplit(self._driving_rows, [self.m])
        self.inputs: list[Array] = [self.input_rows[start : stop - 1] for start, stop in pairwise(self.bounds)]
        self.exogenous: list[Array] = [self.exogenous_rows[start : stop - 1] for start, stop in pairwise(self.bounds)]

    @property
    def samples(self) -> int:
        """The number of transitions (x, u, next x)."""
        return len(self.state_rows) - len(self.states)

    @property
    def episodes(self) -> list[tuple[Array, Array]]:
        return list(zip(self.states, self.inputs, strict=True))

    @property
    def turns(self) -> Array:
        """The period of each state, or 0 if it is no angle."""
        return np.array([self.angles.get(name, 0.0) for name in self.state_names])

    def about(self, state: Array) -> "Trajectories":
        """With each angle within half a turn of `state`, and episodes split where one passes the far side."""
        if not self.angles:
            return self
        turns, xs, us = self.turns, [], []
        for x, u in zip(self.states, self.inputs, strict=True):
            x = state + within_half_a_turn(x - state, turns)
            edges = np.flatnonzero(((np.abs(np.diff(x, axis=0)) > turns / 2) & (turns > 0)).any(1)) + 1
            for start, stop in pairwise([0, *edges, len(x)]):
                xs += [x[start:stop]] * int(stop - start > 1)
                us += [u[start : stop - 1]] * int(stop - start > 1)
        return self.like(list(zip(xs, us, strict=True)))

    def like(self, episodes: Sequence[tuple[Array, Array]], state_names: Sequence[str] | None = None) -> "Trajectories":
        """Other states and inputs of the same `driven` log. If they have fewer inputs, those are its first."""
        m = episodes[0][1].shape[1] if episodes else self.m
        twin = Trajectories(
            [x for x, _ in episodes], [u for _, u in episodes] if m else None,
            state_names=state_names or self.state_names, input_names=self.input_names[:m],
            sample_time=self.sample_time, angles=self.angles,
        )  # fmt: skip
        twin.notes, twin.examined, twin.uncontrolled = self.notes, self.examined, self.uncontrolled + m - self.m
        return twin

    def __repr__(self) -> str:
        return (
            f"Trajectories({len(self.states)} episodes, {self.samples} samples, "
            f"states={list(self.state_names)}, inputs={list(self.input_names)}"
            + f", exogenous={list(self.exogenous_names)}" * bool(self.exogenous_names)
            + ")"
        )

    def _check_episode(self, index: int, x: Array, u: Array, d: Array) -> None:
        for what, rows, names in (("inputs", u, self.input_names), ("exogenous", d, self.exogenous_names)):
            if (x.shape[1], rows.shape[1]) != (self.n, len(names)) or len(rows) not in (len(x), len(x) - 1):
                raise DataError(
                    f"Episode {index} has states of shape {x.shape} and {what} of shape {rows.shape}; expected "
                    f"(T + 1, {self.n}) and (T, {len(names)}), one row per sample. Transpose if time runs along "
                    "columns."
                )
        if len(x) < 2:
            raise DataError(f"Episode {index} has too few samples: {len(x)} row, and a transition needs 2.")
        for values, names in (
            (x, self.state_names),
            (u[: len(x) - 1], self.input_names),
            (d[: len(x) - 1], self.exogenous_names),
        ):
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                raise DataError(
                    f"Episode {index}, row {row} has NaN or infinity, or a masked value, in {names[column]!r}. Split "
                    "the episode there, or read the file with read_log, which does."
                )


def _angles(given: Given, names: tuple[str, ...]) -> dict[str, float]:
    angles = {}
    for key, period in checks.instance("angles", {} if given is None else given, Mapping, "{'angle': 360}").items():
        if key not in names and key not in range(len(names)):
            raise ArgumentError(f"angles must name states, among {list(names)}, or give their indices; got {key!r}.")
        angles[key if key in names else names[key]] = checks.number("An angle's period", period, positive=True)
    return angles


def _beside(
    states: Given, xs: list[Array], what: str, given: Given, names: Sequence[str] | None
) -> tuple[list[Array], Sequence[str] | None]:
    """The episodes of the inputs or the disturbances, and their names. None has no columns."""
    if given is None or getattr(given, "shape", ())[1:][-1:] == (0,):
        return [x[:, :0] for x in xs], names
    with without_warnings():  # which the states have had
        episodes = episodes_of(states, given)[1]
    names = names_in(episodes[0]) if names is None and episodes else names
    if len(xs) != len(episodes := as_arrays(what, episodes, names)):
        raise DataError(f"Got {len(xs)} episodes of states but {len(episodes)} of {what}; they must pair up.")
    return episodes, names


def _names(name: str, given: Sequence[str] | None, count: int, letter: str) -> tuple[str, ...]:
    if given is None:
        return numbered(letter, count)
    if isinstance(given, str) or len(given) != count:
        raise DataError(f"{name} must list {count} names, got {given!r}.")
    return tuple(map(str, given))


def episodes_of(states: Given, inputs: Given) -> tuple[list[Any], list[Any]]:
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


def _vector_lengths(value: Given) -> list[int]:
    """Of the items of a list, if they are vectors."""
    if isinstance(value, (list, tuple)) and value and checks.array("an episode", value[0]).ndim == 1:
        return [int(np.size(item)) if not hasattr(item, "numel") else item.numel() for item in value]
    return []


def _lists_episodes(value: Given, lengths: list[int]) -> bool:
    """Whether the value alone shows a list of episodes, and not the list of one episode's rows."""
    if lengths:
        return lengths[0] > max(len(lengths), 2) or len(set(lengths)) > 1
    return isinstance(value, (list, tuple)) and bool(value) and checks.array("an episode", value[0]).ndim > 1


def stretches(data: Trajectories, longest: int, most: int) -> list[tuple[Array, Array]]:
    """States and inputs of pieces from all over the log, with about `most` samples at most."""
    pieces = [
        (x[start : start + longest + 1], u[start : start + longest])
        for x, u in data.episodes
        for start in range(0, len(u), longest)
    ]
    return pieces[:: data.samples // most + 1]
