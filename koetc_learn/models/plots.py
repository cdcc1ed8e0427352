"""A model's figure."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from koetc_learn._support import figures
from koetc_learn._support.checks import Array
from koetc_learn._support.figures import COLOURS, literal
from koetc_learn._support.files import PathLike
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.identification.forecast import free_run
from koetc_learn.models.episodes import batches, check_columns

MOST_STATES, EIGENFUNCTIONS = 4, 3  # that get a panel
SHOWN_ROWS, LONGEST_HORIZON, GRID = 1000, 100, 60
ASTRAY = 0.5  # of the log's spread: the rms error at which a free run shows nothing, and is started anew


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
