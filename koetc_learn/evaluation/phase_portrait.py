"""Runs, data and regions in the plane of the first two states."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from koetc_learn._support.checks import Array
from koetc_learn._support.figures import COLOURS, SURROGATE_NOTE, literal, new_figure
from koetc_learn.evaluation.record import Record
from koetc_learn.evaluation.region import TITLES, Region

RUNS, MOST_SAMPLES, GRID = 12, 2500, 161
LEVELS = (0.01, 0.04, 0.12, 0.25, 0.45, 0.7, 0.9)  # shares of the picture that the level sets enclose


def plot_phase(run: Record, regions: Sequence[Region] = (), logged: Array | None = None) -> Figure:
    """With more than two states, V and the regions are cut at the operating point, and the rest is projected."""
    controller, states, sent = run.controller, run.states[:RUNS, :, :2], run.sent[:RUNS]
    coords, (figure, (axes,)) = controller.coords, new_figure(1, 1, (7.5, 6))
    shown = [states[run.converged[:RUNS]].reshape(-1, 2), states[:, 0], controller.state_range[:, :2], coords.state[:2]]
    if logged is not None:
        logged = logged[:: len(logged) // MOST_SAMPLES + 1, :2]
        axes.plot(*logged.T, ".", color="#bbbbbb", markersize=2.5, label="logged states")
        shown.append(np.quantile(logged, [0.002, 0.998], axis=0))
    margin = 0.08 * np.ptp(np.vstack(shown), axis=0)
    low, high = np.vstack(shown).min(0) - margin, np.vstack(shown).max(0) + margin
    plane = np.meshgrid(*np.linspace(low, high, GRID).T)
    z = controller.lift(np.stack([*plane, *(np.full_like(plane[0], value) for value in coords.state[2:])], -1))
    V = ((z @ controller.lyapunov) * z).sum(-1)
    axes.contour(*plane, V, np.unique(np.quantile(V, LEVELS)), colors="#999999", linewidths=0.5)
    axes.plot([], [], color="#999999", linewidth=0.5, label="level sets of V")
    for region in regions:
        label = TITLES[region.on_plant].lower() + ": empty" * region.empty
        levels = [region.inner_level, region.level]
        if region.on_plant:
            axes.plot([], [], "--", color=COLOURS[3], label=label)
            if not region.empty:
                axes.contour(*plane, V, levels[not region.inner_level :], colors=COLOURS[3], linestyles="--")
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
