"""From a loop to a folder of C: trace it, check it against Python, and leave a margin for its rounding."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.devices import own_modes
from koetc_learn._support.files import PathLike
from koetc_learn._support.warning import warn
from koetc_learn.control import messages
from koetc_learn.control.doubt import doubt_size
from koetc_learn.control.frames import ENDED_SESSIONS, Frame
from koetc_learn.control.graph import StepGraph
from koetc_learn.control.loop import Loop
from koetc_learn.control.rounding import SAFETY, Trial
from koetc_learn.control.watchdog import Watchdog
from koetc_learn.errors import ArgumentError, KoetcError
from koetc_learn.export.c import folder
from koetc_learn.export.c.program import Program
from koetc_learn.export.c.text import PRECISIONS, checked_prefix
from koetc_learn.export.c.tracing import traced

PROGRAMS = ("sense", "receive", "actuate", "amend", "expect")  # only the first depends on the margin
FAITHFUL = 1e-4  # in double precision, a larger difference is no rounding
COSTLY_MARGIN, LARGEST_MARGIN = 0.02, 0.5  # the first shows in the number of messages
COARSE = 0.01  # of a measurement's logged range
COUNTED_IN_FLOAT32 = 2**24  # steps of silence


def export_c(
    trial: Trial,
    path: PathLike,
    precision: str,
    name: str,
    frame: Frame,
    watchdog: Watchdog | None,
    skip_spikes: bool,
    settings: list[tuple[str, str]],
) -> float:
    """Returns the margin."""
    chosen, name = PRECISIONS[checks.choice("precision", precision, PRECISIONS)], checked_prefix(name)
    loop, remedy = trial.loop, "Export with precision='float64'"
    if precision == "float32" and (loop.policy.heartbeat or 0) > COUNTED_IN_FLOAT32:
        raise ArgumentError(f"float32 cannot count to a heartbeat of {loop.policy.heartbeat} steps. {remedy}.")
    with own_modes(), torch.no_grad(), np.errstate(all="ignore"):
        margin = _margin(trial, _programs(loop, ["sense"], chosen.dtype)["sense"], precision)
        trial = replace(trial, loop=replace(loop, policy=replace(loop.policy, margin=margin)))
        programs, first_held = (
            _programs(trial.loop, [*PROGRAMS, *["screen"] * skip_spikes], chosen.dtype),
            StepGraph(loop).first_held().numpy(),
        )
        self_test = trial.self_test(programs["sense"], chosen.dtype, skip_spikes)
        if loop.link.acknowledged:
            more = {"due": torch.tensor([False]), "heard": torch.tensor([True])}
            more |= {"doubt": torch.zeros(size, dtype=torch.float64)} if (size := doubt_size(loop.estimator)) else {}
            programs |= _programs(trial.loop, ["sense"], chosen.dtype, **more)
    if margin > COSTLY_MARGIN:
        effect = "may void the trigger's threshold" if margin == LARGEST_MARGIN else "costs messages"
        warn([
            f"Rounding to float32 is so coarse for this controller that it {effect}: the threshold is lowered by "
            f"{margin:.0%}. {remedy}, or use a smaller dictionary."
        ])  # fmt: skip
    steps = np.spacing(np.abs(loop.coords.state).astype(chosen.dtype)) / np.ptp(trial.state_range, axis=0)
    warn([
        f"Near its operating point, {precision} resolves {column!r} only to {step:.0%} of its logged range. {remedy}, "
        "or log deviations from the operating point."
        for column, step in zip(loop.coords.state_names, steps, strict=True) if COARSE < step < np.inf
    ])  # fmt: skip
    rig = folder.Rig(
        loop.coords, loop.estimator.tracked, trial.state_range, loop.input_limits, loop.policy.rates, settings
    )
    content = "the state before its lift" if loop.sends_the_window else "the predicted lifted state"
    content += " and its target" * bool(loop.policy.target_width)
    link = folder.Link(
        frame, ENDED_SESSIONS, loop.link.acknowledged, watchdog, first_held,
        "the inputs" if loop.policy.hold.constant_input else content,
    )  # fmt: skip
    folder.write(path, name, chosen, programs, rig, link, margin, self_test)
    return margin


def _margin(trial: Trial, program: Program, precision: str) -> float:
    if not max(trial.rounding(program, np.float64)) < FAITHFUL:
        raise ArgumentError(
            f"The exported step of {trial.loop.parts} does not give Python's numbers. Your own parts must keep to "
            "torch operations on their arguments: no NumPy, .tolist(), random numbers, or attributes that change."
        )
    if precision == "float64":
        return 0.0
    rounding = trial.rounding(program, np.float32)
    if not np.isfinite(rounding).all():
        raise ArgumentError("This controller's numbers overflow in float32. Export with precision='float64'.")
    return min(float(f"{SAFETY * rounding.decision:.1e}"), LARGEST_MARGIN)


def _programs(loop: Loop, wanted: Sequence[str], dtype: Any, **more: torch.Tensor) -> dict[str, Program]:
    graph = StepGraph(loop, True, dtype)
    held, names = graph.first_held(), graph.constants()
    fresh = held if loop.policy.hold.constant_input else held[: loop.policy.width]
    memory, last = graph.example()["memory"], {"last_input": graph.input} if loop.policy.rate_width else {}
    examples = {
        "sense": graph.example() | more,
        "receive": {"numbers": held.new_zeros(messages.numbers_in_a_message(loop, True))},
        "actuate": {"arrived": torch.tensor(True), "fresh": fresh, "held": held} | last,
        "amend": {"applied": graph.input, "memory": memory},
        "expect": {"memory": memory},
        "screen": {
            "x": graph.state,
            "guess": graph.state,
            "started": torch.tensor(True),
            "last": held.new_zeros(loop.coords.n + 1),
        },
    }
    try:
        return {name: traced(getattr(graph, name), examples[name], names) for name in wanted}
    except KoetcError:
        raise
    except Exception as error:  # users' parts raise many kinds
        raise ArgumentError(
            f"The step of {loop.parts} cannot be exported to C: {error!r}. Write your own parts in plain torch."
        ) from error
