"""What a log can support, before anything is designed."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from koetc_learn.data import diagnostics
from koetc_learn.data.instruments import instrumented
from koetc_learn.data.operating_point import drift, make_frame
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.evidence import POOR_FIT, prediction_fit
from koetc_learn.designing.rates import LinearModel
from koetc_learn.errors import DataError, InfeasibleError

DELAYS = (0, 1, 2, 3, 4, 6, 8, 10)
AHEAD = 10


class Inspection:
    """Findings on linear models. `obstacle` says why the data support no controller, if they do not."""

    def __init__(self, data: Trajectories, operating_point: Any = None, delays: int | None = None) -> None:
        self.data, self.notes = data, list(data.notes)
        self.warnings: list[str] = []
        self.obstacle: str | None = None
        self.fits: dict[int, tuple[float, float]] = {}
        self.rates: tuple[float, float, float] | None = None  # the fastest, suggested and slowest alpha
        self.inputs: list[diagnostics.InputReport] = []
        self.noise = self.drift = np.full(data.n, np.nan)
        self.point = self._operating_point(operating_point)
        self.frame, self.delays = make_frame(data, self.point, 0)[0], delays or 0
        try:
            self._compare_delays()
            self._examine_with([delays] if delays is not None else self._likely_delays())
        except (DataError, InfeasibleError) as error:
            self.obstacle = str(error)

    def _operating_point(self, given: Any) -> Any:
        states = self.data.state_rows
        low, middle, high = np.quantile(states[:: len(states) // 10**5 + 1], [0.05, 0.5, 0.95], axis=0)
        if given is not None or ((low <= 0) & (high >= 0)).all():
            return given
        self.notes.append("No operating_point was given and zero lies outside the data, so the median state is used.")
        return {"state": [float(f"{value:.5g}") for value in middle]}

    def _compare_delays(self) -> None:
        for delays in DELAYS:
            frame = replace(self.frame, delays=delays)
            if max(map(len, self.data.inputs)) < delays + 2:
                break
            training, held_out = Pairs(self.data, frame).split()
            if len(training) < 5 * (frame.size + frame.m):
                break
            statistics = Statistics.of(training.sample(SAMPLE_LIMIT), frame)
            model = LinearModel(instrumented(training, statistics).sample(SAMPLE_LIMIT), statistics)
            ahead = min(AHEAD, max(max(map(len, self.data.inputs)) // 4, 2))
            scale = statistics.window_scale
            A, B = model.A * scale[:, None] / scale, model.B * scale[:, None] / statistics.input_scale
            fits = [prediction_fit(np.asarray, A, B, held_out, steps) for steps in (1, ahead)]
            if fits[0] is None or fits[1] is None:
                break
            self.fits[delays], self.ahead = (fits[0], fits[1]), ahead

    def _likely_delays(self) -> list[int]:
        """The fewest whose multi-step error is within a quarter, or two points of fit, of the best; then fewer."""
        errors = {delays: 1 - fits[1] for delays, fits in self.fits.items()}
        best = min(errors.values(), default=0.0)
        enough = next((delays for delays, error in errors.items() if error <= max(1.25 * best, best + 0.02)), 0)
        return [delays for delays in reversed(DELAYS) if delays <= enough]

    def _examine_with(self, candidates: list[int]) -> None:
        for delays in candidates[:-1]:
            self.delays = delays
            # On clean data, a spare delay turns a slight offset into a mode at 1 that no input reaches.
            with suppress(InfeasibleError):
                return self._examine()
        self.delays = candidates[-1]
        return self._examine()

    def _examine(self) -> None:
        self.frame = make_frame(self.data, self.point, self.delays)[0]
        pairs = Pairs(self.data, self.frame)
        samples = pairs.sample(SAMPLE_LIMIT)
        statistics = Statistics.of(samples, self.frame)
        self.noise, self.drift = statistics.noise, drift(samples, self.frame)[0]
        self.inputs = diagnostics.examine_inputs(samples, self.frame)
        self.off_equilibrium = diagnostics.operating_point_warnings(samples, statistics)
        self.warnings = self.off_equilibrium + diagnostics.input_warnings(self.inputs)
        if min(self.fits.get(self.delays, (1.0,))) < POOR_FIT:
            self.warnings.append(
                "A linear model fits poorly: the plant is strongly nonlinear or noisy, or a state is missing."
            )
        if not self.inputs:
            raise DataError(f"Too few samples: {len(pairs)} transitions are not enough for statistics. Log more.")
        model = LinearModel(instrumented(pairs, statistics).sample(SAMPLE_LIMIT), statistics)
        suggested = model.natural_alpha()
        open_loop = float(np.abs(np.linalg.eigvals(model.A)).max() ** 2)
        self.rates = model.fastest_alpha(), suggested, max(min(open_loop, 1.0), suggested)
