"""The linear models that a log supports, the choice among them, and what the user should know of that choice."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koetc_learn._support.aliases import Array, Given
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.diagnostics import InputReport, examine_inputs, input_warnings
from koetc_learn.data.operating_point import make_coordinates
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError, DataError, InfeasibleError
from koetc_learn.identify.candidates import Identification, measured_state_model
from koetc_learn.identify.kalman import Uncertainty, design_observer, predicted_model, target
from koetc_learn.identify.observer_choice import PLAUSIBLE, Aim, ObserverChoice, choose, plausible_models
from koetc_learn.identify.prediction_error import Fit
from koetc_learn.identify.rates import natural_alpha
from koetc_learn.loop.estimator import Observer
from koetc_learn.models.hammerstein_wiener import HammersteinWiener, StaticMaps, readings
from koetc_learn.models.model import Model
from koetc_learn.models.state_space import InnovationsModel, StateSpaceEnsemble, acting_inputs
from koetc_learn.models.surrogate import MEMBERS

DISAGREEMENT = 3.0  # times the cost that the best loop has on a plausible model
RESAMPLES = 2  # of the log, each of which gives one more plausible model
EXCITATION_DELAYS = 4  # the past outputs that a feedback law is taken to use, when looking for an input that is one
# A set-point step as large as the output's spread should not need other columns to move this many times theirs.
HARD_TO_REACH, OUT_OF_REACH = 20.0, 1e4
HOLDING_DELAYS = 8  # that stand in for the state while the holding input is estimated
OFF_EQUILIBRIUM = 0.25  # of an input's spread


class Lifting(NamedTuple):
    """How a log of w and v came about."""

    members: list[StaticMaps]  # the maps, and others that the data allow
    error: float  # on held-out data, as a share of a linear model's
    dead_times: tuple[int, ...] | None = (
        None  # that the core must have, since coupled maps read the outputs so far ahead
    )
    lowest_order: int = 1  # with room for the rates that they read


class PlantModels:
    """`order` is "auto", a number, or None when the columns are the state. With a `lifting`, the log is of w and v."""

    def __init__(
        self,
        pairs: Pairs,
        statistics: Statistics,
        order: Given,
        time_constant: float,
        lifting: Lifting | None = None,
        known: StateSpaceEnsemble | None = None,
    ) -> None:
        """Nothing is identified if the models are `known`."""
        self.lifting, self.maps, self.time_constant = lifting, lifting.members[0] if lifting else None, time_constant
        self.maps_were_tried = lifting is not None or known is not None
        self.coords, self.order, samples = pairs.coords, order, pairs.sample(SAMPLE_LIMIT)
        self.scales = samples.now[:, : self.coords.n].std(0), samples.input.std(0)
        self.pairs, self.statistics = pairs, statistics
        self.warnings: list[str] = []
        self.inputs: list[InputReport] = []
        self.identification, self.resampled = None, []
        if order is None:
            self.fits = [Fit(measured_state_model(samples, statistics, self.scales), 0.0)]
            return
        if known is not None:
            first, *self.resampled = known.models(*self.scales)
            self.fits = [Fit(first, 0.0)]
            return
        # Pure feedback is refused before any fit.
        if lifting is None:
            input_warnings(_examined_inputs(pairs.data, self.coords))
        self.identification = found = Identification(
            pairs, self.scales, time_constant, lifting.dead_times if lifting else None
        )
        if order != "auto" and order > found.highest_order:
            raise DataError(
                f"observer={order} is an order that these data cannot carry: their {len(pairs)} samples support at "
                f'most order {found.highest_order}. Use observer="auto" or a lower order, or log more.'
            )
        self.fits = found.fits(None if order == "auto" else order, lifting.lowest_order if lifting else 1)
        if not any(order in ("auto", fit.model.order) for fit in self.fits):
            raise DataError(
                f"No model of order {order} could be fitted: the data do not determine that many states. Use "
                'observer="auto" or a lower order, or log with more excitation.'
            )
        self.resampled = list(filter(None, (found.resampled(self.simplest.order, seed) for seed in range(RESAMPLES))))
        if lifting is None:  # else that is said of the log as it was
            self.inputs = _examined_inputs(_aligned(pairs.data, self.simplest.dead_times), self.coords)
            self.warnings = input_warnings(self.inputs)

    @property
    def state_is_measured(self) -> bool:
        """The filter then serves only to estimate the loads."""
        return self.order is None

    @property
    def simplest(self) -> InnovationsModel:
        """The plausible model of lowest order."""
        return plausible_models(self.fits)[0]

    def natural_alpha(self) -> float:
        """Of the simplest models that are fair, the fastest: a mode that a zero nearly cancels is slow for good."""
        best = min(fit.loss for fit in self.fits)
        fair = [fit.model for fit in self.fits if fit.loss <= best + 3 * PLAUSIBLE][:2]
        return min(natural_alpha(*predicted_model(model), model.C.T @ model.C) for model in fair)

    def holding_input(self) -> Array:
        """The input that holds the operating point, in the user's units."""
        return holding_input(self.pairs, self.simplest.dead_times)

    def operating_coords(self, estimated: bool) -> Coordinates:
        """With the input that holds the operating state, if that is to be `estimated`. Maps have found it already."""
        return replace(self.coords, input=self.holding_input()) if estimated and not self.maps else self.coords

    def as_model(
        self, core: InnovationsModel, coords: Coordinates, dictionary: Dictionary, state_range: Array
    ) -> Model:
        """The dictionary has gone into the maps, so the observables are the estimate itself."""
        basis, (A, B) = np.eye(core.order), predicted_model(core)
        observer = design_observer(core, Uncertainty(), (), np.eye(0), np.eye(0)).in_units(*self.scales, basis)
        return Model(
            coords, Lift.linear(dictionary, core.order), (A, B / self.scales[1]), state_range,
            self.with_its_maps(observer, core, basis), self.surrogate([core, *self.resampled][:MEMBERS]),
            {"warnings": self.warnings, "maps_error": self.lifting and self.lifting.error},
        )  # fmt: skip

    def check_equilibrium(self) -> None:
        wanted = self.holding_input()
        for index in np.flatnonzero(np.abs(wanted - self.coords.input) > OFF_EQUILIBRIUM * self.scales[1]):
            self.warnings.append(
                f"The operating point is not an equilibrium of the data: it needs {self.coords.input_names[index]!r} "
                f"near {wanted[index]:.3g}, so expect an offset. Give the operating state alone, or use track."
            )

    def chosen(self, aim: Aim) -> ObserverChoice:
        """Raises when no model controls most of the plausible ones, and adds warnings when it is in doubt."""
        self._check_reach(aim)
        order = None if self.order in ("auto", None) else self.order
        choice = choose(self.fits, self.resampled, aim, order, self.maps is not None)
        remedy = "Ask for a slower loop, or log more, with more excitation near the operating point."
        if choice is None:
            raise InfeasibleError(f"No gain meets alpha={aim.alpha:g} on the identified model. {remedy}")
        unstable, count = int(np.isinf(choice.excess).sum()), len(choice.excess)
        disagree = f"The models that fit these data disagree about the loop: that of order {choice.model.order}"
        if self.order != "auto":
            remedy += ' observer="auto" may do better.' * (self.order is not None)
        if unstable == count or (self.order == "auto" and 2 * unstable > count):
            raise DataError(f"{disagree} is unstable on {unstable} of the {count}. {remedy}")
        if unstable:
            self.warnings.append(f"{disagree} is unstable on {unstable} of the {count}. {remedy}")
        elif choice.excess.max() > DISAGREEMENT:
            self.warnings.append(
                f"{disagree} costs up to {choice.excess.max():.1f} times what another's does. {remedy}"
            )
        return choice

    def surrogate(self, models: Sequence[InnovationsModel]) -> StateSpaceEnsemble:
        """With one member for each of these."""
        if self.lifting is None:
            return StateSpaceEnsemble.of(models, *self.scales)
        return HammersteinWiener.around(models, *self.scales, (self.lifting.members * len(models))[: len(models)])

    def with_its_maps(self, observer: Observer, model: InnovationsModel, basis: Array) -> Observer:
        """The observer of that model, whose estimate is its state times `basis`."""
        if self.maps is None or not self.maps.coupled:
            return replace(observer, maps=self.maps)
        return replace(
            observer, maps=self.maps, reading=np.linalg.solve(basis, readings(model, self.maps, self.scales[0]))
        )

    def _check_reach(self, aim: Aim) -> None:
        if not aim.tracked:
            return
        model, none = self.simplest, np.zeros((self.simplest.order + self.coords.n, 0))
        x, u = np.vsplit(
            target(model, none[: model.order], none[model.order :], aim.tracked, aim.Q, aim.R), [model.order]
        )
        missed = np.abs(model.C[list(aim.tracked)] @ x - np.eye(len(aim.tracked))).max()
        needed = max(np.abs(u).max(), np.abs(model.C @ x).max())
        names = [self.coords.state_names[index] for index in aim.tracked]
        if missed > 1e-3 or needed > OUT_OF_REACH:
            raise ArgumentError(
                f"track={names}: set-points cannot be reached, since no constant input holds these outputs at values "
                "of your choice (a speed, say, or two outputs that move together). Track fewer outputs, or others."
            )
        if needed > HARD_TO_REACH:
            self.warnings.append(
                f"Most set-points for {names} cannot be reached: a step as large as their spread in the log needs "
                f"another column to move by {needed:.0f} times its own. Track fewer outputs, or others."
            )


