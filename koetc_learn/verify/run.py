"""The result of a simulation, and the figures that judge it: convergence, settling and messages."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import betaincinv

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Flags, Given, Named, PathLike
from koetc_learn._support.display import html_table
from koetc_learn.deploy.frames import WIRE
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.rollout import SETTLED, norm_weights, stage_costs, still_to_come, weighted_norm

if TYPE_CHECKING:
    from matplotlib.figure import Figure
CONVERGED = 0.15  # of the starting distance


PARTS = 8  # of a run. The largest distance in the last is compared with those before it
GROWTH, NOISY_GROWTH = 1.02, 2.0  # over the two parts before
STALLED = 0.9  # a run that keeps more than this over a quarter of its length has stopped approaching
ROUNDING = 1e-9  # of the largest distance


@dataclass(frozen=True)
class Metrics:
    """The result of `Run.metrics`. A failed run counts as transmitting on every step, so that a failure is never a
    saving.

    Attributes:
        sent: the transmission rate: the share of steps that transmitted, with that rule for runs that did not converge.
        sent_raw: the share of steps that really transmitted.
        cost: the mean over the runs of the sum of `x'Qx + u'Ru`. It is infinite if a run diverged.
        runs: the number of runs.
        converged: the number of runs that ended within 15 % of their initial distance; see `Run.converged`.
        diverged: the number of runs that diverged.
        settled: the number of runs whose state comes to stay within 1 % of its initial norm.
        messages: the mean number of transmissions until then, the first included.
        settling: the mean number of steps until then.
        bytes: the mean size of those messages together, if they are compact.
        default_bytes: the same if they are not compact.
        steady_rate: the transmission rate over the second half of the runs. Use it under noise, which keeps a loop from
            settling.
        steady_error: the rms norm of the state over that half.
        converged_at_least: the one-sided 95 % Clopper–Pearson bound on the probability of convergence.
    """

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


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The result of `simulate`, in the user's units. A batch of starts adds a leading axis to every array.

    After a run has blown up, its states and inputs are NaN, and every step counts as a transmission.

    Attributes:
        states: the plant's outputs (steps + 1, n), free of measurement noise.
        inputs: the inputs (steps, m).
        sent: whether each step (steps,) transmitted.
        delivered: whether each step's message also arrived.
        error: the trigger's error in each step, before the decision.
        threshold: what that error was compared with.
        converged: whether the run ended **within 15 %** of its initial distance from its target, or at the noise level.
            After a larger disturbance or set-point step, it is 15 % of that. Distances are weighted by Q. This is a
            loose test: `Metrics.settled` and `claims` ask for 1 %.
        diverged: whether the run blew up, or ended over ten times further away than it started and beyond half of the
            logged range.
        on_surrogate: whether the plant was the surrogate model.
        setpoint: the set-points (steps, tracked), or None without tracking.
        pushed: whether an impulse disturbance followed each step, or None without any.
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
    # With tracking, the set-points. With that or with feedforward, the outputs at which the loop is expected to rest,
    # and the input that is to bring it there.
    setpoint: Array | None = None  # (steps, tracked)
    target: Array | None = None  # (steps, n)
    holding: Array | None = None  # (steps, m)
    own_trigger: bool = True  # False if a period, or a rival's rule, took the place of the controller's
    noise_level: float = 0.0  # the weighted distance within which noise and disturbances keep a loop moving
    pushed: Flags | None = None  # (steps,): whether a push followed the step

    def deviations(self) -> tuple[Array, Array]:
        """The states and inputs of each step less the operating point or, with tracking, less their targets."""
        coords = self.controller.coords
        errors = self.states[..., :-1, :] - (coords.state if self.target is None else self.target)
        return (
            coords.short(errors),
            self.inputs - (coords.input if self.holding is None else self.holding),
        )

    def metrics(self, Q: Given = None, R: Given = None) -> Metrics:
        """Summarise the runs. With tracking, the cost and the convergence are measured from the target.

        Args:
            Q: the weight on the state in the cost: a scalar, a diagonal or a matrix. The default is the controller's.
            R: the weight on the input, likewise.

        Returns:
            The transmissions, the cost and the settling time.

        Raises:
            KoetcError: if a weight has the wrong shape or is not positive semidefinite.
        """
        coords = self.controller.coords
        Q = self.controller.Q if Q is None else checks.weight_matrix("Q", Q, coords.n, definite=False)
        R = self.controller.R if R is None else checks.weight_matrix("R", R, coords.m, definite=False)
        x, u = self.deviations()
        cost = stage_costs(x, u, Q, R).sum(-1)
        share, settling = self.sent.mean(-1), settling_of(self)
        messages = float(settling.messages.mean())
        compact, default = (WIRE.itemsize * self.controller.loop.message_size(short) for short in (True, False))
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
        """Draw the states, the inputs, the trigger's error against its threshold, and the inter-event times.

        Args:
            path: a .png, .pdf or .svg file. Without it, the figure is a pyplot figure for `plt.show()`.
            index: the run of a batch to show. The default is the first that failed, or else the first.

        Returns:
            The figure.

        Raises:
            KoetcError: if there is no such run, or the file cannot be written.
        """
        from koetc_learn.report.run_plots import plot_run  # Matplotlib is slow to import

        return plot_run(self, path, index)

    def _repr_html_(self) -> str:
        from koetc_learn.report.run_plots import run_as_html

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


@np.errstate(over="ignore")  # a run that large has diverged, and gets a warning of its own
def outcomes(record: Named, controller: Controller, rest: float, loaded: bool) -> tuple[Flags, Flags]:
    """Converged, and diverged. Distances are weighted by Q, so that columns in different units can be compared."""
    weight = norm_weights(controller.Q)

    def distance(values: Array) -> Array:
        return weighted_norm(controller.coords.short(values), weight)

    states, home = record["states"], controller.coords.state
    first, last = distance(states[:, 0] - home), distance(states[:, -1] - home)
    if "target" in record:
        last = distance(states[:, -1] - record["target"][:, -1])
    if "setpoint" in record:
        asked = np.square(record["setpoint"][0] - home[list(controller.loop.estimator.tracked)])
        first = np.maximum(first, np.sqrt(asked @ weight[list(controller.loop.estimator.tracked)]).max())
    if "pushed" in record:
        first = np.fmax(first, np.fmax.reduce(distance(np.diff(states, axis=1)) * record["pushed"], 1))
    # What a load or a state that is not measured set off shows only as the run goes on.
    upset = first
    if loaded or controller.observer is not None:
        upset = np.maximum(first, distance(states[:, :-1] - record.get("target", home)).max(1))
    usual = distance(np.ptp(controller.state_range, axis=0) / 2)
    diverged = ~(last <= np.maximum(10 * np.maximum(first, rest), usual))
    return (last <= np.maximum(CONVERGED * upset, rest)) & ~diverged, diverged


def part_of(run: Run, runs: int | None = None, steps: int | None = None) -> Run:
    """The first runs of a batch, or their first steps, judged anew as if under no load."""
    names = ("states", "inputs", "sent", "delivered", "error", "threshold", "setpoint", "target", "holding", "pushed")
    arrays = {name: values for name in names if (values := getattr(run, name)) is not None}
    arrays = {name: values[:runs, : steps and steps + (name == "states")] for name, values in arrays.items()}
    converged, diverged = outcomes(arrays, run.controller, run.noise_level, False)
    return replace(run, **arrays, converged=converged, diverged=diverged)


class Settling(NamedTuple):
    """One entry for each run. One that never settles counts as sending on every step."""

    settled: Flags
    steps: Array
    messages: Array  # the first included
    steady_rate: Array  # the share of steps sent over the second half of the run
    steady_error: Array  # the rms of the norm there


def deviations_of(run: Run) -> Array:
    """Of all states, the last included, from the operating point or the targets."""
    if run.target is None:
        return run.states - run.controller.coords.state
    return run.states - np.concatenate([run.target, run.target[..., -1:, :]], -2)


def upset_of(run: Run, norm: Array) -> Array:
    """The norm at the start, or after a push if that is larger."""
    if run.pushed is None:
        return norm[..., 0]
    return np.fmax(norm[..., 0], np.fmax.reduce(norm[..., 1:] * run.pushed.reshape(norm[..., 1:].shape), -1))


def settling_of(run: Run) -> Settling:
    steps, norm = run.sent.shape[-1], weighted_norm(deviations_of(run), norm_weights(run.controller.Q))
    moving = ~(still_to_come(norm.T) <= SETTLED * upset_of(run, norm)).T
    settled, moving = ~moving[..., -1], moving[..., :-1]
    return Settling(
        settled,
        moving.sum(-1),
        np.where(settled, np.maximum((run.sent & moving).sum(-1), 1), steps),
        np.where(run.converged, run.sent[..., steps // 2 :].mean(-1), 1),
        np.where(run.diverged, np.inf, np.sqrt(np.square(norm[..., steps // 2 :]).mean(-1))),
    )


class Endings(NamedTuple):
    """One entry for each run."""

    growing: Flags
    offset: Flags  # it rests, or cycles, further off than 1 % of its start and than the noise explains
    converged: Flags  # as `Run.converged`, and neither of those
    distance: Array  # the largest deviation of any state at the end, in the user's units
    moved: Flags  # whether it ever was off its target. If not, it shows nothing


def endings_of(run: Run) -> Endings:
    deviations = deviations_of(run).reshape(-1, *run.states.shape[-2:])
    weighted = deviations * np.sqrt(norm_weights(run.controller.Q))
    norm, near = np.linalg.norm(weighted, axis=-1), run.converged.reshape(-1)
    part, largest = max(norm.shape[1] // PARTS, 1), norm.max(1)
    growing = offset = np.zeros(len(norm), dtype=bool)
    if norm.shape[1] >= 3 * part:
        earlier, before, last = norm[:, -3 * part :].reshape(-1, 3, part).max(2).T
        upset = upset_of(run, norm) if run.controller.observer is None else largest
        settled = np.maximum(SETTLED * np.where(upset > 0, upset, largest), run.noise_level)
        # Within a deadband's band a loop drifts and is pulled back, which is no growth.
        calm = settled if run.controller.deadband else np.maximum(ROUNDING * largest, run.noise_level)
        growth = NOISY_GROWTH if run.noise_level else GROWTH
        growing = ((last > calm) & (last > growth * np.maximum(earlier, before))) | _runs_away(weighted, calm)
        resting = np.linalg.norm(weighted[:, -part:].mean(1), axis=-1) if run.noise_level else last
        offset = (resting > settled) & (last > STALLED * earlier) & ~growing
    growing, offset = growing & near, offset & near
    return Endings(growing, offset, near & ~growing & ~offset, np.abs(deviations[:, -1]).max(1), largest != 0)


def _runs_away(weighted: Array, calm: Array) -> Flags:
    """Whether one state grows ever faster over the second half, though larger ones that decay may still hide it."""
    size = np.abs(weighted[:, weighted.shape[1] // 2 :])
    steps = np.diff(size, axis=1)
    faster = (steps > 0).all(1) & (np.diff(steps, axis=1) > 0).all(1) & (size.shape[1] > PARTS)
    return (faster & (size[:, -1] > calm[:, None])).any(1)
