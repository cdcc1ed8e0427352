"""Figures of a closed-loop run and of training."""

import base64
import io
import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from koetc_learn._support.checks import Array
from koetc_learn._support.figures import COLOURS, SURROGATE_NOTE, literal, log_scale, new_figure, save
from koetc_learn._support.files import PathLike
from koetc_learn.control.controller import Controller
from koetc_learn.errors import ArgumentError
from koetc_learn.evaluation.record import Record

WIDE_RANGE = 10  # a ratio beyond this, from a validation that lost runs, would flatten the rest of its curve
MOST_PANELS = 4  # up to this many states each get their own axis, since their units differ


def plot_run(run: Record, path: PathLike | None, index: int | None) -> Figure:
    figure = _draw_run(run, index, pyplot=path is None)
    if path is not None:
        save(figure, path)
    return figure


def run_as_html(run: Record) -> str:
    picture = io.BytesIO()
    _draw_run(run, None, pyplot=False).savefig(picture, format="png", dpi=70)
    return f'<img alt="The run" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _draw_run(run: Record, index: int | None, pyplot: bool) -> Figure:
    coords, pick = run.controller.coords, _chosen(run, index)
    sent, states, inputs = run.sent[pick], run.states[pick], run.inputs[pick]
    time: Array = np.arange(len(sent) + 1, dtype=np.float64) * (coords.sample_time or 1.0)
    state_panels = coords.n if coords.n <= MOST_PANELS else 1
    figure, axes = new_figure(state_panels + 3, 1, (8, 1.45 * (state_panels + 3) + 0.8), pyplot=pyplot, sharex=True)
    for column, name in enumerate(coords.state_names):
        panel = axes[min(column, state_panels - 1)]
        panel.plot(time, states[:, column], label=literal(name))
        if run.setpoint is not None and name in run.controller.track:
            wanted = run.setpoint[pick][:, run.controller.track.index(name)]
            panel.stairs(wanted, time, baseline=None, color="black", linewidth=0.9, linestyle=":")
        else:
            panel.axhline(coords.state[column], color="grey", linewidth=0.6, linestyle=":")
    for column, name in enumerate(coords.input_names):
        axes[-3].stairs(inputs[:, column], time, baseline=None, linewidth=1.5, label=literal(name))
    for panel in axes[:-2]:
        labels = panel.get_legend_handles_labels()[1]
        panel.set_ylabel(
            textwrap.fill(labels[0], 18) if len(labels) == 1 else "inputs" if panel is axes[-3] else "states"
        )
        if len(labels) > 1:
            panel.legend(fontsize=7, ncols=min(len(labels), 6), loc="upper right")

    for moment in [] if run.pushed is None else time[1:][run.pushed[pick]]:
        for panel in axes:
            panel.axvline(moment, color="#cccccc", linewidth=0.8, zorder=0)
    draw_trigger(axes[-2], time[:-1], run.error[pick], run.threshold[pick], sent)
    alive = np.isfinite(inputs).all(1)
    draw_intervals(axes[-1], time[:-1], sent & alive)
    axes[-1].set_xlabel("time (s)" if coords.sample_time else "step")
    outcome = "DIVERGED" if run.diverged[pick] else "converged" if run.converged[pick] else "did NOT converge"
    title = f"Sent on {(sent & alive).sum()} of {alive.sum()} steps; {outcome}"
    title += f" (run {pick[0] + 1} of {len(run.sent)})" if pick else ""
    figure.suptitle(title + (f"\n{SURROGATE_NOTE}" if run.on_surrogate else ""), fontsize=11)
    figure.align_ylabels()
    return figure


def draw_trigger(axes: Any, time: Array, error: Array, threshold: Array, sent: Any) -> None:
    """The error as the trigger saw it. At step 0 nothing is held yet, so there is no error."""
    error = np.r_[np.nan, error[1:]]
    axes.plot(time, np.where(np.isfinite(threshold), threshold, np.nan), color=COLOURS[1], label="threshold")
    axes.plot(time, np.where(error > 0, error, np.nan), color=COLOURS[0], linewidth=1, label="error")
    axes.plot(time[sent], error[sent], ".", color="black", markersize=4, label="sent")
    if (error > 0).any():
        log_scale(axes)
    axes.set_ylabel("trigger's error")
    axes.legend(fontsize=8, ncols=3, loc="upper right")


def draw_intervals(axes: Any, time: Array, sent: Any) -> None:
    events = np.flatnonzero(sent)
    gaps = np.diff(events)
    axes.vlines(time[events[1:]], 0, gaps, color=COLOURS[2], linewidth=1)
    axes.plot(time[events[1:]], gaps, "o", color=COLOURS[2], markersize=3)
    axes.set(ylabel="inter-event\ntime (steps)", ylim=(0, 1.15 * gaps.max(initial=1)))
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def plot_training(controller: Controller) -> Figure:
    """The validation curves, and the delivered controller as a star."""
    record = controller.info["training"]
    history, final = record["history"], record["result"] | {"gamma_star": controller.gamma_star}
    steps, lost = (np.array([entry[name] for entry in history]) for name in ("step", "lost"))
    titles = {"gamma_star": "γ*"} | {name: f"{name} / baseline" for name in ("messages", "settling", "cost")}
    if "error" in final:
        titles = {"gamma_star": "γ*", "sent": "share of steps sent", "error": "error / sending on every step"}
    figure, axes = new_figure(1, len(titles), (10, 3.3))
    for panel, (name, title) in zip(axes, titles.items(), strict=True):
        values = np.array([entry.get(name) for entry in history], dtype=float)
        panel.plot(steps, values, ".-", label="validation")
        if lost.any():
            panel.plot(steps[lost > 0], values[lost > 0], "x", color=COLOURS[1], label="lost a run")
        panel.plot(steps[-1], final.get(name, np.nan), "*", color=COLOURS[2], markersize=12, label="delivered")
        panel.set(xlabel="training step", ylabel=title)
        if np.nanmax(values, initial=0) > WIDE_RANGE:
            log_scale(panel)
        if "/" in title:
            panel.axhline(1, color="grey", linewidth=0.6, linestyle=":")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    on_data = controller.info["trained_on"] == "data"
    figure.suptitle(
        f"Training. {SURROGATE_NOTE if on_data else 'Simulated on the plant that was passed in'}", fontsize=11
    )
    return figure


def _chosen(run: Record, index: int | None) -> tuple[int, ...]:
    if run.sent.ndim == 1:
        return ()
    if index is None:
        return (int(np.argmax(run.diverged) if run.diverged.any() else np.argmin(run.converged)),)
    if not -len(run.sent) <= index < len(run.sent):
        raise ArgumentError(f"index must be below {len(run.sent)}, the number of runs; got {index}.")
    return (index % len(run.sent),)
