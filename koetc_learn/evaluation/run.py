"""The result of a simulation, and the figures that judge it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.files import PathLike
from koetc_learn.control.controller import Controller

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONVERGED = 0.15  # of the starting distance
Flags = NDArray[np.bool_]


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


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Closed-loop trajectories in the user's units. A batch of starts adds a leading axis to every array.

    After a run blows up, its states and inputs are NaN and every step counts as sent.
    """

    states: Array  # (steps + 1, n), free of measurement noise
    inputs: Array  # (steps, m)
    sent: Flags  # (steps,)
    delivered: Flags  # (steps,): sent and not lost
    error: Array  # (steps,): |e| before the trigger decided
    threshold: Array  # (steps,): what it was compared with
    converged: Flags  # (): ended below 0.15 of the starting distance, or at the noise level
    diverged: Flags  # (): blew up, or ended over ten times further away than it started
    controller: Controller
    on_surrogate: bool
    # With tracking: the set-points, and the outputs and input at which the observer expects the loop to rest.
    setpoint: Array | None = None  # (steps, tracked)
    target: Array | None = None  # (steps, n)
    holding: Array | None = None  # (steps, m)

    def deviations(self) -> tuple[Array, Array]:
        """The states and inputs of each step less the operating point or, with tracking, less their targets."""
        frame = self.controller.frame
        return (
            self.states[..., :-1, :] - (frame.state if self.target is None else self.target),
            self.inputs - (frame.input if self.holding is None else self.holding),
        )

    def metrics(self, Q: Any = None, R: Any = None) -> Metrics:
        """Summarise, with the controller's cost weights unless others are given."""
        frame = self.controller.frame
        Q = self.controller.Q if Q is None else checks.weight_matrix("Q", Q, frame.n, definite=False)
        R = self.controller.R if R is None else checks.weight_matrix("R", R, frame.m, definite=False)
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

    def __repr__(self) -> str:
        metrics = self.metrics()
        return (
            f"Run(on the {'surrogate' if self.on_surrogate else 'plant'}, {metrics.converged} of {metrics.runs} "
            f"converged, {metrics.diverged} diverged, sent on {metrics.sent:.1%} of steps, cost {metrics.cost:.4g})"
        )
