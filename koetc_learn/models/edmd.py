"""Extended dynamic mode decomposition (EDMD): the lifted model `[A B] = Z1 [Z0; U0]^+`, by weighted least squares."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Array
from koetc_learn._support.devices import CPU, has_float64, holds, to_float64
from koetc_learn.data.linearisation import RADIUS, LinearisationPrior
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.regression import regress
from koetc_learn.data.statistics import Statistics
from koetc_learn.dictionaries.base import Map
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import DataError

PRIOR_SAMPLES = 1024  # the number of samples that the weight of the anchors is meant against
SINGLE_PRECISION_RADIUS = 1e-3  # of the anchors: at their usual one, float32 would see only its own rounding
RANK_TOLERANCE = 1e-10

RIDGE = 0.3  # on the features of an inexact lift


def least_squares(
    table: Tensor, p: int, ridge: Tensor, floor: float = 1e-11, prior: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return A and B from the weighted rows `[z, u, next z]` of `table`. Differentiable.

    The coefficients on observable j cost `(ridge[j] * relative residual)^2`, so an exact lift comes out
    exact however large the ridge. `floor` only keeps the factorisation defined on dependent columns.
    `prior` holds further rows, which count in the fit but not in the residual.
    """
    regressors, targets = table[:, :-p], table[:, -p:]
    width = regressors.shape[1]
    scale = torch.linalg.vector_norm(regressors, dim=0) + 1e-150
    eye = torch.eye(width, dtype=table.dtype, device=table.device)
    basis, triangle = torch.linalg.qr(torch.cat([regressors / scale, floor * eye]))
    projected = basis[:-width].T @ targets
    residual = (targets - basis[:-width] @ projected).square().sum(0) / (targets.square().sum(0) + 1e-300)
    penalty = torch.nn.functional.pad(ridge, (0, width - p)) * (residual.mean() + 1e-60).sqrt() / scale
    if prior is not None:
        triangle, projected = (
            torch.cat([prior[:, :-p] / scale, triangle]),
            torch.cat([prior[:, -p:], projected]),
        )
    basis, triangle = torch.linalg.qr(torch.cat([triangle, eye * penalty]))
    solution = torch.linalg.solve_triangular(triangle, basis[:-width].T @ projected, upper=True)
    model = solution.T / scale
    return model[:, :p], model[:, p:]


def compress(tables: Iterable[Tensor]) -> Tensor:
    """A triangular table with the same least-squares solutions as all the tables stacked."""
    triangle: list[Tensor] = []
    for table in tables:
        triangle = [torch.linalg.qr(torch.cat([*triangle, table]), mode="r").R]
    return triangle[0]


def project(instruments: Tensor, regressors: Tensor) -> Tensor:
    """The part of the regressors that the instruments explain: the first stage of two-stage least squares."""
    unit = instruments / (torch.linalg.vector_norm(instruments, dim=-2, keepdim=True) + 1e-150)
    gram = unit.mT @ unit + 1e-12 * torch.eye(unit.shape[-1], dtype=unit.dtype, device=unit.device)
    return unit @ torch.linalg.solve_ex(gram, unit.mT @ regressors).result


class Batch(NamedTuple):
    """Samples as tensors. The windows are stacked, so that one call lifts them all."""

    windows: Tensor  # (2, N, d): now and next; (3, N, d) with the instruments first
    inputs: Tensor  # (1, N, m); (2, N, m) with the instruments first
    weights: Tensor  # (N, 1)

    @classmethod
    def of(cls, samples: Samples, weights: Array) -> "Batch":
        windows, inputs = [samples.now, samples.next], [samples.input]
        if samples.instruments is not None:
            windows.insert(0, samples.instruments[0])
            inputs.insert(0, samples.instruments[1])
        return cls(*(torch.from_numpy(part) for part in (np.stack(windows), np.stack(inputs), weights[:, None])))

    @classmethod
    def weighted(cls, samples: Samples, statistics: Statistics) -> "Batch":
        """With the usual weights, and a sample for each redundant delay that says it has no effect."""
        weights, count = statistics.weights(samples), len(statistics.redundant)
        if count:
            pins = RADIUS * np.diag(statistics.window_scale)[statistics.redundant]
            anchors = LinearisationPrior(Samples(pins, np.zeros((count, statistics.coords.m)), 0 * pins), 1 / RADIUS)
            samples, weights = anchors.after(samples, weights)
        return cls.of(samples, weights)

    @classmethod
    def anchoring(cls, anchors: LinearisationPrior) -> "Batch":
        return cls.of(anchors.samples, np.full(len(anchors.samples.now), anchors.weight))

    def to(self, like: Tensor) -> "Batch":
        return Batch(*(part.to(like.dtype).to(like.device) for part in self))

    def rows(self, lift: Map) -> Tensor:
        """The weighted rows `[z, u, next z]`, after the instruments' `[z, u]` if there are any."""
        *lifted, following = lift(self.windows.flatten(0, 1)).chunk(len(self.windows))
        columns = [part for pair in zip(lifted, self.inputs, strict=True) for part in pair]
        return to_float64(torch.cat([*columns, following], 1) * self.weights)


