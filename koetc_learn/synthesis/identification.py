"""The lifted model `[A B] = Z1 [Z0; U0]^+`, by weighted least squares."""

from collections.abc import Iterable

import torch
from torch import Tensor

from koetc_learn._support.devices import holds, to_float64
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import Statistics
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import DataError

RANK_TOLERANCE = 1e-10


def fit(table: Tensor, p: int, ridge: Tensor, floor: float = 1e-11) -> tuple[Tensor, Tensor]:
    """Return A and B from the weighted rows `[z, u, next z]` of `table`. Differentiable.

    The coefficients on observable j cost `(ridge[j] * relative residual)^2`, so an exact lift comes out
    exact however large the ridge. `floor` only keeps the factorisation defined on dependent columns.
    """
    regressors, targets = table[:, :-p], table[:, -p:]
    width = regressors.shape[1]
    scale = torch.linalg.vector_norm(regressors, dim=0) + 1e-150
    eye = torch.eye(width, dtype=table.dtype, device=table.device)
    basis, triangle = torch.linalg.qr(torch.cat([regressors / scale, floor * eye]))
    projected = basis[:-width].T @ targets
    residual = (targets - basis[:-width] @ projected).square().sum(0) / (targets.square().sum(0) + 1e-300)
    penalty = torch.nn.functional.pad(ridge, (0, width - p)) * (residual.mean() + 1e-60).sqrt() / scale
    basis, triangle = torch.linalg.qr(torch.cat([triangle, eye * penalty]))
    solution = torch.linalg.solve_triangular(triangle, basis[:width].T @ projected, upper=True)
    model = solution.T / scale
    return model[:, :p], model[:, p:]


def compress(tables: Iterable[Tensor]) -> Tensor:
    """A triangular table with the same least-squares solutions as all the tables stacked."""
    triangle: list[Tensor] = []
    for table in tables:
        triangle = [torch.linalg.qr(torch.cat([*triangle, table]), mode="r").R]
    return triangle[0]


@torch.no_grad()
def lifted_table(lift: Lift, pairs: Pairs, statistics: Statistics) -> Tensor:
    """The compressed table of all pairs. Memory does not grow with their number."""
    evaluate = lift.evaluator()

    def tables() -> Iterable[Tensor]:
        for samples in pairs.chunks():
            now, u, following, weight = (
                torch.from_numpy(values).to(lift.mixing) for values in (*samples, statistics.weights(samples))
            )
            yield to_float64(torch.cat([evaluate(now), u, evaluate(following)], 1) * weight[:, None])

    table = compress(tables())
    if not holds(table.isfinite()):
        raise DataError("The dictionary gives NaN or infinity on these data. Check its features, or use scale=True.")
    return table


def has_full_rank(table: Tensor, width: int) -> bool:
    """Whether the first `width` columns are independent, whatever their units."""
    columns = table[:, :width]
    unit = columns / (torch.linalg.vector_norm(columns, dim=0) + 1e-300)
    return len(table) >= width and bool(torch.linalg.svdvals(unit)[-1] > RANK_TOLERANCE)


def check_sample_count(samples: int, p: int, m: int) -> None:
    if samples < p + m:
        raise DataError(
            f"Too few samples: {p} observables and {m} inputs need at least {p + m} transitions for full rank, "
            f"and the data have {samples}. Log more, or use a smaller dictionary."
        )


def check_rank(table: Tensor, p: int, m: int) -> None:
    """The paper's Assumption 1: `[Z0; U0]` has full row rank."""
    if has_full_rank(table, p + m):
        return
    first = next(width for width in range(1, p + m + 1) if not has_full_rank(table, width))
    if first > p:
        raise DataError(
            f"[Z0; U0] lacks full rank: input {first - p} is a function of the observables and the other inputs, "
            "so the data have no excitation of their own. Log again with dither added to every input."
        )
    if table[:, first - 1].abs().max() == 0:
        raise DataError(f"Observable {first} of {p} is constant on these data, so Z0 lacks full rank. Remove it.")
    raise DataError(
        f"Z0 lacks full rank: on these data observable {first} of {p} is a duplicate or a combination of those "
        "before it. Remove it, use fewer delays, or log episodes from more varied starts."
    )
