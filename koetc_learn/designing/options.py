"""The arguments that `design` and `train` share, and their checks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn._support.devices import resolve
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.labels import in_order
from koetc_learn.data.operating_point import make_coordinates
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError
from koetc_learn.io.logs.table import matches
from koetc_learn.lmi.layers import BACKENDS
from koetc_learn.loop.holds import Hold
from koetc_learn.loop.link import Link
from koetc_learn.loop.triggers import PeriodicTrigger, Trigger
from koetc_learn.models.model import Model
from koetc_learn.models.prediction import check_columns


@dataclass(frozen=True, eq=False)
class Options:
    """`design` describes them. What can be checked without the data is checked here, and the rest by `Problem.of`."""

    alpha: float | None = None
    time_constant: float | None = None
    settling_time: float | None = None
    Q: Any = None
    R: Any = None
    hold: Any = "zoh"
    trigger: Any = "static"
    period: int | None = None
    deadband: float | str | None = None
    heartbeat: int | None = None
    delays: int = 0
    observer: int | str | None = None
    track: Any = None
    operating_point: Any = None
    input_limits: Any = None
    input_rates: Any = None
    link: Any = None
    backend: str = "auto"
    device: Any = "cpu"

    def __post_init__(self) -> None:
        vars(self).update(
            hold=Hold.of(self.hold),
            trigger=_trigger(self.trigger, self.period),
            deadband=_deadband(self.deadband),
            heartbeat=None if self.heartbeat is None else checks.whole("heartbeat", self.heartbeat, 1),
            link=Link.of(self.link),
            backend=checks.choice("backend", self.backend, BACKENDS),
            device=resolve(self.device),
        )


def from_arguments(kind: Any, arguments: Mapping[str, Any]) -> Any:
    """The dataclass `kind`, from those of a call's arguments that are its fields."""
    return kind(**{field.name: arguments[field.name] for field in fields(kind) if field.name in arguments})


def given_rate(alpha: Any, time_constant: Any, settling_time: Any, sample_time: float) -> float | None:
    """The state shrinks by sqrt(alpha) a step, and settles (to 2 %) in four time constants."""
    if sum(value is not None for value in (alpha, time_constant, settling_time)) > 1:
        raise ArgumentError("Give only one of alpha, time_constant and settling_time.")
    if settling_time is not None:
        time_constant = checks.number("settling_time", settling_time, positive=True) / 4
    if time_constant is None:
        return None if alpha is None else checks.decay_rate(alpha)
    steps = checks.number("time_constant", time_constant, positive=True) / sample_time
    if steps < 0.3:
        raise ArgumentError(
            f"The time constant is {steps:.2g} sample periods, which no sampled loop can follow. Times are in "
            "samples unless the data have a sample time: give one, or a longer time."
        )
    return math.exp(-2 / steps)


def checked_limits(input_limits: Any, coords: Coordinates) -> Array | None:
    if input_limits is None:
        return None
    try:
        low, high = input_limits
    except (TypeError, ValueError):
        raise ArgumentError(f"input_limits must be (low, high), got {input_limits!r}.") from None
    limits = np.array([checks.vector("Each of input_limits", side, coords.m, infinite=True) for side in (low, high)])
    if not ((limits[0] <= coords.input) & (coords.input <= limits[1]) & (limits[0] < limits[1])).all():
        raise ArgumentError(
            f"input_limits must be (low, high) around the operating input {coords.input.tolist()}, "
            f"got low {limits[0].tolist()} and high {limits[1].tolist()}."
        )
    return limits


def checked_rates(input_rates: Any, coords: Coordinates) -> Array | None:
    if input_rates is None:
        return None
    found = checks.vector(
        "input_rates", in_order("input_rates", input_rates, coords.input_names), coords.m, infinite=True
    )
    if not (found > 0).all():
        raise ArgumentError(f"input_rates must be positive, or inf for an input without one; got {found.tolist()}.")
    return found


def _deadband(given: Any) -> float | str | None:
    if isinstance(given, str) and given != "auto":
        raise ArgumentError(f'deadband must be a number, "auto" or None, got {given!r}.')
    return given if given is None or isinstance(given, str) else checks.number("deadband", given)


def _trigger(given: Any, period: Any) -> Trigger:
    if period is None:
        return Trigger.of(given)
    if not isinstance(given, str) or given != PeriodicTrigger.name:
        raise ArgumentError('period goes with trigger="periodic". To bound the silence of another, give heartbeat.')
    return PeriodicTrigger(period)


def tracked_outputs(track: Any, coords: Coordinates) -> tuple[int, ...]:
    """Indices among the logged states."""
    if track is None:
        return ()
    names, tracked = list(coords.state_names), []
    for one in track if np.iterable(track) and not isinstance(track, str) else [track]:
        is_index = isinstance(one, (int, np.integer)) and not isinstance(one, bool) and 0 <= one < coords.n
        found = [int(one)] if is_index else matches(one, names) if isinstance(one, str) else []
        if len(found) != 1:
            raise ArgumentError(f"track lists logged states, by a name from {names} or by index from 0; got {one!r}.")
        tracked += found
    if len(set(tracked)) < len(tracked):
        raise ArgumentError(f"track names an output twice: {track!r}. List each once.")
    if len(tracked) > coords.m:
        raise ArgumentError(
            f"track lists {len(tracked)} outputs, and the inputs can hold at most {coords.m} "
            "at a set-point. Track fewer: the others are still regulated."
        )
    return tuple(tracked)


def adopted(given: Options, model: Model, data: Trajectories) -> Options:
    """The options with the model's delays, observer and operating point. Others that were given are refused."""
    check_columns(data, coords := model.coords)
    order = None if model.cores is None else len(model.predictor.A)
    same = {
        "delays": given.delays in (0, coords.delays),
        "observer": given.observer in (None, order, order and "auto"),
        "operating_point": given.operating_point is None,
    }
    if not same["operating_point"]:
        wanted, estimated = make_coordinates(data, given.operating_point, 0)
        same["operating_point"] = np.allclose(wanted.state, coords.state) and (
            estimated or np.allclose(wanted.input, coords.input)
        )
    for name in (name for name, agrees in same.items() if not agrees):
        raise ArgumentError(
            f"{name}={getattr(given, name)!r} is not that of the model. Leave it out, or give it to fit as well."
        )
    return replace(
        given, delays=coords.delays, observer=order, operating_point={"state": coords.state, "input": coords.input}
    )
