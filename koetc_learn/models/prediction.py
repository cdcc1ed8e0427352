"""Running a model along a log and on from it, and scoring what it predicts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn._support.display import Rows, as_text, html_rows, printable
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.regression import rms
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError
from koetc_learn.models.dynamics import Ensemble, MeasuredEnsemble
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import Surrogate

SAME_PERIOD = 0.01  # two logs of one rig differ by so much through their clocks alone
WARM_UP = 50  # samples, or a quarter of a shorter episode, in which the estimate still depends on its start


class Episodes(NamedTuple):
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


class Predictor(Protocol):
    lag: ClassVar[int]  # the state of row k has seen the rows up to k - lag

    @property
    def A(self) -> Array:
        """Of the leading entries of the state."""

    def states(self, y: Array, u: Array) -> Array:
        """One for each row. The plant is taken to have rested before the first."""

    def advance(self, state: Array, u: Array) -> Array:
        """Without a measurement."""

    def outputs(self, state: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class LiftedPredictor:
    """`z+ = A z + B u`. A prediction is not lifted again, since a controller's is not."""

    lag: ClassVar[int] = 0
    coords: Coordinates
    lift: Lift
    A: Array
    B: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "_readout", self.lift.readout(self.coords.n))

    @torch.no_grad()
    def states(self, y: Array, u: Array) -> Array:
        rows, lags = np.arange(y.shape[1]), range(self.coords.delays + 1)
        past = [y[:, np.maximum(rows - lag, 0)] for lag in lags]
        past += [u[:, np.maximum(rows - lag, 0)] * (rows >= lag)[:, None] for lag in lags[1:]]
        return self.lift(torch.from_numpy(np.concatenate(past, -1))).numpy()

    def advance(self, state: Array, u: Array) -> Array:
        return state @ self.A.T + u @ self.B.T

    def outputs(self, state: Array) -> Array:
        return state @ self._readout  # type: ignore[attr-defined]


class CorePredictor:
    """The first member of an ensemble of state-space models, with its Kalman filter and any maps."""

    lag: ClassVar[int] = 1

    def __init__(self, cores: StateSpaceEnsemble) -> None:
        self._model, self._n = cores.nominal().ensemble(), cores.noise.shape[-1]
        self.A = cores.models()[0].A

    @torch.no_grad()
    def states(self, y: Array, u: Array) -> Array:
        model, (outputs, inputs) = self._model, (torch.tensor(part)[None].unbind(2) for part in (y, u))
        states = [model.first(outputs[0])]
        for seen, applied in zip(outputs[:-1], inputs, strict=False):
            states.append(model.advance(states[-1], applied, model.innovation(states[-1], seen)))
        return torch.stack(states, 2)[0].numpy()

    def advance(self, state: Array, u: Array) -> Array:
        batch = _batch(state)
        return (
            self._model.advance(batch, _batch(u), batch.new_zeros(1, batch.shape[1], self._n))
            .numpy()
            .reshape(state.shape)
        )

    def outputs(self, state: Array) -> Array:
        return self._model.outputs(_batch(state)).numpy().reshape(*state.shape[:-1], -1)


def _batch(rows: Array) -> torch.Tensor:
    return torch.tensor(rows.reshape(1, -1, rows.shape[-1]))


def predictions(model: Predictor, y: Array, u: Array, warmup: int) -> Iterator[Array]:
    """For h = 1, 2, ...: the rows from `warmup - 1 + h` on, each predicted from those up to h rows before it.

    y and u are episodes of equal length, with a row of u for each of y.
    """
    state, row = model.states(y, u)[:, warmup - 1 + model.lag :], warmup - 1 + model.lag
    if model.lag and state.size:
        yield model.outputs(state)
    while state.shape[1] > 1:
        state, row = model.advance(state[:, :-1], u[:, row:-1]), row + 1
        yield model.outputs(state)


def free_run(model: Predictor, y: Array, u: Array, warmup: int) -> Array:
    """The rows from `warmup` on, predicted from those before it."""
    row = warmup - 1 + model.lag
    states = [model.states(y[:, : row + 1], u[:, : row + 1])[:, -1]]
    for k in range(row, y.shape[1] - 1):
        states.append(model.advance(states[-1], u[:, k]))
    return model.outputs(np.stack(states, 1))[:, 1 - model.lag :]


