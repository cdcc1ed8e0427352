"""Lookup tables that continue straight beyond their ends, for arrays or tensors.

They are evaluated as sums of `|x - knot|`. That needs no search, so it is exported as plain arithmetic.
Tables may have a leading axis of members; x is then (members, N, columns).
"""

from typing import Any


class Curves:
    """One curve for each column. `knots` and `values` are (columns, K)."""

    def __init__(self, knots: Any, values: Any) -> None:
        parts = _as_bends(knots, values)
        self._knots, self._bends, self._slope, self._offset = (p[:, None] for p in parts) if knots.ndim > 2 else parts

    def __call__(self, x: Any) -> Any:
        return (abs(x[..., None] - self._knots) * self._bends).sum(-1) + (x * self._slope + self._offset)


class CurveSums:
    """Several results, each the sum of one curve for each column. `values` are (results, columns, K)."""

    def __init__(self, knots: Any, values: Any) -> None:
        _, bends, slopes, offsets = _as_bends(knots[..., None, :, :], values)
        self._bends, self._slopes = bends.reshape(*bends.shape[:-2], -1).mT, slopes.mT
        parts = knots[..., 1:-1], offsets.sum(-1)
        self._knots, self._offset = (part[:, None] for part in parts) if knots.ndim > 2 else parts

    def __call__(self, x: Any) -> Any:
        distances = abs(x[..., None] - self._knots).reshape(*x.shape[:-1], -1)
        return distances @ self._bends + (x @ self._slopes + self._offset)


def _as_bends(knots: Any, values: Any) -> tuple[Any, Any, Any, Any]:
    """The inner knots, and b, s and c of `sum(b |x - knot|) + s x + c`."""
    slopes = (values[..., 1:] - values[..., :-1]) / (knots[..., 1:] - knots[..., :-1])
    inner, bends, slope = (
        knots[..., 1:-1],
        (slopes[..., 1:] - slopes[..., :-1]) / 2,
        (slopes[..., 0] + slopes[..., -1]) / 2,
    )
    return inner, bends, slope, values[..., 0] - slope * knots[..., 0] - ((inner - knots[..., :1]) * bends).sum(-1)
