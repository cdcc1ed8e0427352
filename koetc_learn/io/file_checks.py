"""A file's description against its tensors, and its settings against their ranges, before anything is built.

A checksum only shows that a file is as it was written. Each check raises an error that names the entry.
"""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Json, Named
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.io.tensor_files import prefixed
from koetc_learn.models.hammerstein_wiener import StaticMaps

Shapes = dict[str, tuple[int, ...]]
SPARE_NUMBERS, GROWTH = 2**20, 16  # that a dictionary may take: so many, and so many times those in its file
MAY_BE_INFINITE = ("input_limits", "input_rates")


def check_parts(description: Named, tensors: dict[str, Tensor]) -> None:
    """What controllers and models share."""
    for name, tensor in tensors.items():
        own = name.startswith(("lift.dictionary.", "validity."))
        if name.startswith("lift.") and tensor.isnan().any():
            raise ValueError(f"{name} holds NaN")
        if not own and (
            tensor.dtype != torch.float64
            or not (tensor.isfinite() | (tensor.isinf() & (name in MAY_BE_INFINITE))).all()
        ):
            raise ValueError(f"{name} must hold finite numbers in double precision")
    n, m, (rows, p) = len(tensors["operating_state"]), len(tensors["operating_input"]), tensors["lift.mixing"].shape
    for key, count in (("state_names", n), ("input_names", m)):
        if not n or not isinstance(names := description[key], list) or [type(name) for name in names] != [str] * count:
            raise ValueError(f"{key} must list {count} names")
    if description["sample_time"] is not None:
        checks.number("sample_time", description["sample_time"], positive=True)
    checks.instance("info", description["info"], dict, "{}")
    size = n + checks.whole("delays", description["delays"]) * (n + m)
    shapes: Shapes = {"operating_state": (n,), "operating_input": (m,), "turns": (n,), "state_range": (2, n)}
    if checks.whole("uncontrolled", description.get("uncontrolled", 0)) > m:
        raise ValueError("uncontrolled must count some of the inputs")
    if "exogenous_names" in description or any(name.startswith("feedforward.") for name in tensors):
        shapes |= _feedforward_shapes(description["exogenous_names"], tensors, n, m)
    if "lift.encoder" in tensors or "lift.decoder" in tensors:
        shapes |= {
            "lift.encoder": (size, len(tensors["lift.decoder"])),
            "lift.decoder": (tensors["lift.encoder"].shape[1], size),
        }
        size = len(tensors["lift.decoder"])
    if any(name.startswith("observer.") for name in tensors):
        shapes |= _observer_shapes(description, tensors, n, m, size := len(tensors["lift.scaling"]))
    _check_shapes(tensors, shapes | {"lift.scaling": (size, size), "A": (p, p), "B": (p, m)})
    for prefix in ("cores", "surrogate"):
        _check_shapes(tensors, _ensemble_shapes(prefix, tensors, n, m, n + description["delays"] * (n + m)))
    if rows < size or ("turns" in tensors and (tensors["turns"] < 0).any()):
        raise ValueError("lift.mixing or turns do not fit the window")
    _check_dictionary(description["dictionary"], sum(tensor.numel() for tensor in tensors.values()), max(size, n))


def check_controller(description: Named, tensors: dict[str, Tensor]) -> None:
    n, m, p = (len(tensors[name]) for name in ("operating_state", "operating_input", "A"))
    shapes: Shapes = {"K": (m, p), "S": (p, p), "Q": (n, n), "R": (m, m), "noise": (n,), "input_rates": (m,)}
    _check_shapes(tensors, shapes | {"input_limits": (2, m), "logged_range": (2, n), "outage.P": (p, p)})
    if not m or description.get("uncontrolled"):
        raise ValueError("a controller must have inputs, and set them all")
    checks.decay_rate(description["alpha"])
    checks.number(
        "gamma", description["gamma"], positive=True, at_most=checks.number("gamma_star", description["gamma_star"])
    )
    checks.number("deadband", description["deadband"], at_most=1e150)
    if description["heartbeat"] is not None:
        checks.whole("heartbeat", description["heartbeat"], 1)
    if "input_limits" in tensors and not (tensors["input_limits"][0] < tensors["input_limits"][1]).all():
        raise ValueError("input_limits must be (low, high)")
    if (tensors["noise"] < 0).any() or ("input_rates" in tensors and not (tensors["input_rates"] > 0).all()):
        raise ValueError("noise and input_rates must not be negative")
    if ("observer.start" in tensors) != ("logged_range" in tensors):
        raise ValueError("logged_range goes with an observer")


