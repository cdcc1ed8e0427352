"""Figures of closed-loop runs and of training."""

import base64
import io
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from koetc_learn._support.aliases import Array, Flags, PathLike
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.controller import Controller
from koetc_learn.report.figures import (
    COLOURS,
    SURROGATE_NOTE,
    literal,
    log_scale,
    new_figure,
    save,
    time_label,
    wrapped,
)
from koetc_learn.verify.proof import ProvedRegion
from koetc_learn.verify.region import Region
from koetc_learn.verify.run import Run

WIDE_RANGE = 10  # a ratio beyond this, from a validation that lost runs, would flatten the rest of its curve
MOST_PANELS = 4  # up to this many states each get their own axis, since their units differ
MOST_LABELS = 18  # a longer legend would cover the curves

RUNS, MOST_SAMPLES, GRID = 12, 2500, 161
LEVELS = (0.01, 0.04, 0.12, 0.25, 0.45, 0.7, 0.9)  # shares of the picture that the level sets enclose
WIDEST_VIEW = 2.0  # times the width of the runs and the log, on each side, to which a proved region is followed

MOST_OUTPUTS, MOST_INPUTS = 4, 2  # that get a panel


def plot_run(run: Run, path: PathLike | None, index: int | None) -> Figure:
    figure = _draw_run(run, index, pyplot=path is None)
    if path is not None:
        save(figure, path)
    return figure


def run_as_html(run: Run) -> str:
    picture = io.BytesIO()
    _draw_run(run, None, pyplot=False).savefig(picture, format="png", dpi=70)
    return f'<img alt="The run" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _draw_run(run: Run, index: int | None, pyplot: bool) -> Figure:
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
        if 1 < len(labels) <= MOST_LABELS:
            panel.legend(fontsize=7, ncols=min(len(labels), 6), loc="upper right")

    for moment in [] if run.pushed is None else time[1:][run.pushed[pick]]:
        for panel in axes:
            panel.axvline(moment, color="#cccccc", linewidth=0.8, zorder=0)
    draw_trigger(axes[-2], time[:-1], run.error[pick], run.threshold[pick], sent)
    alive = np.isfinite(inputs).all(1)
    draw_intervals(axes[-1], time[:-1], sent & alive)
    axes[-1].set_xlabel(time_label(coords.sample_time))
    outcome = "DIVERGED" if run.diverged[pick] else "converged" if run.converged[pick] else "did NOT converge"
    title = f"Sent on {(sent & alive).sum()} of {alive.sum()} steps; {outcome}"
    title += f" (run {pick[0] + 1} of {len(run.sent)})" if pick else ""
    figure.suptitle(title + (f"\n{SURROGATE_NOTE}" if run.on_surrogate else ""), fontsize=11)
    figure.align_ylabels()
    return figure


def draw_trigger(axes: Axes, time: Array, error: Array, threshold: Array, sent: Flags) -> None:
    """The error as the trigger saw it. At step 0 nothing is held yet, so there is no error."""
    error = np.r_[np.nan, error[1:]]
    axes.plot(time, np.where(np.isfinite(threshold), threshold, np.nan), color=COLOURS[1], label="threshold")
    axes.plot(time, np.where(error > 0, error, np.nan), color=COLOURS[0], linewidth=1, label="error")
    axes.plot(time[sent], error[sent], ".", color="black", markersize=4, label="sent")
    if (error > 0).any():
        log_scale(axes)
    axes.set_ylabel("trigger's error")
    axes.legend(fontsize=8, ncols=3, loc="upper right")


def draw_intervals(axes: Axes, time: Array, sent: Flags) -> None:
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
        titles = {"gamma_star": "γ*", "sent": "transmission rate", "error": "error / sending on every step"}
    figure, axes = new_figure(1, len(titles), (10, 3.3))
    for panel, (name, title) in zip(axes, titles.items(), strict=True):
        values = np.array([entry.get(name) for entry in history], dtype=float)
        panel.plot(steps, values, ".-", label="validation")
        if lost.any():
            panel.plot(steps[lost > 0], values[lost > 0], "x", color=COLOURS[1], label="a run failed")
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


def _chosen(run: Run, index: int | None) -> tuple[int, ...]:
    if run.sent.ndim == 1:
        return ()
    if index is None:
        return (int(np.argmax(run.diverged) if run.diverged.any() else np.argmin(run.converged)),)
    if not -len(run.sent) <= index < len(run.sent):
        raise ArgumentError(f"index must be below {len(run.sent)}, the number of runs; got {index}.")
    return (index % len(run.sent),)


