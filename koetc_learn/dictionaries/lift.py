"""A dictionary together with the scaling before it and the mixing after it."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support.aliases import Array
from koetc_learn._support.devices import CPU, cpu_default
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries.base import Dictionary, Map
from koetc_learn.errors import ArgumentError


class Lift(nn.Module):
    """`z = [s, features(s)] @ mixing` with `s = window @ scaling`."""

    scaling: Tensor
    mixing: Tensor

    def __init__(self, dictionary: Dictionary, scaling: Tensor, mixing: Tensor) -> None:
        super().__init__()
        self.dictionary = dictionary
        self.register_buffer("scaling", scaling)
        self.register_buffer("mixing", mixing)

    @classmethod
    def as_given(cls, dictionary: Dictionary, coords: Coordinates, windows: Array, scaling: Array | None) -> "Lift":
        """A private copy of the dictionary, adapted to `windows`, with its observables unmixed."""
        checked_dictionary(dictionary, coords)
        with cpu_default(), torch.no_grad():
            size = windows.shape[1]
            dictionary = copy.deepcopy(dictionary).widened(size).to(CPU, torch.float64).eval()
            if dictionary.n > size:
                raise ArgumentError(
                    f"{type(dictionary).__name__} is for {dictionary.n} states and cannot be resized to the observer's "
                    f"{size}. Give observer={dictionary.n} or more, or use Autoencoder, RBF or Polynomial."
                )
            matrix = torch.eye(size, dtype=torch.float64) if scaling is None else torch.tensor(scaling)
            states = (torch.tensor(windows) @ matrix)[:, : dictionary.n]
            dictionary.adapt(states)
            features = dictionary.evaluator()(states[:3])
            if features.shape[:-1] != states[:3].shape[:-1]:
                raise ArgumentError(
                    f"{type(dictionary).__name__}.features must map (N, n) to (N, q); it mapped "
                    f"{tuple(states[:3].shape)} to {tuple(features.shape)}."
                )
            mixing = torch.eye(size + features.shape[1], dtype=torch.float64)
        if (order := dictionary.order()) is not None:
            delayed = size - dictionary.n
            columns = [index if index < dictionary.n else index + delayed for index in order]
            mixing = mixing[:, columns + list(range(dictionary.n, size))]
        return cls(dictionary, matrix, mixing)

    @classmethod
    def linear(cls, dictionary: Dictionary, size: int) -> "Lift":
        """`z = window`. A copy of the dictionary is kept for the record."""
        with cpu_default():
            eye = torch.eye(size, dtype=torch.float64)
            return cls(copy.deepcopy(dictionary).to(CPU, torch.float64), eye, eye.clone())

    @property
    def nonlinear(self) -> Tensor:
        """Which of the p observables contain a feature."""
        return (self.mixing[len(self.scaling) :] != 0).any(0)

    def readout(self, count: int) -> Array:
        """The matrix (p, count) that recovers the leading entries of the window from z."""
        unmixed = np.linalg.pinv(self.mixing.numpy())[:, : len(self.scaling)]
        return unmixed @ np.linalg.inv(self.scaling.numpy())[:, :count]

    def evaluator(self, mixing: Tensor | None = None) -> Map:
        """The lift of windows (N, d) as a plain function, for loops that call it many times."""
        mixing, unused = (self.mixing, not self.nonlinear.any()) if mixing is None else (mixing, False)
        size = len(self.scaling)
        direct, through_features = self.scaling @ mixing[:size], mixing[size:]
        if unused or not len(through_features):
            return lambda window: window @ direct
        features, seen = self.dictionary.evaluator(), self.scaling[:, : self.dictionary.n]
        return lambda window: torch.addmm(window @ direct, features(window @ seen), through_features)

    def forward(self, window: Tensor) -> Tensor:
        """(..., d) -> (..., p)."""
        z = self.evaluator()(window.reshape(-1, window.shape[-1]))
        return z.reshape(*window.shape[:-1], z.shape[-1])


def checked_dictionary(dictionary: Dictionary, coords: Coordinates) -> Dictionary:
    if not isinstance(dictionary, Dictionary):
        raise ArgumentError(
            f"dictionary must be an instance of Dictionary, such as Polynomial({coords.n}); got {dictionary!r}."
        )
    if dictionary.n != coords.n:
        raise ArgumentError(
            f"The dictionary is for n={dictionary.n} states, and the data have {coords.n}. Give the number "
            "of logged state columns; it is resized for delays or an observer."
        )
    return dictionary
