"""Calling a user's function on a batch, however it was written."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.errors import ArgumentError


class Batched:
    """Wraps a function of arrays or tensors, for one sample or a batch, as one of arrays (N, columns).

    The first call finds out which. A function counts as vectorised only if its answer for the batch
    equals its answers for single rows: `x[0]` on a batch raises no error, but means something else.
    Results are copied, as the function may reuse its buffer.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.name = function, name
        self._call: Callable[..., Array] | None = None

    def __call__(self, *arrays: Array) -> Array:
        if self._call is not None:
            return self._call(*arrays)
        errors = []
        for convert, rounding in ((np.array, 1e-9), (torch.tensor, 1e-9), (_single, 1e-5)):
            by_row, whole = partial(self._by_row, convert), partial(self._whole, convert)
            try:
                first = by_row(*(values[:3] for values in arrays))
            except Exception as error:
                errors.append(error)
                first = None
            if first is not None and len(arrays[0]) <= 3:
                self._call = by_row
                return first
            try:
                result = whole(*arrays)
                if first is None or (result[:3].shape == first.shape and _close(result[:3], first, rounding)):
                    self._call = whole
                    return result
            except Exception as error:
                errors.append(error)
            if first is not None:
                self._call = by_row
                return by_row(*arrays)
        shapes = ", ".join(str(values.shape[1:]) for values in arrays)
        raise ArgumentError(
            f"{self.name} failed on arguments of shapes {shapes}. As arrays: {errors[0]!r}. As tensors: {errors[2]!r}."
        ) from errors[0]

    def _by_row(self, convert: Callable[..., Any], *arrays: Array) -> Array:
        rows = []
        for sample in zip(*arrays, strict=True):
            try:
                rows.append(checks.array(self.name, self.function(*map(convert, sample))).flatten())
            except OverflowError:  # Python's floats raise where NumPy's give infinity
                rows.append(np.full_like(sample[0], np.inf))
        return np.stack(rows)

    def _whole(self, convert: Callable[..., Any], *arrays: Array) -> Array:
        result = checks.array(self.name, self.function(*map(convert, arrays)))
        if len(result) != len(arrays[0]):
            raise ArgumentError(f"it returned shape {result.shape} for {len(arrays[0])} samples")
        return result.reshape(len(result), -1).copy()


def _single(values: Array) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)


def _close(batch: Array, rows: Array, rounding: float) -> bool:
    return bool((np.abs(batch - rows) <= rounding * np.abs(rows).max(1, keepdims=True)).all())
