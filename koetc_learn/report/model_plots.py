"""Figures of a model: its predictions, its spectrum, and the static maps of a Hammerstein–Wiener model."""

import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from koetc_learn._support.aliases import Array, PathLike
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.trajectories import Trajectories, stretches
from koetc_learn.identify.estimation import EstimatedState
from koetc_learn.models.hammerstein_wiener import StaticMaps
from koetc_learn.models.prediction import CorePredictor, Forecast, batches, check_columns, free_run
from koetc_learn.report import figures
from koetc_learn.report.figures import COLOURS, literal, new_figure
from koetc_learn.report.run_plots import MOST_OUTPUTS, _label

MOST_STATES, EIGENFUNCTIONS = 4, 3  # that get a panel
SHOWN_ROWS, LONGEST_HORIZON, GRID = 1000, 100, 60
ASTRAY = 0.5  # of the log's spread: the rms error at which a free run shows nothing, and is started anew

SHOWN_FORECASTS = 25

MOST_COLUMNS = 3  # of the outputs, and of the inputs, that get panels
POINTS, BINS = 200, 40
CLOUD: dict[str, Any] = {"s": 3, "color": COLOURS[7], "alpha": 0.35, "linewidths": 0, "rasterized": True}

HELD_OUT = 0.2  # of the log, at its end
MOST_ROWS, MOST_VALUES = 5000, 1_000_000  # the filter runs row by row, and each row has a prediction for each horizon
SHOWN_STRETCHES = 5
MEASURED_HORIZON = 10  # steps, where the columns are the state


