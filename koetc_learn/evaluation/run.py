"""The result of a simulation, and the figures that judge it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaincinv

from koetc_learn._support import checks
from koetc_learn._support.display import html_table
from koetc_learn._support.files import PathLike
from koetc_learn.control.frames import WIRE
from koetc_learn.control.messages import numbers_in_a_message
from koetc_learn.evaluation.record import Record
from koetc_learn.evaluation.settling import settling_of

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
    # Means over the runs, until the state stays within 1 % of its starting norm. A run that never does is lost.
    settled: int = 0  # how many do
    messages: float = math.nan  # the first included
    settling: float = math.nan  # in steps
    bytes: float = math.nan  # of those messages if they are compact
    default_bytes: float = math.nan  # and if they are not
    # Over the second half of the runs. Under noise, which keeps a loop from settling, these are the measure.
    steady_rate: float = math.nan  # the share of steps sent
    steady_error: float = math.nan  # the rms of the state's norm

    @property
    def converged_at_least(self) -> float:
        """The one-sided 95 % Clopper-Pearson bound on the probability of convergence."""
        return share_at_least(self.converged, self.runs)


def share_at_least(successes: int, trials: int) -> float:
    return float(betaincinv(successes, trials - successes + 1, 0.05)) if successes else 0.0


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
        share, settling = self.sent.mean(-1), settling_of(self)
        messages = float(settling.messages.mean())
        compact, default = (
            WIRE.itemsize * numbers_in_a_message(self.controller.loop, short) for short in (True, False)
        )
        return Metrics(
            sent=float(np.where(self.converged, share, 1).mean()),
            sent_raw=float(share.mean()),
            cost=float(np.where(self.diverged, np.inf, cost).mean()),
            runs=self.converged.size,
            converged=int(self.converged.sum()),
            diverged=int(self.diverged.sum()),
            settled=int(settling.settled.sum()),
            messages=messages,
            settling=float(settling.steps.mean()),
            bytes=messages * compact,
            default_bytes=messages * default,
            steady_rate=float(settling.steady_rate.mean()),
            steady_error=float(np.sqrt(np.square(settling.steady_error).mean())),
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
            ("settled", f"{metrics.settled} of {metrics.runs}"),
            ("until then", f"{metrics.messages:.3g} messages, {metrics.settling:.3g} steps"),
            ("cost", f"{metrics.cost:.4g}"),
        ]
        return html_table(f"Run on the {'surrogate' if self.on_surrogate else 'plant'}", rows) + run_as_html(self)

    def __repr__(self) -> str:
        metrics = self.metrics()
        return (
            f"Run(on the {'surrogate' if self.on_surrogate else 'plant'}, {metrics.converged} of {metrics.runs} "
            f"converged, {metrics.diverged} diverged, sent on {metrics.sent:.1%} of steps, cost {metrics.cost:.4g})"
        )
