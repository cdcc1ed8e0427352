"""The lifted data of a fixed lift, compressed in one pass over the log, and the model that they give."""

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.checks import Array
from koetc_learn._support.devices import CPU, has_float64
from koetc_learn.data.anchors import Anchors
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import Statistics
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.identification import lifted_fit

RIDGE = 0.3  # on the features of an inexact lift


class LiftedTables:
    """`table` stands for all pairs, and `training_table` for those that are not `held_out`."""

    def __init__(
        self,
        lift: Lift,
        pairs: Pairs,
        statistics: Statistics,
        anchors: Anchors | None = None,
        device: torch.device = CPU,
    ) -> None:
        self.lift, self.p, self.m = lift, lift.mixing.shape[1], pairs.coords.m
        lifted_fit.check_sample_count(len(pairs), self.p, self.m)
        with torch.no_grad():
            self._prior = None if anchors is None else lifted_fit.anchor_rows(anchors, lift, len(pairs), lift.mixing)
        parts = pairs.split()
        self.held_out = parts[1]
        lift.to(device if has_float64(device) else CPU)
        self.training_table, *rest = (lifted_fit.lifted_rows(lift, part, statistics) for part in parts if len(part))
        self.table = lifted_fit.compress([self.training_table, *rest])
        # Blocks of time leave gaps of `delays` pairs between them, which only a long log can do without.
        if sum(map(len, parts)) < 0.99 * len(pairs):
            self.table = lifted_fit.lifted_rows(lift, pairs, statistics)
        lift.to(CPU)
        lifted_fit.check_rank(self.table[:, -2 * self.p - self.m :], self.p, self.m)

    @property
    def can_hold_out(self) -> bool:
        return lifted_fit.has_full_rank(self.training_table, self.p + self.m)

    def fit(self, table: Tensor, ridge: float = RIDGE) -> tuple[Array, Array]:
        table = lifted_fit.resolved(table, self.p, self.m)
        feature_sizes = torch.linalg.vector_norm(table[:, : self.p], dim=0) * self.lift.nonlinear.to(table.device)
        prior = None if self._prior is None else self._prior.to(table.device)
        A, B = lifted_fit.fit(table, self.p, ridge * feature_sizes, prior=prior)
        return A.cpu().numpy(), B.cpu().numpy()

    def residual(self, A: Array, B: Array, size: Array) -> float:
        """The model's rms error, relative to the lifted state, with each observable divided by its `size`."""
        table = lifted_fit.resolved(self.table, self.p, self.m).cpu().numpy()
        error = table[:, -self.p :] - table[:, : -self.p] @ np.hstack([A, B]).T
        return float(np.linalg.norm(error / size) / np.linalg.norm(table[:, : self.p] / size))
