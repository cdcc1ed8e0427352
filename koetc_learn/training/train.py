"""The entry point of end-to-end training. `stages.py` holds what it does."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given, PathLike
from koetc_learn._support.devices import Device, own_modes
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.problem import Options, Problem, from_arguments
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import ArgumentError
from koetc_learn.io.files import as_path
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.holds import Hold
from koetc_learn.loop.link import Link
from koetc_learn.loop.triggers import Trigger
from koetc_learn.training import driver
from koetc_learn.training.checkpoints import load_checkpoint, problem_to_resume
from koetc_learn.training.settings import Objective, Schedule, Tuning
from koetc_learn.training.stages import TrainingModule

_OF_THE_TRAINER = ("out", "resume", "progress", "tensorboard", "callbacks", "logger")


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
    tuning: Tuning | None = None,
    plant: Given = None,
    pushes: int | str | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
    tensorboard: bool = False,
    callbacks: Given = None,
    logger: Given = None,
    precision: str = Schedule.precision,
    time_constant: float | None = None,
    settling_time: float | None = None,
    Q: Given = None,
    R: Given = None,
    hold: str | Hold = "zoh",
    trigger: str | Trigger = "static",
    period: int | None = None,
    deadband: float | str | None = None,
    heartbeat: int | None = None,
    delays: int = 0,
    observer: int | str | None = None,
    track: Given = None,
    operating_point: Given = None,
    input_limits: Given = None,
    input_rates: Given = None,
    link: Link | None = None,
    backend: str = "auto",
    device: Device = "cpu",
    rank: int | None = None,
) -> Controller:
    """Learn the lift and the gain through the LMI layers, for few transmissions at no extra cost.

    Training starts from the linear design, rolls out on a surrogate fitted to the data, and never returns
    something that validates worse than its start. `dictionary` is copied, not changed. After Ctrl-C,
    the `KeyboardInterrupt` carries the best controller so far as its attribute `controller`.

    Args:
        seed: the same seed gives the same controller on the same machine.
        steps: of Adam, at `learning_rate`. Some are skipped once validation stops gaining.
        refine: the most generations of the gradient-free search that follows; 0 skips it.
        objective: the weights of the loss.
        tuning: settings that seldom need changing.
        plant: a differentiable `f(x, u)` on batches of tensors, to roll out on in place of the surrogate.
        pushes: train for a loop that is pushed every so many steps on average, or with "auto" once in a settling
            time. Every message then counts, also those at rest.
        out: a folder for the checkpoint, CSV logs and the controller, which Ctrl-C also writes.
        resume: go on from the checkpoint in `out`.
        progress: show a progress bar.
        tensorboard: also log to `out/tensorboard`. Needs the `tensorboard` extra.
        callbacks, logger: Lightning's own, one or a list. An epoch ends with each validation, which logs
            "validation/score" and its parts.
        precision: "float32" runs the networks and rollouts in single precision. The synthesis stays in float64.

    The other arguments are those of `design`.
    """
    settings = {name: value for name, value in locals().items() if name not in _OF_THE_TRAINER}
    folder, callbacks = None if out is None else as_path(out).absolute(), driver.checked_callbacks(callbacks)
    if folder is None and (resume or tensorboard):
        raise ArgumentError("resume and tensorboard need out, the folder of the run.")
    loggers, checkpoint = driver.make_loggers(folder, tensorboard, logger), folder and folder / "checkpoint.safetensors"
    module = _module(partial(problem_to_resume, checkpoint) if resume and checkpoint else Problem.of, **settings)
    with own_modes():
        if resume and checkpoint:
            load_checkpoint(module, checkpoint)
        return driver.run(module, folder, progress, loggers, callbacks)


def training_module(
    data: Trajectories,
    dictionary: Dictionary,
    alpha: float | None = None,
    *,
    objective: Objective | None = None,
    plant: Given = None,
    **settings: Given,
) -> TrainingModule:
    """The `LightningModule` of `train`, for your own `Trainer`: `trainer.fit(module)`, then `module.controller()`.

    It takes the arguments of `train`, but for those that belong to the Trainer: `out`, `resume`, `progress`,
    `tensorboard`, `callbacks` and `logger`. It brings its own data loader, and stops the Trainer by `steps`.
    """
    if unknown := set(settings) - {field.name for kind in (Schedule, Options) for field in fields(kind)}:
        raise ArgumentError(f"training_module does not take {', '.join(sorted(unknown))}; see help(training_module).")
    return _module(Problem.of, data, dictionary, alpha, objective, plant, **settings)


def _module(
    problem_of: Callable[[Trajectories, Options, Dictionary], Problem],
    data: Trajectories,
    dictionary: Dictionary,
    alpha: float | None,
    objective: Objective | None,
    plant: Given,
    **settings: Given,
) -> TrainingModule:
    schedule = from_arguments(Schedule, {name: value for name, value in settings.items() if value is not None})
    objective = checks.instance("objective", objective or Objective(), Objective, "Objective(cost=4)")
    with own_modes():
        problem = problem_of(data, from_arguments(Options, settings | {"alpha": alpha}), dictionary)
        return TrainingModule(problem, dictionary, objective, schedule, plant)
