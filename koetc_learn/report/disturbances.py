"""What the feedforward gains: a step in each measured disturbance, with the controller told of it and not."""

import numpy as np
from matplotlib.figure import Figure

from koetc_learn._support.aliases import Named
from koetc_learn._support.arrays import quadratic
from koetc_learn._support.display import Rows
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.scenario import mean_interval
from koetc_learn.report import figures
from koetc_learn.report.protocol import Protocol
from koetc_learn.verify.simulator import run_policies

TITLE = "Measured disturbances"
SHOWN = 3  # outputs, and inputs
RUNS = 8


class DisturbanceSteps:
    """From rest, one disturbance after the other rises by its spread in the log."""

    def __init__(self, controller: Controller, protocol: Protocol) -> None:
        assert controller.feedforward is not None
        feedforward, plant, self.controller = controller.feedforward, protocol.plant, controller
        self.about = (
            f"From rest on {protocol.where}, each disturbance in turn rises by its spread in the log. The error is the "
            "rms distance from the operating point, weighted by Q."
            + " The feedforward is exact there, so this is optimistic."
            * (plant is None)
        )
        phase, count = 2 * mean_interval("auto", controller.alpha), len(feedforward.names)
        self.changes = phase // 4 + phase * np.arange(count)
        steps = (np.arange(phase // 4 + phase * count)[:, None] >= self.changes) * feedforward.spread
        starts = np.tile(controller.coords.state if plant is None else 0 * plant.box, (RUNS, 1))
        conditions = {
            "with feedforward": {"exogenous": feedforward.operating + steps},
            "feedback alone": {"unmeasured": steps},
        }
        self.runs = {
            name: run_policies(
                plant, controller, [controller.policy], starts, len(steps), noise=controller.noise, seed=protocol.seed,
                link=protocol.link, **given,
            )[0]
            for name, given in conditions.items()
        }  # fmt: skip

    def record(self) -> Named:
        coords, Q = self.controller.coords, self.controller.Q
        return {
            name: {
                "error": float(np.sqrt(quadratic(coords.deviation(run.states), Q).mean())),
                "sent": float(run.sent.mean()),
            }
            for name, run in self.runs.items()
        }

    def table(self) -> Rows:
        return [["", "error", "sent"]] + [
            [name, f"{one['error']:.3g}", f"{one['sent']:.1%}"] for name, one in self.record().items()
        ]

    def plot(self) -> Figure:
        coords, period = self.controller.coords, self.controller.coords.sample_time or 1
        outputs = list(self.controller.loop.estimator.tracked or range(coords.n))[:SHOWN]
        names = [coords.state_names[k] for k in outputs] + list(coords.input_names[:SHOWN])
        figure, axes = figures.new_figure(len(names), 1, (8, 1.8 * len(names) + 1), sharex=True)
        for (label, run), colour in zip(self.runs.items(), figures.COLOURS, strict=False):
            time = period * np.arange(run.sent.shape[1])
            for panel, column in zip(axes, [*run.states[0, :-1, outputs], *run.inputs[0].T], strict=False):
                panel.plot(time, column, color=colour, label=label)
            axes[-1].plot(time[run.sent[0]], run.inputs[0, run.sent[0], min(coords.m, SHOWN) - 1], ".", color=colour)
        for panel, name in zip(axes, names, strict=True):
            panel.set_ylabel(figures.wrapped(name))
            for step in self.changes:
                panel.axvline(period * step, color="#cccccc", linewidth=0.8, zorder=0)
        for step, name in zip(self.changes, self.controller.exogenous, strict=True):
            axes[0].annotate(
                figures.literal(name), (period * step, 1.02), xycoords=("data", "axes fraction"), fontsize=8
            )
        axes[0].legend(fontsize=8)
        axes[-1].set_xlabel(figures.time_label(coords.sample_time) + "; dots mark the messages")
        return figure