def plot_phase(run: Run, regions: Sequence[Region] = (), logged: Array | None = None) -> Figure:
    """With more than two states, V and the regions are cut at the operating point, and the rest is projected."""
    controller, states, sent = run.controller, run.states[:RUNS, :, :2], run.sent[:RUNS]
    coords, (figure, (axes,)) = controller.coords, new_figure(1, 1, (7.5, 6))
    shown = [states[run.converged[:RUNS]].reshape(-1, 2), states[:, 0], controller.state_range[:, :2], coords.state[:2]]
    if logged is not None:
        logged = logged[:: len(logged) // MOST_SAMPLES + 1, :2]
        axes.plot(*logged.T, ".", color="#bbbbbb", markersize=2.5, label="logged states")
        shown.append(np.quantile(logged, [0.002, 0.998], axis=0))
    for proof in (one for one in regions if isinstance(one, ProvedRegion)):  # which may hold the whole view
        reach = np.ptp(np.vstack(shown), axis=0) * WIDEST_VIEW
        wide = _cut(np.meshgrid(*np.linspace(-reach, reach, GRID).T + coords.state[:2, None]), coords.state)
        shown.append(wide[proof.contains(wide)][:, :2])
    margin = 0.08 * np.ptp(np.vstack(shown), axis=0)
    low, high = np.vstack(shown).min(0) - margin, np.vstack(shown).max(0) + margin
    plane = np.meshgrid(*np.linspace(low, high, GRID).T)
    z = controller.lift(_cut(plane, coords.state))
    V = ((z @ controller.lyapunov) * z).sum(-1)
    axes.contour(*plane, V, np.unique(np.quantile(V, LEVELS)), colors="#999999", linewidths=0.5)
    axes.plot([], [], color="#999999", linewidth=0.5, label="level sets of V")
    for region in regions:
        label = region.title.lower() + ": empty" * region.empty
        levels = [region.inner_level, region.level]
        if region.on_plant or isinstance(region, ProvedRegion):
            colour, line = ("black", "-") if isinstance(region, ProvedRegion) else (COLOURS[3], "--")
            axes.plot([], [], line, color=colour, label=label)
            if not region.empty:
                axes.contour(
                    *plane,
                    V,
                    levels[not region.inner_level :],
                    colors=colour,
                    linestyles=line,
                    zorder=1.9 if line == "-" else 2,
                )
        else:
            axes.fill([], [], color=COLOURS[2], alpha=0.3, label=label)
            if not region.empty:
                axes.contourf(*plane, V, levels, colors=[COLOURS[2]], alpha=0.3, zorder=2)
    axes.plot(states[..., 0].T, states[..., 1].T, color=COLOURS[0], linewidth=1)
    axes.plot(*states[:, :-1][sent].T, ".", color=COLOURS[1], markersize=5, label="transmission")
    axes.plot(*states[:, 0].T, "o", color="black", markerfacecolor="none", label="start")
    names = [literal(name) for name in coords.state_names]
    axes.set(xlabel=names[0], ylabel=names[1], xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.grid(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    title = "Phase portrait" + f": two of {coords.n} states, with V cut at the operating point" * (coords.n > 2)
    figure.suptitle(title + f"\n{SURROGATE_NOTE}" * run.on_surrogate, fontsize=11)
    return figure


def _cut(plane: Sequence[Array], state: Array) -> Array:
    """Whole states, whose further entries are those of `state`."""
    return np.stack([*plane, *(np.full_like(plane[0], value) for value in state[2:])], -1)


def plot_responses(runs: Mapping[str, Run], events: Sequence[str]) -> Figure:
    """The first run of each batch, which is of equally long phases named `events`."""
    ours = next(iter(runs.values()))
    coords, steps = ours.controller.coords, ours.sent.shape[1]
    n, m = min(coords.n, MOST_OUTPUTS), min(coords.m, MOST_INPUTS)
    time = np.arange(steps + 1) * (coords.sample_time or 1.0)
    figure, axes = new_figure(n + m + 1, 1, (9, 1.7 * (n + m + 1) + 0.9), sharex=True)
    for index, (name, run) in enumerate(runs.items()):
        style = {"color": COLOURS[index], "linewidth": 1.0 if index else 1.5, "zorder": 5 - index}
        for column in range(n):
            axes[column].plot(time, run.states[0, :, column], label=name, **style)
        for column in range(m):
            axes[n + column].stairs(run.inputs[0, :, column], time, baseline=None, **style)
        axes[-1].eventplot(
            time[:-1][run.sent[0]], lineoffsets=-index, linelengths=0.7, color=COLOURS[index], linewidths=0.6
        )
    for column, name in enumerate(coords.state_names[:n]):
        if ours.setpoint is not None and name in ours.controller.track:
            wanted = ours.setpoint[0, :, ours.controller.track.index(name)]
            axes[column].stairs(wanted, time, baseline=None, color="black", linestyle=":", label="set-point", zorder=6)
        # A rival that runs away must not flatten the others.
        low, high = np.nanmin(ours.states[0, :, column]), np.nanmax(ours.states[0, :, column])
        shown = axes[column].get_ylim()
        axes[column].set_ylim(max(shown[0], 2 * low - high), min(shown[1], 2 * high - low))
    for panel, name in zip(axes, coords.state_names[:n] + coords.input_names[:m], strict=False):
        panel.set_ylabel(wrapped(name))
    for index, event in enumerate(events):
        for panel in axes[:-1]:  # a line would hide the message that comes with the event
            panel.axvline(time[index * steps // len(events)], color="grey", linewidth=0.6)
        axes[0].text(
            time[index * steps // len(events)], 1.03, event, transform=axes[0].get_xaxis_transform(), fontsize=9
        )
    axes[-1].set_yticks(-np.arange(len(runs)), [f"{run.sent[0].sum()}" for run in runs.values()])
    axes[-1].set(ylabel="messages", xlabel=time_label(coords.sample_time))
    legend = {label: line for panel in axes[:n] for line, label in zip(*panel.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    if ours.on_surrogate:
        figure.suptitle(SURROGATE_NOTE, fontsize=11)
    figure.align_ylabels()
    return figure