def _observer_shapes(description: Named, tensors: dict[str, Tensor], n: int, m: int, order: int) -> Shapes:
    track, memory, states = (
        description["track"],
        tensors["observer.start"].shape[-1],
        tensors["observer.transition"].shape[-1],
    )
    valid = isinstance(track, list) and all(type(index) is int and 0 <= index < n for index in track)
    if not valid or len(set(track)) != len(track) or len(track) > m or description["delays"]:
        raise ValueError("track must list distinct outputs, at most one for each input, and goes without delays")
    if not order <= states <= memory or (memory - states) % max(m, 1):
        raise ValueError("the observer's memory does not fit its states and inputs")
    known = memory + n + len(track)
    return {
        "observer.start": (n, memory), "observer.transition": (memory + n + m, states), "expected": (memory, n),
        "observer.readout": (known, order + m), "observer.resting": (known, n),
        "observer.reading": (order, tensors.get("observer.reading", torch.empty(0)).shape[-1]),
    }  # fmt: skip


def _feedforward_shapes(names: Json, tensors: dict[str, Tensor], n: int, m: int) -> Shapes:
    size, r = len(tensors["feedforward.step"]), len(names)
    if not isinstance(names, list) or {type(name) for name in names} != {str} or r > size:
        raise ValueError("exogenous_names must list the measured disturbances")
    curves = tensors.get("feedforward.curves", torch.empty(2, r, 0))
    if not (curves[0].diff() > 0).all():
        raise ValueError("the knots of feedforward.curves must rise")
    shapes: Shapes = {"operating": (r,), "spread": (r,), "entry": (r, size), "step": (size, size), "outputs": (size, n)}
    return prefixed(
        "feedforward", shapes | {"acting": (size, m), "sent": (size, m), "curves": (2, r, curves.shape[-1])}
    )


def _ensemble_shapes(prefix: str, tensors: dict[str, Tensor], n: int, m: int, window: int) -> Shapes:
    shapes: Shapes = {}
    if (W := tensors.get(f"{prefix}.W")) is not None:
        members, _, hidden = W.shape
        shapes = {
            "L": (window + m, n),
            "W": (window + m, hidden),
            "b": (1, hidden),
            "G": (window + m, hidden),
            "V": (hidden, n),
        }
    elif (transition := tensors.get(f"{prefix}.transition")) is not None:
        (members, _, order), size = transition.shape, tensors[f"{prefix}.output"].shape[1]
        shapes = {"start": (n, size), "transition": (size + m + n, order), "output": (size, n), "noise": (n, n)}
    return {f"{prefix}.{name}": (members, *shape) for name, shape in shapes.items()}


def _check_shapes(tensors: dict[str, Tensor], shapes: Shapes) -> None:
    for name, shape in shapes.items():
        if name in tensors and tuple(tensors[name].shape) != shape:
            raise ValueError(f"{name} has shape {tuple(tensors[name].shape)}, and the rest of the file needs {shape}")


def _check_dictionary(described: Named, in_the_file: int, most_states: int) -> None:
    kind, config = Dictionary.known.get(described["kind"]), described["config"]
    if kind is None:  # of which building it says more
        return
    if isinstance(config.get("n"), int) and kind.built_in() and config["n"] > most_states:
        raise ValueError(f"its dictionary is for {config['n']} states")
    numbers = kind.numbers_for(**config) if kind.built_in() else 0
    with suppress(Exception), torch.device("meta"):  # a user's class is built without memory, if it allows that
        numbers = numbers if kind.built_in() else sum(part.numel() for part in kind(**config).state_dict().values())
    if numbers > SPARE_NUMBERS + GROWTH * in_the_file:
        raise ValueError("its dictionary is described as far larger than its tensors are")


def checked_maps(tables: dict[str, Array], n: int, m: int, reading: Array | None) -> StaticMaps:
    """Of a file. Raises ValueError for tables that the loop could not invert, or that fit no such plant."""
    count, k = tables["sensor"].shape[-1], 0 if reading is None else reading.shape[-1]
    shapes: dict[str, tuple[int, ...]] = {"sensor": (2, n, count), "actuator": (2, m, count)}
    shapes |= {"knots": (k, count), "coupling": (2 * m + m * (k - n), k, count)} if k else {}
    if {name: table.shape for name, table in tables.items()} != shapes or count < 3 or k not in (0, n, 2 * n):
        raise ValueError("the maps' tables do not fit its outputs and inputs")
    rising = (np.diff(table) > 0 for name, table in tables.items() if name != "coupling")
    if not all(np.isfinite(table).all() for table in tables.values()) or not all(map(np.all, rising)):
        raise ValueError("its maps must be finite and rising")
    return StaticMaps(**tables)
