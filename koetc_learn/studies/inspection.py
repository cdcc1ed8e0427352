"""What a log can support, before anything is designed."""

import math
import textwrap
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from koetc_learn.control.evidence import POOR_FIT, prediction_fit
from koetc_learn.data import diagnostics, values
from koetc_learn.data.instruments import instrumented
from koetc_learn.data.operating_point import drift, make_frame
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics
from koetc_learn.data.table import Table
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import DataError, InfeasibleError
from koetc_learn.evaluation import figures
from koetc_learn.evaluation.tables import as_text
from koetc_learn.synthesis.rates import LinearModel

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
        """The fewest whose multi-step error is within a quarter, or a point of fit, of the best; then fewer."""
        errors = {delays: 1 - fits[1] for delays, fits in self.fits.items()}
        best = min(errors.values(), default=0.0)
        enough = next((delays for delays, error in errors.items() if error <= max(1.25 * best, best + 0.01)), 0)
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

    def text(self) -> str:
        data, frame = self.data, self.frame
        period = (
            "unknown (give data.time or data.sample_time)" if data.sample_time is None else f"{data.sample_time:.5g} s"
        )
        rows: list[list[Any]] = [
            ["column", "role", "min", "max", "operating point", "noise", "drift a step", "excitation"]
        ]
        for index, name in enumerate(data.state_names):
            column = data.state_rows[:, index]
            numbers = (column.min(), column.max(), frame.state[index], self.noise[index], self.drift[index])
            rows.append(
                [
                    name,
                    "state",
                    *(
                        f"{x:.{digits}g}" if np.isfinite(x) else ""
                        for x, digits in zip(numbers, (5, 5, 5, 2, 2), strict=True)
                    ),
                    "",
                ]
            )
        for index, name in enumerate(data.input_names):
            column = np.concatenate([episode[:, index] for episode in data.inputs])
            share = f"{self.inputs[index].excitation:.1%}" if self.inputs else ""
            rows.append(
                [
                    name,
                    "input",
                    *(f"{x:.5g}" for x in (column.min(), column.max(), frame.input[index])),
                    "",
                    "",
                    share,
                ]
            )
        lines = [
            f"{data.samples} samples in {len(data.states)} episode{'s' * (len(data.states) > 1)}. Sample time: "
            f"{period}.",
            "",
            as_text(rows),
            "",
        ]
        if self.inputs and not self.off_equilibrium:
            lines += ["The operating point is an equilibrium of the data, as far as they can tell.", ""]
        if self.fits:
            fits = [
                [delays, f"{one:.1%}", f"{many:.1%}", "<-" * (delays == self.delays)]
                for delays, (one, many) in self.fits.items()
            ]
            lines += [
                "Held-out fit of a linear model, worst state:",
                as_text([["delays", "1 step", f"{self.ahead} steps", ""], *fits]),
                "",
            ]
        if self.rates:
            fastest, suggested, slowest = self.rates
            constant = (
                f"{-2 / math.log(suggested) * (data.sample_time or 1):.3g} {'s' if data.sample_time else 'samples'}"
            )
            lines += [
                f"Workable alpha: {_rate(fastest)} to {_rate(slowest)}. Suggested: {suggested:g}, a time constant of "
                f"{constant}.",
                "",
            ]
        lines += [f"Note: {note}" for note in self.notes] + [f"Warning: {warning}" for warning in self.warnings]
        if self.obstacle:
            lines.append(f"These data cannot support a controller. {self.obstacle}")
        return "\n".join(lines).rstrip()

    def figure(self) -> Figure:
        data, frame = self.data, self.frame
        names, levels = (data.state_names + data.input_names), [*frame.state, *frame.input]
        shown = [*range(min(data.n, 5)), *range(data.n, data.n + min(data.m, 3))]
        figure, axes = figures.new_figure(len(shown) + 1, 1, (9, 1.5 * len(shown) + 2.4))
        rows = np.arange(0, len(data.state_rows), len(data.state_rows) // 20_000 + 1)
        signals = np.hstack([data.state_rows[rows], data.input_rows[rows]])
        signals[np.isin(rows + 1, data.bounds)] = np.nan  # breaks the line between episodes
        for panel, column in zip(axes, shown, strict=False):
            panel.plot(
                rows * (data.sample_time or 1),
                signals[:, column],
                linewidth=0.7,
                color=figures.COLOURS[column >= data.n],
            )
            panel.axhline(levels[column], color="black", linewidth=0.8, linestyle=":")
            panel.set_ylabel(textwrap.fill(figures.literal(names[column]), 16))
        axes[0].set_title("The log, with the operating point dotted", fontsize=11)
        axes[-2].set_xlabel(
            ("time (s)" if data.sample_time else "sample") + (", episodes end to end" if len(data.states) > 1 else "")
        )
        if self.fits:
            errors = 100 * np.maximum(1 - np.array(list(self.fits.values())), 1e-12)
            axes[-1].semilogy(list(self.fits), errors, "o-", label=["1 step ahead", f"{self.ahead} steps ahead"])
            axes[-1].yaxis.set(major_formatter="{x:g}", minor_formatter=LogFormatter(minor_thresholds=(2, 0.5)))
            axes[-1].axvline(self.delays, color="grey", linestyle=":")
            axes[-1].legend(fontsize=8, ncols=2)
        axes[-1].set(xlabel="delays", ylabel="held-out error\n(% of spread)")
        figure.align_ylabels()
        return figure


def describe_columns(table: Table) -> str:
    """Each column's range, so that states and inputs can be chosen."""
    rows: list[list[Any]] = [["index", "column", "rows", "min", "max", ""]]
    columns = []
    with suppress(DataError):  # one pass over the file, unless a column cannot be read at all
        columns = table.read(list(range(len(table.names))))
    for index, name in enumerate(table.names):
        try:
            numbers = values.numbers(columns[index] if columns else table.read([index])[0], name, table)
        except DataError:
            rows.append([index, name, "", "", "", "not numeric"])
            continue
        numbers = numbers[np.isfinite(numbers)]
        low, high = (f"{numbers.min():.5g}", f"{numbers.max():.5g}") if len(numbers) else ("", "")
        rows.append([index, name, len(numbers), low, high, "constant" if len(numbers) and not np.ptp(numbers) else ""])
    note = f"\nChoose columns by index: {table.names_problem}." if table.names_problem else ""
    return f"Columns of {table.source}:\n{as_text(rows)}{note}"


def _rate(alpha: float) -> str:
    return f"{1 - float(f'{1 - alpha:.1e}'):.6g}"