def plot_model(model: Any, path: PathLike | None, data: Trajectories | None) -> Figure:
    """`model` is a `Model`, which imports this module."""
    log, count = model.shown if data is None else data, min(model.coords.n, MOST_STATES)
    layout: list[Any] = [[f"state {index}"] * 6 for index in range(count if log else 0)]
    layout.append(["horizon"] * 3 + ["spectrum"] * 3 if log else ["spectrum"] * 6)
    leading = np.flatnonzero(model.eigenvalues.imag >= 0)[: EIGENFUNCTIONS * (model.coords.n == 2)]
    layout += [np.repeat([f"mode {index}" for index in leading], 6 // len(leading)).tolist()] if len(leading) else []
    heights = [1.6 if row[0].startswith("state") else 3.2 for row in layout]
    figure, axes = figures.new_mosaic(layout, (10, sum(heights) + 0.4), heights, pyplot=path is None)
    if log:
        check_columns(log, model.coords)
        with np.errstate(all="ignore"):
            horizon = _draw_errors(axes["horizon"], model, log)
            _draw_predictions([axes[f"state {index}"] for index in range(count)], model, log, horizon)
        figure.suptitle("On the log that the model was fitted to" if data is None else "", fontsize=11)
    _draw_spectrum(axes["spectrum"], model.spectrum(data))
    for index in leading:
        _draw_eigenfunction(axes[f"mode {index}"], model, index)
    if path is not None:
        figures.save(figure, path)
    return figure


def _draw_errors(axes: Any, model: Any, log: Trajectories) -> int:
    """Returns the longest horizon at which the predictions are still of use."""
    longest = min(LONGEST_HORIZON, max(max(map(len, log.inputs)) // 2, 1))
    scores = model.scores(log, np.unique(np.geomspace(1, longest, 15).round().astype(int)).tolist())
    horizons = [score.horizon for score in scores]
    ours, unchanged = (np.array([100 - getattr(score, name) for score in scores]) for name in ("fit", "no_change_fit"))
    for index, name in enumerate(model.coords.state_names[:MOST_STATES]):
        axes.plot(horizons, ours[:, index], color=COLOURS[index], label=literal(name))
        axes.plot(horizons, unchanged[:, index], ":", color=COLOURS[index])
    figures.log_scale(axes)
    axes.set(xlabel="steps ahead", ylabel="rms error (% of spread)", title='against "no change", dotted')
    axes.set_ylim(top=min(axes.get_ylim()[1], 1000))
    axes.legend(fontsize=8, frameon=False)
    return max([h for h, errors in zip(horizons, ours, strict=True) if errors.max() < 100 * ASTRAY], default=1)


def _draw_predictions(axes: list[Any], model: Any, log: Trajectories, horizon: int) -> None:
    """Of the longest episode: its free run, or if that goes astray, runs of `horizon` steps."""
    coords, episode = model.coords, int(np.argmax(np.diff(log.bounds)))
    x, u, warmup = log.states[episode][: SHOWN_ROWS + 1], log.inputs[episode][:SHOWN_ROWS], model.usual_warmup(log)

    def run(first: int, start: int, stop: int) -> Array:
        ((_, y, inputs),) = batches([(x[first:stop], u[first : stop - 1])], coords)
        return free_run(model.predictor, y, inputs, start - first)[0] + coords.state

    runs, label = {warmup: run(0, warmup, len(x))}, "free run"
    if not ((runs[warmup] - x[warmup:]).std(0) < ASTRAY * log.state_rows.std(0)).all():
        x, label = x[: warmup + 25 * horizon], f"predicted, {horizon} steps at a time"
        runs = {k: run(k - warmup, k, min(k + horizon, len(x))) for k in range(warmup, len(x), horizon)}
    time = np.arange(len(x)) * (coords.sample_time or 1.0)
    for index, panel in enumerate(axes):
        panel.plot(time, coords.nearest(x)[:, index], color=COLOURS[7], linewidth=2.2, label="measured")
        for start, rows in runs.items():
            times, values = (
                time[start - 1 : start + len(rows)],
                np.r_[coords.nearest(x[start - 1])[index], rows[:, index]],
            )
            panel.plot(
                times, values, ".-", markevery=[0], color=COLOURS[0], linewidth=1.1, label=label * (start == warmup)
            )
        panel.set_ylabel(textwrap.fill(literal(coords.state_names[index]), 16))
    axes[0].legend(fontsize=8, frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
    axes[-1].set_xlabel("time (s)" if coords.sample_time else "step")


def _draw_spectrum(axes: Any, spectrum: Any) -> None:
    circle, values = np.exp(2j * np.pi * np.linspace(0, 1, 200)), spectrum.eigenvalues
    axes.plot(circle.real, circle.imag, color=COLOURS[7], linewidth=0.8)
    axes.plot(values[~spectrum.doubtful].real, values[~spectrum.doubtful].imag, "o", markersize=5)
    if spectrum.doubtful.any():
        axes.plot(values[spectrum.doubtful].real, values[spectrum.doubtful].imag, "x", label="doubtful: large residual")
        axes.legend(fontsize=8, frameon=False, loc="center left")
    axes.set(title="eigenvalues", xlabel="real", ylabel="imaginary")
    axes.set_aspect("equal", adjustable="datalim")


def _draw_eigenfunction(axes: Any, model: Any, index: int) -> None:
    grid, value = (
        np.meshgrid(*np.linspace(model.state_range[0], model.state_range[1], GRID).T),
        model.eigenvalues[index],
    )
    values = model.eigenfunctions(np.stack(grid, -1))[..., index]
    values = np.abs(values) if value.imag else values.real
    top = np.nanmax(np.abs(values)) + 1e-300
    levels = np.linspace(0 if value.imag else -top, top, 15)
    axes.contourf(*grid, values, levels, cmap="Blues" if value.imag else "RdBu_r")
    title = (
        f"modulus, λ = {value.real:.3g} ± {value.imag:.2g}i" if value.imag else f"eigenfunction, λ = {value.real:.3g}"
    )
    axes.set(title=title, xlabel=literal(model.coords.state_names[0]), ylabel=literal(model.coords.state_names[1]))


def plot_forecast(forecast: Forecast, coords: Coordinates) -> Figure:
    """`forecast` is in the user's units. Each predicted piece starts where the one before it ended."""
    horizon, count = len(forecast.predicted), min(coords.n, MOST_OUTPUTS)
    first = int(np.isfinite(forecast.predicted[0, :, 0]).argmax())
    # The stretch in which the outputs move most says most about the model.
    length = min(SHOWN_FORECASTS * horizon, len(forecast.measured) - first)
    starts = range(first, len(forecast.measured) - length + 1, horizon)
    start = max(starts, key=lambda row: forecast.measured[row : row + length].std(0).prod())
    rows, ahead = start + np.arange(length), np.arange(length) % horizon
    time, pieces = (rows - start) * (coords.sample_time or 1.0), np.flatnonzero(ahead == 0)
    figure, axes = new_figure(count, 1, (9, 1.9 * count + 0.9), sharex=True)
    for column, panel in enumerate(axes):
        predicted = forecast.predicted[ahead, rows, column]
        panel.plot(time, forecast.measured[rows, column], color=COLOURS[7], linewidth=2.2, label="measured")
        panel.plot(
            np.insert(time, pieces, np.nan),
            np.insert(predicted, pieces, np.nan),
            color=COLOURS[0],
            linewidth=1.1,
            label=f"predicted, up to {horizon} steps ahead",
        )
        panel.plot(time[pieces], predicted[pieces], ".", color=COLOURS[0], markersize=4, label="start of a prediction")
        panel.set_ylabel(_label(coords.state_names[column]))
    axes[-1].set_xlabel("time (s)" if coords.sample_time else "step")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.align_ylabels()
    return figure


def plot_maps(found: EstimatedState) -> Figure:
    panels = list(_Panels(found).each())
    rows = -(-len(panels) // 3)
    figure, axes = new_figure(rows, min(len(panels), 3), (10, 3.1 * rows))
    for draw, panel in zip(panels, axes, strict=False):
        draw(panel)
    for panel in axes[len(panels) :]:
        panel.set_visible(False)
    return figure


class _Panels:
    def __init__(self, found: EstimatedState) -> None:
        assert found.models.lifting is not None
        self.found, self.members, self.coords = found, found.models.lifting.members, found.logged.coords
        samples = found.logged.sample(POINTS * BINS // 2)
        self.y, self.u = samples.now, samples.input

    def each(self) -> Iterator[Callable[[Any], None]]:
        n, m, predictions = (
            min(self.coords.n, MOST_COLUMNS),
            min(self.coords.m, MOST_COLUMNS),
            far_predictions(self.found),
        )
        yield from [self._at_rest] * (self.coords.n == self.coords.m == len(self.found.aim.tracked) == 1)
        yield from (partial(self._sensor, index, *predictions) for index in range(n))
        yield from (partial(self._actuator, index) for index in range(m))
        if self.members[0].coupled:
            yield from (partial(self._coupling, term, index) for term in (0, 1) for index in range(n))

    def _at_rest(self, axes: Any) -> None:
        y, coords = _along(self.y, 0), self.coords
        axes.scatter(self.u + coords.input, self.y + coords.state, **CLOUD)
        limits = axes.get_xlim()
        axes.plot(self.found.observer.holding_input(y) + coords.input, y + coords.state, color=COLOURS[0])
        axes.set(title="at rest, over the whole log", xlim=limits, xlabel=self._input(0), ylabel=self._output(0))

    def _sensor(self, index: int, measured: Array, predicted: Array, axes: Any) -> None:
        y, home = _along(self.y, index), self.coords.state[index]
        axes.scatter(self.members[0].lifted(predicted)[:, index], measured[:, index] + home, **CLOUD)
        self._lines(axes, lambda maps: (maps.lifted(y)[:, index], y[:, index] + home))
        axes.set(title="the sensor's curve", xlabel="w = φ(y)", ylabel=self._output(index))

    def _actuator(self, index: int, axes: Any) -> None:
        u, home = _along(self.u, index), self.coords.input[index]
        self._lines(axes, lambda maps: (u[:, index] + home, maps.level(u)[:, index]))
        _logged(axes, self.u[:, index] + home)
        axes.set(title="the actuator's curve", xlabel=self._input(index), ylabel="h(u)")

    def _coupling(self, term: int, index: int, axes: Any) -> None:
        y, home = _along(self.y, index), self.coords.state[index]
        for column in range(min(self.coords.m, MOST_COLUMNS)):

            def curve(maps: StaticMaps, column: int = column) -> tuple[Array, Array]:
                return y[:, index] + home, maps.terms(maps.at_rest(maps.lifted(y)))[term][:, column] + (term == 0)

            self._lines(axes, curve, column)
        _logged(axes, self.y[:, index] + home)
        axes.set(
            title=("the input's gain", "what adds to the input")[term], xlabel=self._output(index), ylabel="gf"[term]
        )
        if self.coords.m > 1:
            axes.legend(fontsize=8, frameon=False)

    def _lines(self, axes: Any, curve: Callable[[StaticMaps], tuple[Array, Array]], column: int = 0) -> None:
        axes.plot(*curve(self.members[0]), color=COLOURS[column], label=self._input(column))
        for maps in self.members[1:]:
            axes.plot(*curve(maps), color=COLOURS[column], linewidth=0.5)

    def _output(self, index: int) -> str:
        return literal(self.coords.state_names[index])

    def _input(self, index: int) -> str:
        return literal(self.coords.input_names[index])


def _along(rows: Array, index: int) -> Array:
    """From end to end of one column, with the others at the operating point."""
    return np.outer(np.linspace(rows[:, index].min(), rows[:, index].max(), POINTS), np.eye(rows.shape[1])[index])


def _logged(axes: Any, values: Array) -> None:
    """How often the log was there, along the bottom."""
    counts, edges = np.histogram(values, BINS)
    axes.stairs(
        0.25 * counts / counts.max(),
        edges,
        fill=True,
        color=COLOURS[7],
        alpha=0.3,
        transform=axes.get_xaxis_transform(),
    )


class Check(NamedTuple):
    forecast: Forecast  # in the user's units
    one_step: float
    many_steps: float
    held_out: bool
    kind: str  # of the model

    def describe(self) -> str:
        how = "fitted again without it" if self.held_out else "which was fitted to it too"
        return (
            f"On the end of the log the {self.kind} model, {how}, explains {self.one_step:.1%} of the worst output's "
            f"spread one step ahead, and {self.many_steps:.1%} at {len(self.forecast.predicted)} steps."
        )


def checked(found: EstimatedState) -> Check | None:
    """A linear model is fitted again without the end, where that can be done."""
    (data, coords), models, model = (found.logged.data, found.logged.coords), found.models, found.choice.model
    cut, identification = len(data.state_rows) - int(HELD_OUT * len(data.state_rows)), models.identification
    refitted = identification.refitted(model.order, cut) if identification and not models.maps else None
    horizon = _horizon(found)
    # The longest piece of an episode after the cut. Inputs before it may be used, since they are only given.
    starts, stops, late = data.bounds[:-1], data.bounds[1:], max((refitted or model).dead_times)
    episode = int(np.argmax(stops - np.maximum(starts, cut)))
    first = max(starts[episode], cut - late)
    rows = slice(first, min(stops[episode], first + late + min(MOST_ROWS, MOST_VALUES // horizon)))
    y, u = data.state_rows[rows] - coords.state, data.input_rows[rows] - coords.input
    if (horizon := min(horizon, (len(y) - late) // 4)) < 2:
        return None
    forecast = Forecast.of(CorePredictor(models.surrogate([refitted or model])), y, u, horizon, late + horizon)
    fits = (max(forecast.fit(steps, models.scales[0]), 0) for steps in (1, horizon))
    in_units = Forecast._make(part + coords.state for part in forecast)
    return Check(in_units, next(fits), next(fits), refitted is not None, "nonlinear" if models.maps else "linear")


def far_predictions(found: EstimatedState) -> tuple[Array, Array]:
    """Rows from all over the log, and what the model predicted for them at its longest horizon. Both are deviations."""
    (data, coords), model = (found.logged.data, found.logged.coords), found.models.surrogate([found.choice.model])
    horizon, measured, predicted = _horizon(found), [], []
    for x, u in stretches(data, MOST_ROWS // SHOWN_STRETCHES, MOST_ROWS):
        if (steps := min(horizon, (len(u) - found.dead_time) // 4)) > 0:
            y, warm = x[:-1] - coords.state, found.dead_time + steps
            predicted.append(Forecast.of(CorePredictor(model), y, u - coords.input, steps, warm).predicted[-1])
            measured.append(y)
    return np.vstack(measured), np.vstack(predicted)


def _horizon(found: EstimatedState) -> int:
    identification = found.models.identification
    return identification.stride * (identification.criterion.horizons[-1] + 1) if identification else MEASURED_HORIZON