def resolved(rows: Tensor, p: int, m: int) -> Tensor:
    """A table `[z, u, next z]` for `fit`, from rows that may begin with instruments."""
    if rows.shape[1] == 2 * p + m:
        return rows
    instruments, regressors, targets = rows.split([p + m, p + m, p], 1)
    return torch.cat([project(instruments, regressors), targets], 1)


def prior_rows(anchors: LinearisationPrior, lift: Map, samples: int, like: Tensor) -> Tensor:
    """The `prior` for a fit to so many samples: the anchors' pull does not fade as the log grows."""
    batch, wider = Batch.anchoring(anchors), 1 if like.dtype == torch.float64 else SINGLE_PRECISION_RADIUS / RADIUS
    batch = Batch(batch.windows * wider, batch.inputs * wider, batch.weights / wider)
    return batch.to(like).rows(lift) * (samples / PRIOR_SAMPLES) ** 0.5


def linear_fit(
    samples: Samples, statistics: Statistics, anchors: LinearisationPrior | None = None
) -> tuple[Array, Array]:
    """A and B of the window itself, in coordinates where each column has size one."""
    size, m = statistics.coords.size, statistics.coords.m
    table = resolved(Batch.weighted(samples, statistics).rows(lambda windows: windows), size, m)
    if anchors is not None:
        table = torch.cat([table, Batch.anchoring(anchors).rows(lambda windows: windows)])
    unit = table.numpy() / np.r_[statistics.window_scale, statistics.input_scale, statistics.window_scale]
    model = regress(unit[:, :-size], unit[:, -size:])[0].T
    return model[:, :size], model[:, size:]


@torch.no_grad()
def lifted_rows(lift: Lift, pairs: Pairs, statistics: Statistics) -> Tensor:
    """The compressed rows of all pairs. Memory does not grow with their number."""
    evaluate = lift.evaluator()
    batches = (Batch.weighted(samples, statistics).to(lift.mixing) for samples in pairs.chunks())
    table = compress(batch.rows(evaluate) for batch in batches)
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


class LiftedTables:
    """`table` stands for all pairs, and `training_table` for those that are not `held_out`."""

    def __init__(
        self,
        lift: Lift,
        pairs: Pairs,
        statistics: Statistics,
        anchors: LinearisationPrior | None = None,
        device: torch.device = CPU,
    ) -> None:
        self.lift, self.p, self.m = lift, lift.mixing.shape[1], pairs.coords.m
        check_sample_count(len(pairs), self.p, self.m)
        with torch.no_grad():
            self._prior = None if anchors is None else prior_rows(anchors, lift, len(pairs), lift.mixing)
        parts = pairs.split()
        self.held_out = parts[1]
        lift.to(device if has_float64(device) else CPU)
        self.training_table, *rest = (lifted_rows(lift, part, statistics) for part in parts if len(part))
        self.table = compress([self.training_table, *rest])
        # Blocks of time leave gaps of `delays` pairs between them, which only a long log can do without.
        if sum(map(len, parts)) < 0.99 * len(pairs):
            self.table = lifted_rows(lift, pairs, statistics)
        lift.to(CPU)
        check_rank(self.table[:, -2 * self.p - self.m :], self.p, self.m)

    @property
    def can_hold_out(self) -> bool:
        return has_full_rank(self.training_table, self.p + self.m)

    def fit(self, table: Tensor, ridge: float = RIDGE) -> tuple[Array, Array]:
        table = resolved(table, self.p, self.m)
        feature_sizes = torch.linalg.vector_norm(table[:, : self.p], dim=0) * self.lift.nonlinear.to(table.device)
        prior = None if self._prior is None else self._prior.to(table.device)
        A, B = least_squares(table, self.p, ridge * feature_sizes, prior=prior)
        return A.cpu().numpy(), B.cpu().numpy()

    def residual(self, A: Array, B: Array, size: Array) -> float:
        """The model's rms error, relative to the lifted state, with each observable divided by its `size`."""
        table = resolved(self.table, self.p, self.m).cpu().numpy()
        error = table[:, -self.p :] - table[:, : -self.p] @ np.hstack([A, B]).T
        return float(np.linalg.norm(error / size) / np.linalg.norm(table[:, : self.p] / size))
