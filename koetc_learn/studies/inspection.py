"""What a log can support, before anything is designed."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from koetc_learn.data import diagnostics
from koetc_learn.data.coverage import coverage_warnings
from koetc_learn.data.damage import check_columns_vary, refusing_degenerate_logs
from koetc_learn.data.instruments import instrumented
from koetc_learn.data.operating_point import centred, drift, make_coordinates
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.estimation import Estimation
from koetc_learn.designing.evidence import POOR_FIT
from koetc_learn.designing.held_out import prediction_fit
from koetc_learn.designing.options import Options
from koetc_learn.designing.problem import Problem
from koetc_learn.designing.rates import LinearModel
from koetc_learn.errors import DataError, InfeasibleError, KoetcWarning
from koetc_learn.identification.missing_state import signs_of_missing_state

DELAYS = (0, 1, 2, 3, 4, 6, 8, 10)
AHEAD = 10
GOOD_WITH_ONE_DELAY = 0.8  # the fit many steps ahead; below it, a difference of two samples is mostly noise


class Inspection:
    """Findings on linear models. `obstacle` says why the data support no controller, if they do not."""

    def __init__(self, data: Trajectories, operating_point: Any = None, delays: int | None = None) -> None:
        self.data, self.notes = data, list(data.notes)
        self.warnings: list[str] = []
        self.obstacle: str | None = None
        self.fits: dict[int, tuple[float, float]] = {}
        self.rates: tuple[float, float, float] | None = None  # the fastest, suggested and slowest alpha
        self.off_equilibrium: list[str] = []
        self.inputs: list[diagnostics.InputReport] = []
        self.missing_state: list[str] = []  # the signs that the columns are only outputs
        self.observer: Estimation | None = None  # when one is suggested
        self.noise = self.drift = np.full(data.n, np.nan)
        self.point = self._operating_point(operating_point)
        self.data = data = centred(data, self.point)
        self.coords, self.delays = make_coordinates(data, None, 0)[0], delays or 0
        try:
            self._examine_all(delays)
        except (DataError, InfeasibleError) as error:
            self.obstacle = str(error)
            self.notes = [note for note in self.notes if note not in self.obstacle]

    @refusing_degenerate_logs()
    def _examine_all(self, delays: int | None) -> None:
        check_columns_vary(self.data)
        self.coords = make_coordinates(self.data, self.point, 0)[0]
        self._compare_delays()
        likely = self._likely_delays()
        self.missing_state = signs_of_missing_state(Pairs(self.data, self.coords))
        if delays is not None or not (self._wants_observer(likely[0]) and self._examine_observer()):
            self._examine_with(likely if delays is None else [delays])

    def _operating_point(self, given: Any) -> Any:
        # Angles are seen from their circular mean, or those that rest at the wrap would seem to surround zero.
        turns = self.data.turns
        mean = np.angle(np.exp(2j * np.pi * self.data.state_rows[: 10**5] / (turns + (turns == 0))).mean(0))
        states = self.data.about(mean * turns / (2 * np.pi)).state_rows
        low, middle, high = np.quantile(states[:: len(states) // 10**5 + 1], [0.05, 0.5, 0.95], axis=0)
        if given is not None or ((low <= 0) & (high >= 0)).all():
            return given
        self.notes.append("No operating_point was given and zero lies outside the data, so the median state is used.")
        return {"state": [float(f"{value:.5g}") for value in middle]}

    def _compare_delays(self) -> None:
        for delays in DELAYS:
            coords = replace(self.coords, delays=delays)
            if max(map(len, self.data.inputs)) < delays + 2:
                break
            training, held_out = Pairs(self.data, coords).split()
            if len(training) < 5 * (coords.size + coords.m):
                break
            statistics = Statistics.of(training.sample(SAMPLE_LIMIT), coords)
            model = LinearModel(instrumented(training, statistics).sample(SAMPLE_LIMIT), statistics)
            ahead = min(AHEAD, max(max(map(len, self.data.inputs)) // 4, 2))
            scale = statistics.window_scale
            A, B = model.A * scale[:, None] / scale, model.B * scale[:, None] / statistics.input_scale
            fits = [prediction_fit(np.asarray, A, B, held_out, steps, coords.n) for steps in (1, ahead)]
            if fits[0] is None or fits[1] is None:
                break
            self.fits[delays], self.ahead = (fits[0], fits[1]), ahead

    def _likely_delays(self) -> list[int]:
        """The fewest whose multi-step error is within a quarter, or two points of fit, of the best; then fewer."""
        errors = {delays: 1 - fits[1] for delays, fits in self.fits.items()}
        best = min(errors.values(), default=0.0)
        enough = next((delays for delays, error in errors.items() if error <= max(1.25 * best, best + 0.02)), 0)
        return [delays for delays in reversed(DELAYS) if delays <= enough]

    def _wants_observer(self, delays: int) -> bool:
        """One delay gives a speed, and keeps the plant's nonlinearity in view. More only filter noise, and badly."""
        if delays < 2 and self.missing_state:  # unless the one delay is all that was missing
            window = Pairs(self.data, replace(self.coords, delays=1))
            return not delays or bool(signs_of_missing_state(window)) or self.fits[1][1] < GOOD_WITH_ONE_DELAY
        return delays >= 2

    def _examine_observer(self) -> bool:
        """Whether the data support one."""
        try:
            with warnings.catch_warnings(action="ignore", category=KoetcWarning):
                problem = Problem.of(self.data, Options(observer="auto", operating_point=self.point))
        except (DataError, InfeasibleError) as error:
            self.notes.append(f"An observer would suit these data, but none was found. {error}")
            return False
        assert problem.estimation is not None
        self.observer = found = problem.estimation
        self.coords, self.noise, self.inputs = problem.logged.coords, found.noise, found.models.inputs
        self.warnings = [doubt for doubt in problem.warnings if doubt not in self.data.notes]
        model = LinearModel(problem.samples, problem.statistics, found.anchors)
        model.Q = problem.Q * np.outer(*[problem.statistics.window_scale] * 2) + 1e-8 * np.eye(len(model.A))
        self._set_rates(model, problem.alpha)
        return True

    def _set_rates(self, model: LinearModel, suggested: float) -> None:
        open_loop = float(np.abs(np.linalg.eigvals(model.A)).max() ** 2)
        self.rates = min(model.fastest_alpha(), suggested), suggested, max(min(open_loop, 1.0), suggested)

    def _examine_with(self, candidates: list[int]) -> None:
        for delays in candidates[:-1]:
            self.delays = delays
            # On clean data, a spare delay turns a slight offset into a mode at 1 that no input reaches.
            with suppress(InfeasibleError):
                return self._examine()
        self.delays = candidates[-1]
        return self._examine()

    def _examine(self) -> None:
        self.coords = make_coordinates(self.data, self.point, self.delays)[0]
        pairs = Pairs(self.data, self.coords)
        samples = pairs.sample(SAMPLE_LIMIT)
        statistics = Statistics.of(samples, self.coords)
        self.noise, self.drift = statistics.noise, drift(samples, self.coords)[0]
        self.inputs = diagnostics.examine_inputs(pairs)
        self.off_equilibrium = (
            diagnostics.range_warnings(samples, self.coords)
            or coverage_warnings(pairs)
            or diagnostics.equilibrium_warnings(samples, self.coords)
        )
        self.warnings = self.off_equilibrium + diagnostics.input_warnings(self.inputs)
        if min(self.fits.get(self.delays, (1.0,))) < POOR_FIT:
            self.warnings.append(
                "A linear model fits poorly: the plant is strongly nonlinear or noisy, or a state is missing."
            )
        if not self.inputs:
            raise DataError(f"Too few samples: {len(pairs)} transitions are not enough for statistics. Log more.")
        model = LinearModel(instrumented(pairs, statistics).sample(SAMPLE_LIMIT), statistics)
        self._set_rates(model, model.natural_alpha())
