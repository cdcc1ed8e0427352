"""Extended dynamic mode decomposition (EDMD): the lifted model `[A B] = Z1 [Z0; U0]^+`, by weighted least squares."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Map, Values
from koetc_learn._support.arrays import is_tensor, join, like, to_array, unchanged
from koetc_learn._support.devices import CPU, has_float64, holds, to_float64
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.linearisation import RADIUS, LinearisationPrior
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.prepared import PreparedLog, check_sample_count
from koetc_learn.data.regression import regress
from koetc_learn.data.statistics import Statistics
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift, lifts_of, snapshot
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import ArgumentError, DataError
from koetc_learn.models.dynamics import Dynamics

PRIOR_SAMPLES = 1024  # the number of samples that the weight of the prior is meant against
SINGLE_PRECISION_RADIUS = 1e-3  # of the prior's probes: at the usual one, float32 would see only its own rounding
RANK_TOLERANCE = 1e-10

RIDGE = 0.3  # on the features of an inexact lift


def edmd(
    data: "Trajectories | Snapshots",
    dictionary: Dictionary | Sequence[Dictionary] | None = None,
    *,
    ridge: float | Tensor = RIDGE,
    anchored: bool = False,
    operating_point: Given = None,
) -> tuple[Values, Values]:
    """Fit `z+ = A z + B u` by extended dynamic mode decomposition (EDMD), differentiably in the dictionary's
    parameters.

    It is the fit of `design`. Samples near the operating point weigh more, and on a noisy log instrumental variables
    keep the noise from biasing A.

    Args:
        data: the log. Measured disturbances join the regressors, and B leaves their columns out. (`design` and `train`
            pass snapshots that they have lifted already.)
        dictionary: the observables, or a list of b dictionaries of one size for a batch of models. It is taken as it
            is, so call its `adapt` first if it has scales or centres.
        ridge: the regularisation of the coefficients on the features. It grows with the residual, so that an exact lift
            stays exact. 0 switches it off, and a tensor (b,) gives a batch of models.
        anchored: whether to tie the linear part to the plant's linearisation, which a clean log gives to many digits.
        operating_point: as in `design`. The dictionary then sees deviations from it.

    Returns:
        A (p, p) and B (p, m), or batches (b, p, p) and (b, p, m), on the dictionary's device and in its precision.

    Raises:
        KoetcError: if the dictionary does not fit the data, or the lifted data lack full rank.

    Examples:
        >>> import numpy as np
        >>> import koetc_learn as kl
        >>> x = np.random.default_rng(0).normal(size=(20, 2))
        >>> data = kl.Trajectories([[[now], [0.5 * now + 2 * u]] for now, u in x], [[[u]] for _, u in x])
        >>> [matrix.round(decimals=6).item() for matrix in kl.edmd(data, kl.Polynomial(1, degree=1))]
        [0.5, 2.0]
    """
    snapshots = data if isinstance(data, Snapshots) else Snapshots.of_log(data, dictionary, anchored, operating_point)
    rows, sizes, prior, floor, result = snapshots
    ridge = like(rows)(ridge if is_tensor(ridge) else checks.number("ridge", ridge))
    if ridge.ndim and rows.shape[:-2] not in ((), ridge.shape):
        raise ArgumentError(f"ridge has shape {tuple(ridge.shape)}, for a batch of {len(rows)} dictionaries.")

    p = sizes.shape[-1]
    regressors, targets, width = rows[..., :-p], rows[..., -p:], rows.shape[-1] - p
    scale = torch.linalg.vector_norm(regressors, dim=-2, keepdim=True) + 1e-150
    eye = torch.eye(width, dtype=rows.dtype, device=rows.device)
    basis, triangle = torch.linalg.qr(_stacked(regressors / scale, floor * eye))
    projected = basis[..., :-width, :].mT @ targets
    residual = (targets - basis[..., :-width, :] @ projected).square().sum(-2) / (targets.square().sum(-2) + 1e-300)
    # The coefficients on observable j cost `(ridge * sizes[j] * relative residual)^2`.
    strength = (ridge * (residual.mean(-1) + 1e-60).sqrt())[..., None] * torch.nn.functional.pad(sizes, (0, width - p))
    if prior is not None:
        triangle, projected = _stacked(prior[..., :-p] / scale, triangle), _stacked(prior[..., -p:], projected)
    basis, triangle = torch.linalg.qr(_stacked(triangle, eye * (strength[..., None, :] / scale)))
    model = torch.linalg.solve_triangular(triangle, basis[..., :-width, :].mT @ projected, upper=True).mT / scale
    disturbances = len(data.exogenous_names) if isinstance(data, Trajectories) else 0
    return result(model[..., :p]), result(model[..., p : width - disturbances])


class Snapshots(NamedTuple):
    """Lifted data, in double precision, with all that their fit needs."""

    rows: Tensor  # weighted `[z, u, next z]`, or a triangle with the same least-squares solutions
    sizes: Tensor  # (p,): what the ridge is measured by on each observable, or 0 where there is none
    prior: Tensor | None  # further rows, which count in the fit but not in its residual
    floor: float = 1e-11  # only keeps the factorisation defined on dependent columns
    result: Map = unchanged  # brings A and B to the user's precision

    @classmethod
    def of(cls, rows: Tensor, lift: Lift, m: int, prior: Tensor | None = None) -> "Snapshots":
        """From rows that may begin with instruments: the first stage of two-stage least squares."""
        if rows.shape[1] > 2 * (p := lift.mixing.shape[1]) + m:
            instruments, regressors, targets = rows.split([p + m, p + m, p], 1)
            rows = torch.cat([project(instruments, regressors), targets], 1)
        sizes = torch.linalg.vector_norm(rows[:, :p], dim=0) * lift.nonlinear.to(rows.device)
        return cls(rows, sizes, None if prior is None else prior.to(rows.device))

    @classmethod
    def of_log(cls, data: Given, dictionaries: Given, anchored: bool, operating_point: Given) -> "Snapshots":
        log, each = PreparedLog.kept_for(data, operating_point), []
        for lift in lifts_of(dictionaries, log.coords.n):
            prior = prior_rows(log.prior if checks.flag("anchored", anchored) else None, lift, len(log.pairs))
            rows = lifted_rows(lift, log.instrumented, log.statistics)
            check_rank(rows.detach(), len(log.pairs), lift.mixing.shape[1], log.coords.m)
            each.append(cls.of(rows, lift, log.coords.m, prior)[:3])
        batch = [None if parts[0] is None else torch.stack(parts) for parts in zip(*each, strict=True)]
        return cls._make([*(each[0] if isinstance(dictionaries, Dictionary) else batch), 1e-11, like(lift.mixing)])

    def error(self, A: Tensor, B: Tensor) -> Tensor:
        """Of the model on each row."""
        return self.rows[:, -len(A) :] - self.rows[:, : -len(A)] @ torch.cat([A, B], 1).T


def _stacked(upper: Tensor, lower: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(upper.shape[:-2], lower.shape[:-2]) if max(upper.ndim, lower.ndim) > 2 else ()
    return torch.cat([upper.expand(*batch, -1, -1), lower.expand(*batch, -1, -1)], -2)


@dataclass(frozen=True, eq=False)
class LiftedDynamics(Dynamics):
    """`z+ = A z + B u`, for arrays. A prediction is not lifted again, since a controller's is not."""

    coords: Coordinates
    lift: Map
    A: Array
    B: Array
    readout: Array  # (p, n)

    def first(self, window: Array) -> Array:
        return self.lift(window)

    def advance(self, state: Array, u: Array, noise: Values = None) -> Array:
        return state @ self.A.T + u @ self.B.T

    def outputs(self, state: Array) -> Array:
        return state @ self.readout

    def along(self, y: Array, u: Array) -> Array:
        rows, lags = np.arange(y.shape[1]), range(self.coords.delays + 1)
        past = [y[:, np.maximum(rows - lag, 0)] for lag in lags]
        return self.lift(join(past + [u[:, np.maximum(rows - lag, 0)] * (rows >= lag)[:, None] for lag in lags[1:]]))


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
            prior = LinearisationPrior(Samples(pins, np.zeros((count, statistics.coords.m)), 0 * pins), 1 / RADIUS)
            samples, weights = prior.after(samples, weights)
        return cls.of(samples, weights)

    def to(self, example: Tensor) -> "Batch":
        return Batch._make(map(like(example), self))

    def rows(self, lift: Map) -> Tensor:
        """The weighted rows `[z, u, next z]`, after the instruments' `[z, u]` if there are any."""
        *lifted, following = lift(self.windows)
        columns = [part for pair in zip(lifted, self.inputs, strict=True) for part in pair]
        return to_float64(torch.cat([*columns, following], 1) * self.weights)


