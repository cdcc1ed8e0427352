"""What the three examples share: one logged run, a loop with a printed gain, the figure, and table rows."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from koetc_learn._support.aliases import Array, Flags
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.loop.holds import ZeroOrderHold
from koetc_learn.loop.policy import Policy
from koetc_learn.loop.triggers import StaticTrigger
from koetc_learn.paper.algorithm import DataMatrices
from koetc_learn.report import figures
from koetc_learn.report.run_plots import draw_intervals, draw_trigger

MATCHED = "matched"
INFERRED = "matched under an inferred setting"
NOT_REPRODUCIBLE = "not reproducible"


class Row(NamedTuple):
    quantity: str
    paper: str
    ours: str
    status: str
    reason: str

    @property
    def verdict(self) -> str:
        return f"{self.status}: {self.reason}" if self.reason else self.status


def compared(quantity: str, paper: str, ours: str, agrees: Any, *, inferred: str = "", why_not: str = "") -> Row:
    """The status follows from the computed figures, never from what was expected."""
    if not agrees:
        return Row(quantity, paper, ours, NOT_REPRODUCIBLE, why_not or "the figures differ")
    return Row(quantity, paper, ours, INFERRED if inferred else MATCHED, inferred)


class PrintedRun(NamedTuple):
    states: Array
    inputs: Array
    sent: Flags
    error: Array
    threshold: Array


def record(plant: Callable[..., Array], x0: Any, inputs: Array, feedback: Any = 0.0) -> Trajectories:
    """One episode under `u = inputs + feedback x`."""
    states, applied = [np.asarray(x0, dtype=float)], []
    for planned in inputs:
        applied.append(planned + np.sum(feedback * states[-1]))
        states.append(plant(states[-1], applied[-1]))
    return Trajectories(np.array(states), np.array(applied))


def lifting(dictionary: Dictionary) -> Callable[[Array], Array]:
    return lambda x: dictionary(torch.from_numpy(x)).numpy()


def matrices(data: Trajectories, dictionary: Dictionary) -> DataMatrices:
    z = lifting(dictionary)(data.states[0]).T
    return DataMatrices(z[:, :-1], data.inputs[0].T, z[:, 1:])


def uncertified_loop(
    plant: Callable[..., Array],
    law: Callable[[Array], Array],
    gamma: float,
    x0: Any,
    steps: int,
    watched: Callable[[Array], Array] = np.asarray,
) -> PrintedRun:
    """Hold `u = law(x)` until the static trigger on `watched(x)` fires. It ends early if the state blows up."""
    x = np.asarray(x0, dtype=float)
    size = len(watched(x))
    no_model, no_gain = (None, None), np.zeros((1, size))
    trigger = Policy(*no_model, no_gain, 1.0, gamma, 0.0, None, None, None, None, ZeroOrderHold(), StaticTrigger())
    memory, states, u = trigger.first_memory(np.float64(0)), [x], law(x)
    rows: list[tuple[Any, ...]] = []
    while len(rows) < steps and np.abs(x).max() < 1e6:
        sent, _, memory, error, budget, _ = trigger.step(watched(x), memory)
        u = law(x) if sent else u
        x = plant(x, u)
        states.append(x)
        rows.append((u, sent, np.sqrt(error), np.sqrt(budget)))
    return PrintedRun(np.array(states), *map(np.array, zip(*rows, strict=True)))


def three_panels(path: Path, title: str, event: Any, periodic: Any) -> None:
    """The paper's layout, from two `Run`s or `PrintedRun`s."""
    figure, axes = figures.new_figure(1, 3, (12, 3.5))
    steps = np.arange(len(event.sent), dtype=float)
    for index, colour in enumerate(figures.COLOURS[:2]):
        axes[0].plot(event.states[:, index], color=colour, label=f"x{index + 1}, event-triggered")
        axes[0].plot(periodic.states[:, index], "--", color=colour, linewidth=1, label=f"x{index + 1}, time-triggered")
    axes[0].set_ylabel("state")
    axes[0].legend(fontsize=8)
    draw_trigger(axes[1], steps, event.error, event.threshold, event.sent)
    draw_intervals(axes[2], steps, event.sent)
    for panel, letter in zip(axes, "abc", strict=True):
        panel.set(xlabel="step", title=f"({letter})")
    figure.suptitle(f"{title}: {event.sent.sum()} events in {len(steps)} steps")
    figures.save(figure, path)


def shown(values: Any, digits: int = 4) -> str:
    return "[" + ", ".join(f"{round(value, digits) + 0:.{digits}f}" for value in np.ravel(values)) + "]"
