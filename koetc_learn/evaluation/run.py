"""The result of a simulation, and the figures that judge it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaincinv

from koetc_learn._support import checks
from koetc_learn._support.display import html_table
from koetc_learn._support.files import PathLike
from koetc_learn.evaluation.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONVERGED = 0.15  # of the starting distance


@dataclass(frozen=True)
class Metrics:
    """A run that did not converge counts as sending on every step, so that a failure is never a saving."""

    sent: float
    sent_raw: float  # the transmissions that took place, failures included
    cost: float  # the mean over runs of the sum of x'Qx + u'Ru; infinite if one diverged
    runs: int
    converged: int
    diverged: int

    @property
    def converged_at_least(self) -> float:
        """The one-sided 95 % Clopper-Pearson bound on the probability of convergence."""
        return float(betaincinv(self.converged, self.runs - self.converged + 1, 0.05)) if self.converged else 0.0


class Run(Record):
    """Closed-loop trajectories in the user's units. A batch of starts adds a leading axis to every array.

    After a run blows up, its states and inputs are NaN and every step counts as sent.
    """

    def metrics(self, Q: Any = None, R: Any = None) -> Metrics:
        """Summarise, with the controller's cost weights unless others are given."""
        coords = self.controller.coords
        Q = self.controller.Q if Q is None else checks.weight_matrix("Q", Q, coords.n, definite=False)
        R = self.controller.R if R is None else checks.weight_matrix("R", R, coords.m, definite=False)
        x, u = self.deviations()
        cost = ((x @ Q) * x).sum((-2, -1)) + ((u @ R) * u).sum((-2, -1))
        share = self.sent.mean(-1)
        return Metrics(
            sent=float(np.where(self.converged, share, 1).mean()),
            sent_raw=float(share.mean()),
            cost=float(np.where(self.diverged, np.inf, cost).mean()),
            runs=self.converged.size,
            converged=int(self.converged.sum()),
            diverged=int(self.diverged.sum()),
        )

    def plot(self, path: PathLike | None = None, *, index: int | None = None) -> "Figure":
        """Draw states, inputs, error against threshold, and inter-event times.

        Of a batch it shows run `index`; by default the first that failed, or else the first. With `path`
        the figure is saved there; without, it is a pyplot figure for `plt.show()`.
        """
        from koetc_learn.evaluation.plots import plot_run  # Matplotlib is slow to import

        return plot_run(self, path, index)

    def _repr_html_(self) -> str:
        from koetc_learn.evaluation.plots import run_as_html

        metrics = self.metrics()
        rows = [
            (
                "converged",
                f"{metrics.converged} of {metrics.runs}" + f"; {metrics.diverged} diverged" * bool(metrics.diverged),
            ),
            ("sent", f"on {metrics.sent:.1%} of {self.sent.shape[-1]} steps"),
            ("cost", f"{metrics.cost:.4g}"),
        ]
        return html_table(f"Run on the {'surrogate' if self.on_surrogate else 'plant'}", rows) + run_as_html(self)

    def __repr__(self) -> str:
        metrics = self.metrics()
        return (
            f"Run(on the {'surrogate' if self.on_surrogate else 'plant'}, {metrics.converged} of {metrics.runs} "
            f"converged, {metrics.diverged} diverged, sent on {metrics.sent:.1%} of steps, cost {metrics.cost:.4g})"
        )