def prior_rows(prior: LinearisationPrior | None, lift: Lift, samples: int) -> Tensor | None:
    """For a fit to so many samples: the prior's pull does not fade as the log grows."""
    if prior is None:
        return None
    wider = 1 if lift.mixing.dtype == torch.float64 else SINGLE_PRECISION_RADIUS / RADIUS
    probes = Samples._make([*(wider * part for part in prior.samples[:3]), None])
    batch = Batch.of(probes, np.full(len(probes.now), prior.weight / wider))
    return batch.to(lift.mixing).rows(lift) * (samples / PRIOR_SAMPLES) ** 0.5


def lifted_rows(lift: Lift, pairs: Pairs, statistics: Statistics) -> Tensor:
    """The rows of all pairs. Without gradients they are compressed, and memory does not grow with their number."""
    evaluate = lift.evaluator()
    table = compress(Batch.weighted(chunk, statistics).to(lift.mixing).rows(evaluate) for chunk in pairs.chunks())
    if not holds(table.isfinite()):
        raise DataError("The dictionary gives NaN or infinity on these data. Check its features, or use scale=True.")
    return table


def compress(tables: Iterable[Tensor]) -> Tensor:
    """A triangular table with the same least-squares solutions as all the tables stacked. It has no derivative."""
    kept: list[Tensor] = []
    for table in tables:
        kept = [*kept, table] if table.requires_grad else [torch.linalg.qr(torch.cat([*kept, table]), mode="r").R]
    return torch.cat(kept)


