"""The entry point of end-to-end training."""

from pathlib import Path
from typing import Any

import torch

from koetc_learn._support.devices import Device, cpu_default, threads
from koetc_learn._support.files import PathLike
from koetc_learn.control.controller import Controller
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.triggers.base import Trigger
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import ArgumentError
from koetc_learn.training.course import Course, Schedule
from koetc_learn.training.objective import Objective


def train(
    data: Trajectories,
    dictionary: Dictionary,
    alpha: float | None = None,
    *,
    seed: int = 0,
    steps: int = Schedule.steps,
    refine: int = Schedule.refine,
    learning_rate: float = Schedule.learning_rate,
    objective: Objective | None = None,
    plant: Any = None,
    out: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
    tensorboard: bool = False,
    precision: str = Schedule.precision,
    time_constant: float | None = None,
    settling_time: float | None = None,
    Q: Any = None,
    R: Any = None,
    hold: str | Hold = "zoh",
    trigger: str | Trigger = "static",
    period: int | None = None,
    deadband: float | None = None,
    heartbeat: int | None = None,
    delays: int = 0,
    observer: int | str | None = None,
    track: Any = None,
    operating_point: Any = None,
    input_limits: Any = None,
    backend: str = "auto",
    device: Device = "cpu",
) -> Controller:
    """Learn the lift and the gain through the LMI layers, for few transmissions at no extra cost.

    Training starts from the linear design, rolls out on a surrogate fitted to the data, and never returns
    something that validates worse than its start. `dictionary` is copied, not changed. After Ctrl-C,
    the `KeyboardInterrupt` carries the best controller so far as its attribute `controller`.

    Args:
        seed: the same seed gives the same controller on the same machine.
        steps: steps of Adam, at `learning_rate`.
        refine: generations of the gradient-free search that follows; 0 skips it.
        objective: the weights of the loss.
        plant: a differentiable `f(x, u)` on batches of tensors, to roll out on in place of the surrogate.
        out: a folder for the checkpoint, CSV logs and the controller, which Ctrl-C also writes.
        resume: go on from the checkpoint in `out`.
        progress: show a progress bar.
        tensorboard: also log to `out/tensorboard`. Needs the `tensorboard` extra.
        precision: "float32" runs the networks and rollouts in single precision. The synthesis stays in float64.

    The other arguments are those of `design`.
    """
    schedule, objective = Schedule(steps, refine, learning_rate, precision, seed), objective or Objective()
    if not isinstance(objective, Objective):
        raise ArgumentError(f"objective must be an Objective, such as Objective(cost=4); got {objective!r}.")
    if out is None and (resume or tensorboard):
        raise ArgumentError("resume and tensorboard need out, the folder of the run.")
    with cpu_default(), threads(1), torch.enable_grad():
        problem = Problem.of(
            data, alpha, time_constant=time_constant, settling_time=settling_time, Q=Q, R=R, hold=hold,
            trigger=trigger, deadband=deadband, heartbeat=heartbeat, delays=delays, observer=observer, track=track,
            period=period, operating_point=operating_point, input_limits=input_limits, backend=backend, device=device,
        )  # fmt: skip
        course = Course(problem, dictionary, objective, schedule, plant)
        if resume and out is not None:
            course.resume(Path(out))
        return course.run(None if out is None else Path(out), progress, tensorboard)
