"""An inspection as text and as a figure."""

import math
import textwrap
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from koetc_learn._support import figures
from koetc_learn._support.tables import as_text
from koetc_learn.designing.model_check import checked
from koetc_learn.errors import DataError
from koetc_learn.logs import values
from koetc_learn.logs.table import Table
from koetc_learn.studies.inspection import Inspection


def describe(found: Inspection) -> str:
    data, coords = found.data, found.coords
    period = "unknown (give data.time or data.sample_time)" if data.sample_time is None else f"{data.sample_time:.5g} s"
    rows: list[list[Any]] = [["column", "role", "min", "max", "operating point", "noise", "drift a step", "excitation"]]
    for index, name in enumerate(data.state_names):
        column = data.state_rows[:, index]
        numbers = (column.min(), column.max(), coords.state[index], found.noise[index], found.drift[index])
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
        share = f"{found.inputs[index].excitation:.1%}".replace("nan%", "smooth") if found.inputs else ""
        rows.append(
            [
                name,
                "input",
                *(f"{x:.5g}" for x in (column.min(), column.max(), coords.input[index])),
                "",
                "",
                share,
            ]
        )
    lines = [
        f"{data.samples} samples in {len(data.states)} episode{'s' * (len(data.states) > 1)}. Sample time: {period}.",
        "",
        as_text(rows),
        "",
    ]
    if found.inputs and not found.off_equilibrium and found.observer is None:
        lines += ["The operating point is an equilibrium of the data, as far as they can tell.", ""]
    if found.fits:
        fits = [
            [delays, f"{one:.1%}", f"{many:.1%}", "<-" * (delays == found.delays and found.observer is None)]
            for delays, (one, many) in found.fits.items()
        ]
        lines += [
            "Held-out fit of a linear model, worst state:",
            as_text([["delays", "1 step", f"{found.ahead} steps", ""], *fits]),
            "",
        ]
    lines += [*_about_the_state(found), ""] if found.fits else []
    if found.rates:
        fastest, suggested, slowest = found.rates
        constant = f"{-2 / math.log(suggested) * (data.sample_time or 1):.3g} {'s' if data.sample_time else 'samples'}"
        lines += [
            f"Workable alpha: {_rate(fastest)} to {_rate(slowest)}. Suggested: {suggested:g}, a time constant of "
            f"{constant}.",
            "",
        ]
    lines += [f"Note: {note}" for note in found.notes] + [f"Warning: {warning}" for warning in found.warnings]
    if found.obstacle:
        lines.append(f"These data cannot support a controller. {found.obstacle}")
    return "\n".join(lines).rstrip()


def _about_the_state(found: Inspection) -> list[str]:
    if found.missing_state:
        lines = [f"The columns are outputs, not a whole state: {', and '.join(found.missing_state)}."]
    elif found.delays or found.observer:
        lines = ["Past samples improve the fit, so the columns are noisy or only a part of the state."]
    else:
        lines = ["The columns behave like a whole state: past samples add little."]
    if (observer := found.observer) is not None:
        check = checked(observer)
        lines += [
            f"An observer will do better than delays. {observer.describe()}",
            *([check.describe()] if check else []),
        ]
        lines.append("Add track=[...] to the command below for outputs that are to follow a set-point without offset.")
    return lines


def draw(found: Inspection) -> Figure:
    data, coords = found.data, found.coords
    names, levels = (data.state_names + data.input_names), [*coords.state, *coords.input]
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
    if found.fits:
        errors = 100 * np.maximum(1 - np.array(list(found.fits.values())), 1e-12)
        axes[-1].semilogy(list(found.fits), errors, "o-", label=["1 step ahead", f"{found.ahead} steps ahead"])
        axes[-1].yaxis.set(major_formatter="{x:g}", minor_formatter=LogFormatter(minor_thresholds=(2, 0.5)))
        if found.observer is None:
            axes[-1].axvline(found.delays, color="grey", linestyle=":")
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
    rest = f"\n{table.rest().strip()}" * bool(table.unread)
    note = f"\nChoose columns by index: {table.names_problem}." if table.names_problem else ""
    return f"Columns of {table.source}:\n{as_text(rows)}{note}{rest}"


def _rate(alpha: float) -> str:
    return f"{1 - float(f'{1 - alpha:.1e}'):.6g}"
