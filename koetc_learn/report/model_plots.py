"""Figures of a model: its predictions, its spectrum, and the static maps of a Hammerstein–Wiener model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from koetc_learn._support.aliases import Array, Named, PathLike
from koetc_learn._support.arrays import join
from koetc_learn.data.trajectories import Trajectories, stretches
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import without_warnings
from koetc_learn.identify.estimation import EstimatedState
from koetc_learn.models.hammerstein_wiener import HammersteinWiener, StaticMaps
from koetc_learn.models.model import Model
from koetc_learn.models.prediction import Score, batches, check_columns, free_run, predictions
from koetc_learn.models.spectrum import Spectrum
from koetc_learn.models.state_space import InnovationsModel
from koetc_learn.report import figures
from koetc_learn.report.figures import COLOURS, literal, new_figure

MOST_STATES, EIGENFUNCTIONS = 4, 3  # that get a panel
SHOWN_ROWS, SHOWN_RUNS, LONGEST_HORIZON, GRID = 1000, 25, 100, 60
ASTRAY = 0.5  # of the log's spread: the rms error at which a free run shows nothing, and is started anew


MOST_COLUMNS = 3  # of the outputs, and of the inputs, that get panels
POINTS, BINS = 200, 40
CLOUD: Named = {"s": 3, "color": COLOURS[7], "alpha": 0.35, "linewidths": 0, "rasterized": True}

HELD_OUT = 0.2  # of the log, at its end
MOST_ROWS, MOST_VALUES = 5000, 1_000_000  # the filter runs row by row, and each row has a prediction for each horizon
SHOWN_STRETCHES = 5
MEASURED_HORIZON = 10  # steps, where the columns are the state


def plot_model(model: Model, path: PathLike | None, data: Trajectories | None) -> Figure:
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
            x, u = (part[: SHOWN_ROWS + 1] for part in max(log.episodes, key=lambda episode: len(episode[0])))
            with without_warnings():
                free = model.score(
                    log.like([(x, u)]), warmup=(warmup := model.usual_warmup(log))
                ).error < ASTRAY * log.state_rows.std(0)
            _draw_predictions(
                [axes[f"state {index}"] for index in range(count)],
                model,
                x,
                u[: len(x) - 1],
                warmup,
                None if free.all() else horizon,
            )
        figure.suptitle("On the log that the model was fitted to" if data is None else "", fontsize=11)
    _draw_spectrum(axes["spectrum"], model.spectrum(data))
    for index in leading:
        _draw_eigenfunction(axes[f"mode {index}"], model, index)
    if path is not None:
        figures.save(figure, path)
    return figure


def _draw_errors(axes: Axes, model: Model, log: Trajectories) -> int:
    """Returns the longest horizon at which the predictions are still of use."""
    longest = min(LONGEST_HORIZON, max(max(map(len, log.inputs)) // 2, 1))
    scores = model.scores(log, np.unique(np.geomspace(1, longest, 15).round().astype(int)).tolist())
    horizons = [score.horizon or 0 for score in scores]
    ours, unchanged = (np.array([100 - getattr(score, name) for score in scores]) for name in ("fit", "no_change_fit"))
    for index, name in enumerate(model.coords.state_names[:MOST_STATES]):
        axes.plot(horizons, ours[:, index], color=COLOURS[index], label=literal(name))
        axes.plot(horizons, unchanged[:, index], ":", color=COLOURS[index])
    figures.log_scale(axes)
    axes.set(xlabel="steps ahead", ylabel="rms error (% of spread)", title='against "no change", dotted')
    axes.set_ylim(top=min(axes.get_ylim()[1], 1000))
    axes.legend(fontsize=8, frameon=False)
    return max([h for h, errors in zip(horizons, ours, strict=True) if errors.max() < 100 * ASTRAY], default=1)


def _draw_predictions(axes: Sequence[Axes], model: Model, x: Array, u: Array, warmup: int, horizon: int | None) -> None:
    """Of one episode: its free run or, where it moves most, runs of `horizon` steps one after another."""
    coords, ((_, y, inputs),) = model.coords, batches([(x, u)], model.coords)
    if horizon is None:
        first, runs, label = 0, [free_run(model.dynamics, y, inputs, warmup)[0]], "free run"
    else:
        length, label = min(SHOWN_RUNS * horizon, len(x) - warmup), f"predicted, {horizon} steps at a time"
        first = max(
            range(0, len(x) - warmup - length + 1, horizon),
            key=lambda k: x[warmup + k : warmup + k + length].std(0).prod(),
        )
        ahead = list(islice(predictions(model.dynamics, y, inputs, warmup), horizon))
        runs = [
            np.array([rows[0, k] for rows in ahead if k < rows.shape[1]]) for k in range(first, first + length, horizon)
        ]
    shown = y[0, first : first + warmup + sum(map(len, runs))] + coords.state
    time = np.arange(len(shown)) * (coords.sample_time or 1.0)
    for index, panel in enumerate(axes):
        panel.plot(time, shown[:, index], color=COLOURS[7], linewidth=2.2, label="measured")
        for start, rows in zip(warmup + np.arange(len(runs)) * (horizon or 0), runs, strict=True):
            values = np.r_[shown[start - 1, index], rows[:, index] + coords.state[index]][: len(time) - start + 1]
            panel.plot(
                time[start - 1 :][: len(values)],
                values,
                ".-",
                markevery=[0],
                color=COLOURS[0],
                linewidth=1.1,
                label=label * int(start == warmup),
            )
        panel.set_ylabel(figures.wrapped(coords.state_names[index]))
    axes[0].legend(fontsize=8, frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
    axes[-1].set_xlabel(figures.time_label(coords.sample_time))


def _draw_spectrum(axes: Axes, spectrum: Spectrum) -> None:
    circle, values = np.exp(2j * np.pi * np.linspace(0, 1, 200)), spectrum.eigenvalues
    axes.plot(circle.real, circle.imag, color=COLOURS[7], linewidth=0.8)
    axes.plot(values[~spectrum.doubtful].real, values[~spectrum.doubtful].imag, "o", markersize=5)
    if spectrum.doubtful.any():
        axes.plot(
            values[spectrum.doubtful].real,
            values[spectrum.doubtful].imag,
            "x",
            label="possibly spurious: large residual",
        )
        axes.legend(fontsize=8, frameon=False, loc="center left")
    axes.set(title="eigenvalues", xlabel="real", ylabel="imaginary")
    axes.set_aspect("equal", adjustable="datalim")


def _draw_eigenfunction(axes: Axes, model: Model, index: int) -> None:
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

    def each(self) -> Iterator[Callable[[Axes], None]]:
        n, m, predictions = (
            min(self.coords.n, MOST_COLUMNS),
            min(self.coords.m, MOST_COLUMNS),
            _far_predictions(self.found),
        )
        yield from [self._at_rest] * (self.coords.n == self.coords.m == len(self.found.aim.tracked) == 1)
        yield from (partial(self._sensor, index, *predictions) for index in range(n))
        yield from (partial(self._actuator, index) for index in range(m))
        if self.members[0].coupled:
            yield from (partial(self._coupling, term, index) for term in (0, 1) for index in range(n))

    def _at_rest(self, axes: Axes) -> None:
        y, coords = _along(self.y, 0), self.coords
        axes.scatter(self.u + coords.input, self.y + coords.state, **CLOUD)
        limits = axes.get_xlim()
        axes.plot(self.found.estimator.holding_input(y) + coords.input, y + coords.state, color=COLOURS[0])
        axes.set(title="at rest, over the whole log", xlim=limits, xlabel=self._input(0), ylabel=self._output(0))

    def _sensor(self, index: int, measured: Array, predicted: Array, axes: Axes) -> None:
        y, home = _along(self.y, index), self.coords.state[index]
        axes.scatter(self.members[0].lifted(predicted)[:, index], measured[:, index] + home, **CLOUD)
        self._lines(axes, lambda maps: (maps.lifted(y)[:, index], y[:, index] + home))
        axes.set(title="output nonlinearity (sensor)", xlabel="w = φ(y)", ylabel=self._output(index))

    def _actuator(self, index: int, axes: Axes) -> None:
        u, home = _along(self.u, index), self.coords.input[index]
        self._lines(axes, lambda maps: (u[:, index] + home, maps.level(u)[:, index]))
        _logged(axes, self.u[:, index] + home)
        axes.set(title="input nonlinearity (actuator)", xlabel=self._input(index), ylabel="h(u)")

    def _coupling(self, term: int, index: int, axes: Axes) -> None:
        y, home = _along(self.y, index), self.coords.state[index]
        for column in range(min(self.coords.m, MOST_COLUMNS)):

            def curve(maps: StaticMaps, column: int = column) -> tuple[Array, Array]:
                return y[:, index] + home, maps.terms(maps.at_rest(maps.lifted(y)))[term][:, column] + (term == 0)

            self._lines(axes, curve, column)
        _logged(axes, self.y[:, index] + home)
        axes.set(title=("the input's gain", "the input's offset")[term], xlabel=self._output(index), ylabel="gf"[term])
        if self.coords.m > 1:
            axes.legend(fontsize=8, frameon=False)

    def _lines(self, axes: Axes, curve: Callable[[StaticMaps], tuple[Array, Array]], column: int = 0) -> None:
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


def _logged(axes: Axes, values: Array) -> None:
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


class ModelCheck(NamedTuple):
    """How well the observer's model predicts the end of the log."""

    model: Model
    end: Trajectories
    warmup: int
    scores: list[Score]  # one step ahead, and at the longest horizon of its fit
    held_out: bool

    @classmethod
    def of(cls, found: EstimatedState) -> "ModelCheck | None":
        """A linear model is fitted again without the end, where that can be done."""
        data, models, core, horizon = found.logged.data, found.models, found.choice.model, _horizon(found)
        cut, identification = len(data.state_rows) - int(HELD_OUT * len(data.state_rows)), models.identification
        refitted = identification.refitted(core.order, cut) if identification and not models.maps else None
        # The longest piece of an episode after the cut. Inputs before it may be used, since they are only given.
        starts, stops, late = data.bounds[:-1], data.bounds[1:], max((refitted or core).dead_times)
        episode = int(np.argmax(stops - np.maximum(starts, cut)))
        first = max(starts[episode], cut - late)
        rows = slice(first, min(stops[episode], first + late + min(MOST_ROWS, MOST_VALUES // horizon)))
        if (horizon := min(horizon, (rows.stop - first - late) // 4)) < 2:
            return None
        model, end = _as_model(found, refitted or core), data.like([(data.state_rows[rows], data.input_rows[rows])])
        scores = [replace(one, spread=models.scales[0]) for one in model.scores(end, [1, horizon], late + horizon)]
        return cls(model, end, late + horizon, scores, refitted is not None)

    def describe(self) -> str:
        how = "fitted again without it" if self.held_out else "which was fitted to it too"
        kind, (near, far) = (
            "nonlinear" * isinstance(self.model.cores, HammersteinWiener) or "linear",
            (max(one.fit.min(), 0) for one in self.scores),
        )
        return (
            f"On the end of the log the {kind} model, {how}, explains {near:.1f}% of the worst output's "
            f"spread one step ahead, and {far:.1f}% at {self.scores[1].horizon} steps."
        )

    def plot(self) -> Figure:
        count = min(self.model.coords.n, MOST_STATES)
        figure, axes = figures.new_figure(count, 1, (9, 1.9 * count + 0.9), sharex=True)
        _draw_predictions(axes, self.model, *self.end.episodes[0], self.warmup, self.scores[1].horizon)
        return figure


def _as_model(found: EstimatedState, core: InnovationsModel) -> Model:
    return found.models.as_model(core, found.log.coords, Polynomial(1, 1), found.log.state_range)


def _far_predictions(found: EstimatedState) -> tuple[Array, Array]:
    """Rows from all over the log, and what the model predicted for them at its longest horizon. Both are deviations."""
    model, pairs = found.models.surrogate([found.choice.model]), []
    for _, y, u in batches(stretches(found.logged.data, MOST_ROWS // SHOWN_STRETCHES, MOST_ROWS), found.log.coords):
        if (steps := min(_horizon(found), (y.shape[1] - 1 - found.dead_time) // 4)) > 0:
            predicted = next(islice(predictions(model, y, u, found.dead_time + steps), steps - 1, None))
            pairs.append(join([y[:, -predicted.shape[1] :], predicted]).reshape(-1, 2 * y.shape[2]))
    measured, predicted = np.hsplit(np.vstack(pairs), 2)
    return measured, predicted


def _horizon(found: EstimatedState) -> int:
    identification = found.models.identification
    return identification.stride * (identification.criterion.horizons[-1] + 1) if identification else MEASURED_HORIZON