def linear_fit(
    samples: Samples, statistics: Statistics, prior: LinearisationPrior | None = None
) -> tuple[Array, Array]:
    """A and B of the window itself, in coordinates where each column has size one."""
    size, m = statistics.coords.size, statistics.coords.m
    lift = Lift.linear(Polynomial(1, 1), size)
    table = Snapshots.of(Batch.weighted(samples, statistics).rows(unchanged), lift, m).rows
    table = table if prior is None else torch.cat([table, prior_rows(prior, lift, PRIOR_SAMPLES)])  # type: ignore[list-item]
    unit = table.numpy() / np.r_[statistics.window_scale, statistics.input_scale, statistics.window_scale]
    model = regress(unit[:, :-size], unit[:, -size:])[0].T
    return model[:, :size], model[:, size:]


def has_full_rank(table: Tensor, width: int) -> bool:
    """Whether the first `width` columns are independent, whatever their units."""
    columns = table[:, :width]
    unit = columns / (torch.linalg.vector_norm(columns, dim=0) + 1e-300)
    return len(table) >= width and holds(torch.linalg.svdvals(unit)[-1] > RANK_TOLERANCE)


def check_rank(table: Tensor, samples: int, p: int, m: int) -> None:
    """The paper's Assumption 1: `[Z0; U0]` has full row rank."""
    check_sample_count(samples, p, m)
    if has_full_rank(table := table[:, -2 * p - m :], p + m):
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


class LiftedLog:
    """A log under a fixed lift, compressed in one pass. `everything` stands for all pairs.

    `training` stands for those that are not `held_out`, and is None if they alone determine no model.
    """

    @torch.no_grad()
    def __init__(
        self,
        lift: Lift,
        pairs: Pairs,
        statistics: Statistics,
        prior: LinearisationPrior | None = None,
        device: torch.device = CPU,
    ) -> None:
        p, m, (training, self.held_out) = lift.mixing.shape[1], pairs.coords.m, pairs.split()
        check_sample_count(len(pairs), p, m)
        there, pull = (
            snapshot(lift, lambda part: part.to(device if has_float64(device) else CPU)),
            prior_rows(prior, lift, len(pairs)),
        )
        tables = [lifted_rows(there, part, statistics) for part in (training, self.held_out) if len(part)]
        # Blocks of time leave gaps of `delays` pairs between them, which only a long log can do without.
        complete = len(training) + len(self.held_out) >= 0.99 * len(pairs)
        check_rank(table := compress(tables) if complete else lifted_rows(there, pairs, statistics), len(pairs), p, m)
        self.everything = Snapshots.of(table, lift, m, pull)._replace(result=to_array)
        self.training = (
            Snapshots.of(tables[0], lift, m, pull)._replace(result=to_array)
            if has_full_rank(tables[0], p + m)
            else None
        )