class Forecast(NamedTuple):
    measured: Array  # (rows, n)
    predicted: Array  # (horizon, rows, n): entry [h, k] predicts row k from measurements up to row k - h - 1, or is NaN

    @classmethod
    def of(cls, model: Predictor, y: Array, u: Array, horizon: int, warmup: int) -> "Forecast":
        """Of one episode."""
        predicted = np.full((horizon, *y.shape), np.nan)
        for h, rows in zip(range(horizon), predictions(model, y[None], u[None], warmup), strict=False):
            predicted[h, warmup + h :] = rows[0]
        return cls(y, predicted)

    def fit(self, steps: int, spread: Array) -> float:
        """`1 - rms(error) / spread` of the worst output, so many steps ahead."""
        errors = (self.predicted[steps - 1] - self.measured) / spread
        return float(1 - (rms(errors[np.isfinite(errors[:, 0])])).max())


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """Each array has an entry for each state. A prediction that overflowed has an infinite error.

    Attributes:
        error: the rms error, in the user's units.
        fit: `100 (1 - error / spread)`, in per cent, with the standard deviation of the rows that were predicted.
        no_change_error, no_change_fit: the same, for a prediction that keeps the last value that it saw.
        horizon: in steps, or None for the free run.
    """

    names: tuple[str, ...]
    horizon: int | None
    error: Array
    no_change_error: Array
    spread: Array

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

    def __repr__(self) -> str:
        return printable(as_text(self.table(), ""))

    def _repr_html_(self) -> str:
        return html_rows(self.table())


def free_run_score(model: Predictor, coords: Coordinates, log: Sequence[Episodes], warmup: int) -> Score:
    found = [(y[:, warmup:], free_run(model, y, u, warmup), y[:, warmup - 1 : warmup]) for _, y, u in log]
    return _score(coords, None, found)


def horizon_scores(
    model: Predictor, coords: Coordinates, log: Sequence[Episodes], warmup: int, horizons: Sequence[int]
) -> list[Score]:
    """Every row after the warm-up starts a prediction. Horizons that no episode has room for are left out."""
    found: dict[int, list[tuple[Array, Array, Array]]] = {}
    for _, y, u in log:
        for h, rows in enumerate(islice(predictions(model, y, u, warmup), max(horizons)), 1):
            if h in horizons:
                found.setdefault(h, []).append((y[:, warmup - 1 + h :], rows, y[:, warmup - 1 : -h]))
    return [_score(coords, h, found[h]) for h in sorted(found)]


def _score(coords: Coordinates, horizon: int | None, found: list[tuple[Array, Array, Array]]) -> Score:
    """`found` holds what was measured, what was predicted, and what had been seen last."""

    def error(kind: int) -> Array:
        # An angle's error goes the short way round.
        errors = [coords.deviation(coords.state + one[kind] - one[0]).reshape(-1, coords.n) for one in found]
        return np.nan_to_num(np.sqrt(np.square(np.vstack(errors)).mean(0)), nan=np.inf, posinf=np.inf)

    spread = np.vstack([one[0].reshape(-1, coords.n) for one in found]).std(0)
    return Score(coords.state_names, horizon, error(1), error(2), np.maximum(spread, 1e-300))


def percent(fit: float) -> str:
    return f"{fit:.1f}%" if fit > -1000 else "diverges"


class SimulatedPlant(Protocol):
    """Holds a batch of plants. States are NaN for those that have failed."""

    size: int  # of the state that a disturbance acts on
    start: Array  # the measured states (N, n) at step 0

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array: ...

    def sensed(self, noise: Array) -> Array:
        """What the white `noise` (N, n) adds to this step's measurement."""
        return noise


class SurrogatePlant(SimulatedPlant):
    """Steps an ensemble of one member. Its noise has the size `logged_noise`, to which the simulator's is related."""

    def __init__(self, ensemble: Ensemble, coords: Coordinates, logged_noise: Array, x0: Array) -> None:
        self._ensemble, self._coords, self._logged_noise = ensemble, coords, logged_noise
        self.size, self.start = x0.shape[1], x0
        self._state: torch.Tensor | None = None
        self._noise = torch.zeros(1, *x0.shape, dtype=torch.float64)

    def sensed(self, noise: Array) -> Array:
        self._noise = self._ensemble.coloured(torch.from_numpy(noise / self._logged_noise)[None])
        return self._noise[0].numpy()

    def advance(self, u: Array, disturbance: Array | float, alive: Any) -> Array:
        ensemble, coords = self._ensemble, self._coords
        if self._state is None:
            self._state = ensemble.first(torch.from_numpy(coords.at_rest(coords.deviation(self.start)))[None])
        self._state = ensemble.advance(self._state, torch.from_numpy(u - coords.input)[None], self._noise)
        if isinstance(disturbance, np.ndarray):
            self._state = ensemble.pushed(self._state, torch.from_numpy(disturbance)[None])
        return ensemble.outputs(self._state)[0].numpy() + coords.state


def surrogate_plant(
    surrogate: Surrogate | StateSpaceEnsemble | None, coords: Coordinates, noise: Array, x0: Array
) -> SimulatedPlant:
    """The first of the linear models, or the networks' mean. `noise` is that of the log."""
    if surrogate is None:
        raise ArgumentError("This controller carries no surrogate. Pass a plant.")
    if isinstance(surrogate, StateSpaceEnsemble):
        return SurrogatePlant(surrogate.nominal().ensemble(), coords, noise, x0)
    unit = np.ones(coords.n)
    return SurrogatePlant(MeasuredEnsemble(surrogate, coords, torch.from_numpy(unit)), coords, unit, x0)