def holding_input(pairs: Pairs, dead_times: tuple[int, ...]) -> Array:
    aligned = _aligned(pairs.data, dead_times)
    delays = min(HOLDING_DELAYS, max(map(len, aligned.inputs)) // 3)
    return make_coordinates(aligned, {"state": pairs.coords.state}, delays)[0].input


def _aligned(data: Trajectories, dead_times: tuple[int, ...]) -> Trajectories:
    """The log with each input moved to where it acts."""
    if not (late := max(dead_times, default=0)):
        return data
    kept = [index for index, u in enumerate(data.inputs) if len(u) > late]
    return data.like([(data.states[k][late:], acting_inputs(data.inputs[k], dead_times)) for k in kept])


def _examined_inputs(data: Trajectories, coords: Coordinates) -> list[InputReport]:
    if max(map(len, data.inputs)) <= EXCITATION_DELAYS:
        return []
    coords = replace(coords, delays=EXCITATION_DELAYS)
    reports = examine_inputs(Pairs(data, coords))
    # A smooth signal is predictable too, and still shows the plant within its band.
    return [replace(one, excitation=math.nan, unexcited=False) if one.smooth else one for one in reports]


def observer_order(observer: Given, coords: Coordinates) -> int | str | None:
    if observer is None:
        return None
    whole = isinstance(observer, (int, np.integer)) and not isinstance(observer, bool)
    if not (observer >= 1 if whole else isinstance(observer, str) and observer == "auto"):
        raise ArgumentError(f'observer must be None, "auto" or an order of at least 1, got {observer!r}.')
    if coords.delays:
        raise ArgumentError(
            f"observer and delays={coords.delays} cannot be combined: both stand in for the states that are not "
            "logged. Leave out delays; the observer finds a dead time by itself."
        )
    return int(observer) if whole else "auto"
