"""Figures of a controller with an observer: its model, its responses, and what its messages buy."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from koetc_learn._support.figures import COLOURS, SURROGATE_NOTE, literal, new_figure
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.evaluation.run import Run
from koetc_learn.identification.forecast import Forecast

MOST_OUTPUTS, MOST_INPUTS = 4, 2  # that get a panel
SHOWN_FORECASTS = 25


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
        panel.set_ylabel(_label(name))
    for index, event in enumerate(events):
        for panel in axes[:-1]:  # a line would hide the message that comes with the event
            panel.axvline(time[index * steps // len(events)], color="grey", linewidth=0.6)
        axes[0].text(
            time[index * steps // len(events)], 1.03, event, transform=axes[0].get_xaxis_transform(), fontsize=9
        )
    axes[-1].set_yticks(-np.arange(len(runs)), [f"{run.sent[0].sum()}" for run in runs.values()])
    axes[-1].set(ylabel="messages", xlabel="time (s)" if coords.sample_time else "step")
    legend = {label: line for panel in axes[:n] for line, label in zip(*panel.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    if ours.on_surrogate:
        figure.suptitle(SURROGATE_NOTE, fontsize=11)
    figure.align_ylabels()
    return figure


def _label(name: str) -> str:
    return textwrap.fill(literal(name), 16)
