"""A model or a controller that was made on reduced states, as one that takes and gives the logged ones."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from koetc_learn._support.aliases import Array, Named
from koetc_learn._support.devices import to_tensor
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.reduction import Reduction
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift, checked_dictionary
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.estimator import Observer
from koetc_learn.models.model import Model
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import NeuralEnsemble

Whole = TypeVar("Whole", Model, Controller)


def resized(dictionary: Dictionary, reduction: Reduction | None) -> Dictionary:
    """For the reduced states. It may have been made for those or for the logged ones."""
    if reduction is None or checked_dictionary(dictionary, None).n == reduction.rank:
        return dictionary
    if (found := checked_dictionary(dictionary, reduction.data.n).widened(reduction.rank)).n != reduction.rank:
        raise ArgumentError(
            f"The states are reduced to {reduction.rank} directions, and {type(dictionary).__name__} cannot be "
            "resized. "
            f"Make it for n={reduction.rank}, and give rank={reduction.rank}."
        )
    return found


def expanded(whole: Whole, reduction: Reduction | None) -> Whole:
    if reduction is None:
        return whole
    decoder, inner, lift = reduction.decoder, whole.coords, whole.lift_module
    parts: Named = {
        "coords": replace(inner, state=reduction.state, state_names=reduction.data.state_names),
        "state_range": np.quantile(reduction.snapshots, [0.05, 0.95], axis=0) + reduction.state,
        "cores": whole.cores and _ensemble(whole.cores, reduction, inner),
        "feedforward": whole.feedforward and replace(whole.feedforward, outputs=whole.feedforward.outputs @ decoder),
        "info": whole.info | {"rank": reduction.rank},
    }
    if whole.observer is None:
        parts["lift_module"] = Lift(
            lift.dictionary, lift.scaling, lift.mixing, *map(to_tensor, reduction.of_windows(inner))
        )
    else:
        parts["observer"] = _observer(whole.observer, reduction)
    if isinstance(whole, Controller):
        rows, noise = reduction.data.state_rows, np.sqrt(whole.noise**2 @ decoder**2)
        parts |= {
            "Q": reduction.weight,
            "noise": np.hypot(noise, reduction.left_out) if noise.any() else noise,
            "surrogate": whole.surrogate and _ensemble(whole.surrogate, reduction, inner),
            "logged_range": whole.observer and np.array([rows.min(0), rows.max(0)]),
            "validity": None,
        }
        if record := whole.info.get("observer"):
            push = np.sqrt(np.square(record["events"]["push"]) @ decoder**2).tolist()
            record = record | {"events": record["events"] | {"push": push}}
            if reduction.tracked:
                record["tour"] = (record["tour"] + reduction.state[list(reduction.tracked)]).tolist()
            parts["info"] |= {"observer": record}
    return replace(whole, **parts)


def _observer(observer: Observer, reduction: Reduction) -> Observer:
    def reading(matrix: Array) -> Array:
        rest = len(matrix) - observer.size - reduction.rank
        return block_diag(np.eye(observer.size), reduction.encoder, np.eye(rest)) @ matrix

    return Observer(
        reduction.encoder @ observer.start, reading(observer.transition), reading(observer.readout),
        reading(observer.resting) @ reduction.decoder, reduction.tracked,
        expected=observer.expected @ reduction.decoder,
    )  # fmt: skip


def _ensemble(
    model: NeuralEnsemble | StateSpaceEnsemble, reduction: Reduction, coords: Coordinates
) -> NeuralEnsemble | StateSpaceEnsemble:
    encoder, decoder = reduction.encoder, reduction.decoder
    if isinstance(model, NeuralEnsemble):
        into = block_diag(reduction.of_windows(coords)[0], np.eye(coords.m))
        return NeuralEnsemble(into @ model.L @ decoder, into @ model.W, model.b, into @ model.G, model.V @ decoder)
    into = block_diag(np.eye(model.transition.shape[1] - reduction.rank), encoder)
    noise = np.pad(model.noise @ decoder, ((0, 0), (0, len(encoder) - reduction.rank), (0, 0)))
    return StateSpaceEnsemble(encoder @ model.start, into @ model.transition, model.output @ decoder, noise)
