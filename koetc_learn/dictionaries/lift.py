"""A dictionary together with the scaling before it and the mixing after it."""

import copy
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Foreign, Given, Map, Values
from koetc_learn._support.arrays import is_tensor, library, times, to_array, unchanged
from koetc_learn._support.devices import CPU, cpu_default, on_arrays, to_float64, to_tensor
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries.base import LARGE_BATCH, Dictionary
from koetc_learn.errors import ArgumentError

CACHED_ROWS = 3000  # whose features are worked out together. On 100,000 rows, that halves the time

Module = TypeVar("Module", bound=nn.Module)


class Lift(nn.Module):
    """`z = [s, features(s)] @ mixing` with `s = window @ scaling`.

    Where the states are reduced, the window first passes through `encoder`, which `decoder` undoes.
    """

    scaling: Tensor
    mixing: Tensor
    encoder: Tensor | None
    decoder: Tensor | None

    def __init__(
        self,
        dictionary: Dictionary,
        scaling: Tensor,
        mixing: Tensor,
        encoder: Tensor | None = None,
        decoder: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.dictionary = dictionary
        self.register_buffer("scaling", scaling)
        self.register_buffer("mixing", mixing)
        self.register_buffer("encoder", encoder)
        self.register_buffer("decoder", decoder)

    @classmethod
    def unmixed(cls, dictionary: Dictionary, scaling: Tensor | None = None) -> "Lift":
        """The dictionary's own observables, and then what else the window holds. Nothing is copied."""
        origin = next(dictionary.parameters(), dictionary.origin).new_zeros(3, dictionary.n)
        if (features := dictionary.evaluator()(origin)).shape[:-1] != origin.shape[:-1]:
            raise ArgumentError(
                f"{type(dictionary).__name__}.features must map (N, n) to (N, q); it mapped {tuple(origin.shape)} to "
                f"{tuple(features.shape)}."
            )
        n, size = dictionary.n, dictionary.n if scaling is None else len(scaling)
        mixing = torch.eye(size + features.shape[1], dtype=origin.dtype, device=origin.device)
        scaling = mixing[:n, :n].clone() if scaling is None else scaling
        if (order := dictionary.order()) is not None:
            mixing = mixing[:, [index if index < n else index + size - n for index in order] + list(range(n, size))]
        return cls(dictionary, scaling, mixing)

    @classmethod
    def as_given(cls, dictionary: Dictionary, coords: Coordinates, windows: Array, scaling: Array | None) -> "Lift":
        """A private copy of the dictionary, adapted to `windows`, with its observables unmixed."""
        size = windows.shape[1]
        with cpu_default(), torch.no_grad():
            dictionary = copy.deepcopy(checked_dictionary(dictionary, coords.n)).widened(size).to(CPU, torch.float64)
            if dictionary.n > size:
                raise ArgumentError(
                    f"{type(dictionary).__name__} is for {dictionary.n} states and cannot be resized to the observer's "
                    f"{size}. Give observer={dictionary.n} or more, or use Autoencoder, RBF or Polynomial."
                )
            matrix = to_tensor(np.eye(size) if scaling is None else scaling)
            dictionary.eval().adapt((to_tensor(windows) @ matrix)[:, : dictionary.n])
            return cls.unmixed(dictionary, matrix)

    @classmethod
    def linear(cls, dictionary: Dictionary, size: int) -> "Lift":
        """`z = window`. A copy of the dictionary is kept for the record."""
        return cls(copy.deepcopy(dictionary).to(CPU, torch.float64), to_tensor(np.eye(size)), to_tensor(np.eye(size)))

    def mixed(self, mixing: Tensor) -> "Lift":
        """The same dictionary and scaling. A batch of mixings (b, rows, p) lifts windows (..., b, N, d)."""
        return Lift(self.dictionary, self.scaling, mixing, self.encoder, self.decoder)

    @property
    def nonlinear(self) -> Tensor:
        """Which of the p observables contain a feature."""
        return (self.mixing[..., len(self.scaling) :, :] != 0).any(-2)

    def readout(self, count: int, convert: Map = to_array) -> Values:
        """The matrix (p, count) that recovers the leading entries of the window from z."""
        unmixed = torch.linalg.pinv(to_float64(self.mixing))[..., : len(self.scaling)]
        unscaling = torch.linalg.inv_ex(to_float64(self.scaling)).inverse
        return convert(unmixed @ (unscaling if self.decoder is None else unscaling @ self.decoder)[:, :count])

    def evaluator(self, convert: Map = unchanged) -> Map:
        """The lift of windows (..., d) as a plain function, for loops that call it many times."""
        size, mixing = len(self.scaling), self.mixing
        scaling = self.scaling if self.encoder is None else self.encoder @ self.scaling
        direct, through = convert(scaling @ mixing[..., :size, :]), convert(mixing[..., size:, :])
        if mixing.shape[-2] == size or (mixing.is_cpu and not mixing.requires_grad and not self.nonlinear.any()):
            return lambda window: window @ direct
        few, seen = self.dictionary.evaluator(convert), convert(scaling[:, : self.dictionary.n])
        # NumPy is the quicker to call, and torch has the faster exponentials.
        many = few if convert is unchanged else on_arrays(self.dictionary.evaluator())

        def in_parts(rows: Values) -> Values:
            size = CACHED_ROWS if mixing.is_cpu else len(rows)
            return library(rows).concatenate([many(rows[first : first + size]) for first in range(0, len(rows), size)])

        def lift(window: Values) -> Values:
            rows = window.reshape(-1, len(scaling))
            features = few if len(rows) < LARGE_BATCH else many if len(rows) < 2 * CACHED_ROWS else in_parts
            if through.ndim > 2:
                return window @ direct + features(rows @ seen).reshape(*window.shape[:-1], -1) @ through
            z = times(features(times(rows, seen)), through, times(rows, direct))
            return z.reshape(*window.shape[:-1], through.shape[1])

        return lift

    def forward(self, window: Values) -> Values:
        """(..., d) -> (..., p), for an array or a tensor."""
        return self.evaluator(unchanged if is_tensor(window) else to_array)(window)


class Lifts(Lift):
    """One lift for each design of a batch. Windows are (..., designs, N, d)."""

    def __init__(self, each: list[Lift]) -> None:
        super().__init__(each[0].dictionary, each[0].scaling, each[0].mixing)
        self.each: Foreign = nn.ModuleList(each)

    def evaluator(self, convert: Map = unchanged) -> Map:
        each = [lift.evaluator(convert) for lift in self.each]
        return lambda window: library(window).stack([lift(window[..., k, :, :]) for k, lift in enumerate(each)], -3)


def lifts_of(dictionaries: Given, n: int | None = None) -> list[Lift]:
    """Of one dictionary or a list, as they are now. Gradients still reach their parameters."""
    listed = dictionaries if isinstance(dictionaries, (list, tuple, nn.ModuleList)) and dictionaries else [dictionaries]
    lifts = [Lift.unmixed(snapshot(checked_dictionary(one, n), torch.clone)) for one in listed]
    if len(sizes := {(len(lift.scaling), lift.mixing.shape[1]) for lift in lifts}) > 1:
        raise ArgumentError(f"The dictionaries of a batch must have one size; their (n, p) are {sorted(sizes)}.")
    return lifts


def snapshot(module: Module, convert: Map) -> Module:
    """A copy in evaluation mode, whose floating-point tensors are `convert` of the module's own."""
    copies = {id(one): convert(one) for one in (*module.parameters(), *module.buffers()) if one.is_floating_point()}
    return copy.deepcopy(module, copies).eval()


def checked_dictionary(dictionary: Given, n: int | None) -> Dictionary:
    checks.instance("dictionary", dictionary, Dictionary, f"Polynomial({n or 2})")
    if n not in (None, dictionary.n):
        raise ArgumentError(
            f"The dictionary is for n={dictionary.n} states, and the data have {n}. Give the number "
            "of logged state columns; it is resized for delays or an observer."
        )
    return dictionary
