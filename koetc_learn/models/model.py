"""The result of `fit`, and a controller's `model`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Foreign, Given, Named, PathLike
from koetc_learn._support.devices import own_modes
from koetc_learn._support.display import html_table
from koetc_learn.data.coordinates import Coordinates, within_half_a_turn
from koetc_learn.data.labels import in_order
from koetc_learn.data.trajectories import Trajectories, stretches
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError, warn
from koetc_learn.models import spectrum
from koetc_learn.models.edmd import LiftedDynamics
from koetc_learn.models.feedforward import Disturbed, Feedforward
from koetc_learn.models.prediction import WARM_UP, Episodes, Score, batches, check_columns, free_run, predictions
from koetc_learn.models.state_space import StateSpaceEnsemble, with_past_inputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from koetc_learn.loop.estimator import Observer


MOST_ROWS, STRETCH_ROWS = 50_000, 2000  # of a log, from which predictions start. More would not move a mean
OUTSIDE = 0.25  # of the rows, beyond the logged range by half its width
DIVERGED = 5.0  # times the logged range, by which a free run has left it


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A lifted linear model `z+ = A z + B u + E d` of a plant, about an operating point.

    Get one from `fit`, from `load` or as `controller.model`. The constructor is not public. With an observer, z is the
    lift of the state estimate, and predictions come from the Hammerstein–Wiener model.

    Attributes:
        info: a record of the fit. That of `fit` has its "notes" and "warnings", and for reduced states their "rank".
    """

    coords: Coordinates
    lift_module: Lift
    matrices: tuple[Array, Array]
    state_range: Array  # the rows (low, high) between which most logged states lie
    observer: "Observer | None" = None
    cores: StateSpaceEnsemble | None = None  # with an observer: the model, and then any others that the data allow
    info: Named = field(default_factory=dict)
    shown: Trajectories | None = None  # a piece of the log, for `plot`. It is not saved
    feedforward: Feedforward | None = None  # of a controller's model, whose matrices know no disturbance

    def __post_init__(self) -> None:
        self.lift_module.requires_grad_(False).eval()

    @property
    def A(self) -> Array:
        """The state matrix, of shape (p, p)."""
        return self.matrices[0].copy()

    @property
    def B(self) -> Array:
        """The input matrix, of shape (p, m)."""
        return self.matrices[1][:, : self.coords.controlled.m].copy()

    @property
    def E(self) -> Array:
        """The matrix (p, r) of the measured disturbances. It has no columns without any, or in a controller's model."""
        return self.matrices[1][:, self.coords.controlled.m :].copy()

    @property
    def operating_point(self) -> tuple[Array, Array]:
        """The state (n,) and the input (m,) from which deviations are taken, in the log's units."""
        return self.coords.state.copy(), self.coords.controlled.input.copy()

    @cached_property
    def driven_coords(self) -> Coordinates:
        """With the measured disturbances as the last inputs, as `dynamics` takes them."""
        return self.coords if self.feedforward is None else self.feedforward.driven(self.coords)

    @cached_property
    def dynamics(self) -> Foreign:
        own = (
            LiftedDynamics(self.coords, self.lift_module, *self.matrices, self.lift_module.readout(self.coords.n))
            if self.cores is None
            else self.cores.nominal()
        )
        return own if self.feedforward is None else Disturbed(own, self.feedforward)

    def lift(self, x: Given) -> Array:
        """Lift states to the observables.

        With delays, the plant is taken to have rested at x. With an observer, the result is the lift of the first
        estimate, for a set-point at the operating point.

        Args:
            x: states of shape (..., n), in the log's units. With delays, you can give the past too, as `[x[k], ...,
                x[k-d], u[k-1], ..., u[k-d]]`.

        Returns:
            The observables, of shape (..., p).

        Raises:
            KoetcError: if the shape is wrong.
        """
        coords, observer, x = self.coords, self.observer, checks.array("x", in_order("x", x, self.coords.state_names))
        if x.shape[-1:] not in ((coords.n,), (coords.size,)):
            raise ArgumentError(f"x must have shape (..., {coords.n}), got {x.shape}.")
        if x.shape[-1] != coords.n:
            turns = coords.spread(0 * coords.state if coords.turns is None else coords.turns, 0 * coords.input)
            windows = within_half_a_turn(x - coords.spread(coords.state, coords.input), turns)
        elif observer is None:
            windows = coords.at_rest(coords.deviation(x))
        else:
            y, setpoint = coords.deviation(x), np.zeros((*x.shape[:-1], len(observer.tracked)))
            windows = observer.read(observer.first(y), *observer.lifted(y, setpoint)[:2])[0]
        return self.lift_module(windows)

    def predict(self, data: Trajectories, warmup: int = 1) -> list[Array]:
        """Simulate the model on the inputs of a log, without looking at its later states.

        Args:
            data: a log with the model's columns and sample time.
            warmup: the number of rows that the model sees at the start of each episode. Delays and observers need
                enough of them to find the state. Before the first row, the plant is taken to rest.

        Returns:
            An array like each of `data.states`: its first `warmup` rows, and then the prediction.

        Raises:
            KoetcError: if the columns or the sample time are not the model's.
        """
        data = check_columns(data, self.driven_coords)
        warmup, found = checks.whole("warmup", warmup, 1), [x.copy() for x in data.states]
        with own_modes(), np.errstate(all="ignore"):
            for indices, y, u in batches(data.episodes, self.driven_coords):
                for index, run in (
                    zip(indices, free_run(self.dynamics, y, u, warmup), strict=True) if y.shape[1] > warmup else ()
                ):
                    found[index][warmup:] = self.coords.nearest(run + self.coords.state)
            self._warn_if_diverged(np.abs(np.vstack(found) - data.state_rows).max(0), data)
        self._warn_if_outside(data)
        return found

    def simulate(self, x0: Given, inputs: Given = None, exogenous: Given = None) -> Array:
        """Predict the states under new inputs.

        Args:
            x0: a state (n,), at which the plant is taken to have rested. Or it is a `Trajectories`, from whose last
                episode the prediction goes on: delays and observers need that past.
            inputs: the inputs (T, m), in the log's units. For a model without inputs or disturbances, give the number
                of steps T.
            exogenous: the measured disturbances (T, r), or one row for all steps, if the model has any.

        Returns:
            The states (T + 1, n). The first row is `x0`, or the last of the log.

        Raises:
            KoetcError: if a shape does not fit the model, or a value is not finite.
        """
        coords, m = self.driven_coords, self.coords.controlled.m
        if (exogenous is None) == bool(coords.uncontrolled):
            raise ArgumentError(
                f"exogenous must give the model's measured disturbances: {list(coords.input_names[m:])}."
            )
        given = inputs if inputs is not None else exogenous
        steps = (
            checks.whole("inputs, the number of steps,", given, 1)
            if not m and not np.ndim(given)
            else len(np.atleast_1d(given))
        )
        parts = ("inputs", inputs, coords.input_names[:m]), ("exogenous", exogenous, coords.input_names[m:])
        rows = np.hstack([_schedule(what, part, names, steps) for what, part, names in parts])
        if isinstance(x0, Trajectories):
            past, applied = check_columns(x0, coords).episodes[-1]
        else:
            past, applied = checks.vector("x0", in_order("x0", x0, coords.state_names), coords.n)[None], rows[:0]
        ((_, y, u),) = batches([(np.pad(past, ((0, steps), (0, 0)), "edge"), np.vstack([applied, rows]))], coords)
        with own_modes(), np.errstate(all="ignore"):
            return np.vstack([past[-1], coords.nearest(free_run(self.dynamics, y, u, len(past))[0] + coords.state)])

    def score(self, data: Trajectories, horizon: int | None = None, warmup: int | None = None) -> Score:
        """Measure the prediction error on a log, beside that of a predictor that keeps the last value.

        Args:
            data: a log with the model's columns and sample time.
            horizon: the number of steps ahead. Every row then starts a prediction. With None, each episode is one
                free-run simulation.
            warmup: the number of rows that the model sees first. The default is what the delays need, or with an
                observer its dead time and 50 more, up to a quarter of an episode.

        Returns:
            The error and the fit of each state.

        Raises:
            KoetcError: if the columns are not the model's, or no episode is long enough.
        """
        data = check_columns(data, self.driven_coords)
        self._warn_if_outside(data)
        if horizon is not None:
            return self.scores(data, [checks.whole("horizon", horizon, 1)], warmup)[0]
        log, warmup = self._log(data, warmup, 1, whole=True)
        with own_modes(), np.errstate(all="ignore"):
            runs = [
                (y[:, warmup:], free_run(self.dynamics, y, u, warmup), y[:, warmup - 1 : warmup]) for _, y, u in log
            ]
            found = Score.of(self.coords, None, runs)
        self._warn_if_diverged(found.error, data)
        return found

    def scores(self, data: Trajectories, horizons: Sequence[int], warmup: int | None = None) -> list[Score]:
        """At those of the horizons for which the episodes are long enough. Every row starts a prediction."""
        log, warmup = self._log(data, warmup, min(horizons), longest=max(horizons))
        found: dict[int, list[tuple[Array, Array, Array]]] = {}
        with own_modes(), np.errstate(all="ignore"):
            for _, y, u in log:
                for h, rows in enumerate(islice(predictions(self.dynamics, y, u, warmup), max(horizons)), 1):
                    if h in horizons:
                        found.setdefault(h, []).append((y[:, warmup - 1 + h :], rows, y[:, warmup - 1 : -h]))
            return [Score.of(self.coords, h, found[h]) for h in sorted(found)]

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues (p,) of A, by falling modulus. The array is real if they all are."""
        return self._eigenpairs[0].copy()

    def eigenfunctions(self, x: Given) -> Array:
        """Evaluate the Koopman eigenfunctions, for which `g(x+) = λ g(x)` under the operating input.

        Args:
            x: states of shape (..., n), as `lift` takes them.

        Returns:
            Their values (..., p), in the order of the eigenvalues.
        """
        return self.lift(x) @ self._eigenpairs[1]

    def spectrum(self, data: Trajectories | None = None) -> spectrum.Spectrum:
        """List the eigenvalues with their time constants, frequencies and residuals.

        Args:
            data: the log on which the residuals are taken. Without it, a model from `fit` has those of the held-out
                part of its log.

        Returns:
            The spectrum, which prints as a table.

        Raises:
            KoetcError: if the columns or the sample time are not the model's.
        """
        found = np.array(self.info.get("residuals", [None] * len(self.eigenvalues)), dtype=float)
        if data is not None:
            found = self.residuals(self.dynamics, data)
        return spectrum.Spectrum(self.eigenvalues, found, self.coords.sample_time)

    def residuals(self, dynamics: LiftedDynamics | StateSpaceEnsemble, data: Trajectories) -> Array:
        """Of this model's own dynamics, or of those that were fitted without these data."""
        with own_modes():
            return spectrum.residuals(self.eigenvalues, dynamics, *self._log(data, None, 1))

    def plot(self, path: PathLike | None = None, data: Trajectories | None = None) -> "Figure":
        """Draw predictions against the log, their error against the horizon, the spectrum and the eigenfunctions.

        Args:
            path: a .png, .pdf or .svg file. Without it, the figure is a pyplot figure for `plt.show()`.
            data: the log for the first two panels. A model that has just been fitted brings a piece of its own.
                Eigenfunctions are drawn only for two states.

        Returns:
            The figure.

        Raises:
            KoetcError: if the file cannot be written, or the columns are not the model's.
        """
        from koetc_learn.report.model_plots import plot_model  # Matplotlib is slow to import

        return plot_model(self, path, data)

    def state_space(self) -> Foreign:
        """Convert the model for python-control. It needs the `control` extra.

        Returns:
            A discrete `StateSpace` from the inputs, and then the measured disturbances, to the logged states. All are
            deviations from the operating point. A dead time becomes further states. Of a Hammerstein–Wiener model it is
            the linear block, from v to w.
        """
        control, n = checks.optional_module("control", "control"), self.coords.n
        if self.cores is None:
            (A, B), C = self.matrices, self.lift_module.readout(n).T
        else:
            core = self.cores.models()[0]
            A, B = with_past_inputs(core.A, core.B, core.dead_times, max(core.dead_times, default=0))
            C = np.pad(core.C, ((0, 0), (0, len(A) - core.order)))
        return control.ss(A, B, C, np.zeros((n, self.coords.m)), self.coords.sample_time or True)

    def save(self, path: PathLike) -> None:
        """Write the model atomically to one file, which `load` opens.

        Args:
            path: the file, by convention with the suffix .safetensors.

        Raises:
            KoetcError: if the file cannot be written.
        """
        from koetc_learn.io.saved import save_model

        save_model(path, self)

    def settings(self) -> list[tuple[str, str]]:
        """In words, for reports and notebooks."""
        coords, maps = self.driven_coords, self.observer and self.observer.maps
        point = zip(coords.state_names + coords.input_names, [*coords.state, *coords.input], strict=True)
        return [
            ("dictionary", f"{type(self.lift_module.dictionary).__name__}, {len(self.A)} observables"),
            ("operating point", ", ".join(f"{name} = {value:.5g}" for name, value in point)),
            *([("maps", maps.formula)] if maps else []),
            *[("measured disturbances", ", ".join(coords.input_names[coords.controlled.m :]))]
            * bool(coords.uncontrolled),
            *([("reduced states", f"{self.info['rank']} of {coords.n}")] if self.info.get("rank") else []),
        ]

    def _repr_html_(self) -> str:
        return html_table("Model", self.settings(), self.info) + self.spectrum()._repr_html_()

    def __repr__(self) -> str:
        sensing = f"delays={self.coords.delays}" if self.cores is None else f"observer={len(self.dynamics.A)}"
        return f"Model({type(self.lift_module.dictionary).__name__}, p={len(self.A)}, {sensing})"

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        return spectrum.eigenpairs(self.matrices[0])

    def usual_warmup(self, data: Trajectories) -> int:
        """A filter needs the inputs that are on their way, and then some rows."""
        if self.cores is None:
            return self.coords.delays + 1
        late = max(self.cores.models()[0].dead_times, default=0)
        return max(min(late + WARM_UP, max(map(len, data.states)) // 4), 1)

    def _log(
        self, data: Trajectories, warmup: int | None, steps: int, whole: bool = False, longest: int = 1
    ) -> tuple[list[Episodes], int]:
        """The episodes with room for the warm-up and so many steps, or else stretches from all over a long log."""
        data = check_columns(data, self.driven_coords)
        warmup = self.usual_warmup(data) if warmup is None else checks.whole("warmup", warmup, 1)
        episodes = data.episodes
        if not whole and data.samples > MOST_ROWS:
            episodes = stretches(data, length := max(STRETCH_ROWS, 4 * (warmup + longest)), max(MOST_ROWS, 2 * length))
        if not (episodes := [(x, u) for x, u in episodes if len(x) >= warmup + steps]):
            raise ArgumentError(
                f"No episode has room for {warmup} rows of warm-up and {steps} steps: the longest has "
                f"{max(map(len, data.states))} rows. Use a shorter horizon or warmup."
            )
        return batches(episodes, self.driven_coords), warmup

    def _warn_if_outside(self, data: Trajectories) -> None:
        (low, high), rows = self.state_range, self.coords.nearest(data.state_rows[:: data.samples // MOST_ROWS + 1])
        shares = (np.abs(rows - (low + high) / 2) > high - low).mean(0)
        if shares[column := int(shares.argmax())] > OUTSIDE:
            warn([
                f"{shares[column]:.0%} of the values of {self.coords.state_names[column]!r} lie far outside the log "
                f"that the model was fitted to, mostly {low[column]:.4g} to {high[column]:.4g}. Fit it to a wider log."
            ])  # fmt: skip

    def _warn_if_diverged(self, errors: Array, data: Trajectories) -> None:
        if (errors <= DIVERGED * np.maximum(np.ptp(data.state_rows, axis=0), np.ptp(self.state_range, axis=0))).all():
            return
        growth = float(np.abs(self.eigenvalues[0]))
        cause = f": the model is unstable, with an eigenvalue of modulus {growth:.4g}" * (growth > 1)
        warn([
            f"The free run diverges{cause}. That of an unstable plant does so even with a good model. Score it at "
            "a horizon instead, as with score(data, horizon=10)."
        ])  # fmt: skip


def _schedule(what: str, given: Given, names: tuple[str, ...], steps: int) -> Array:
    if names:
        return checks.schedule(what, in_order(what, given, names), len(names), steps)
    if np.ndim(given) and np.size(given):
        raise ArgumentError(f"This model has no {what}. Leave them out; without any, give the number of steps.")
    return np.zeros((steps, 0))
