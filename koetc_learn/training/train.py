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
    """Learn the dictionary, the trigger's metric and the gain through the LMI layers, for few transmissions at no extra
    cost.

    Training starts from the linear design, and simulates the loop on a surrogate model that is fitted to the log. It
    never returns a controller that validates worse than its start. After Ctrl-C, the `KeyboardInterrupt` carries the
    best controller so far as its attribute `controller`.

    Args:
        data: the log.
        dictionary: the observables to train. It is copied, and not changed.
        alpha: the decay rate, as in `design`.
        seed: the seed of all draws. The same seed gives the same controller on the same machine.
        steps: the largest number of gradient steps. Training stops sooner once validation no longer improves.
        refine: the largest number of generations of the gradient-free search that follows, or with a region the rounds
            in which V is fitted. With 0 that stage is skipped.
        learning_rate: that of Adam.
        objective: the weights and ceilings of the loss.
        tuning: settings that seldom need changing.
        plant: a function `f(x, u)` of batches of tensors, to simulate in place of the surrogate. Training is then no
            longer from data alone, and the controller says so.
        pushes: train for impulse disturbances, which make the state jump. It is the mean number of steps between two,
            or "auto" for one settling time. Every transmission then counts, also those at rest.
        out: a folder for the checkpoint, the CSV logs and the controller. Ctrl-C writes them too.
        resume: whether to go on from the checkpoint in `out`.
        progress: whether to show a progress bar.
        tensorboard: whether to log to `out/tensorboard` too. It needs the `tensorboard` extra.
        callbacks: Lightning callbacks, one or a list. An epoch ends with each validation, which logs "validation/score"
            and its parts.
        logger: Lightning loggers, one or a list.
        precision: "float32" runs the networks and the simulations in single precision. The LMIs stay in "float64".
        time_constant: the closed loop's time constant, in place of `alpha`. This and all further arguments are as in
            `design`.
        settling_time: the settling time, in place of `alpha`.
        Q: the cost's weight on the state.
        R: the cost's weight on the input.
        hold: "zoh", "predictive" or a `Hold`.
        trigger: "static", "dynamic", "lyapunov", "periodic" or a `Trigger`.
        period: the period of the periodic trigger, in steps.
        deadband: a number is kept. On a noisy log, None and "auto" let training tune it.
        heartbeat: the largest inter-event time, in steps.
        delays: the number of past samples that join the state.
        observer: None, "auto" or the order of a Kalman filter.
        track: the logged states that follow a set-point.
        operating_point: the state and the input about which the loop works.
        input_limits: `(low, high)`, in the inputs' units.
        input_rates: the largest change of each input in a second.
        link: the packet loss and the delay between sensor and actuator.
        backend: "auto", "cvxpylayers" or "torch".
        device: "cpu", "gpu" or a torch device.
        rank: the number of directions to which the states are reduced.

    Returns:
        The certified controller. `info["training"]` holds its history, and under "start" and "result" its validation
        figures as ratios to the linear baseline's.

    Raises:
        KoetcError: as `design` does, and if the log is too short to validate on, or the checkpoint belongs to other
            data or settings.

    Examples:
        >>> import koetc_learn as kl
        >>> data, dictionary = kl.collect("polynomial"), kl.Polynomial(2, degree=2)
        >>> controller = kl.train(data, dictionary, alpha=0.7, steps=2, refine=0, progress=False)
        >>> record = controller.info["training"]
        >>> record["result"]["score"] <= record["start"]["score"]
        True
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
    """Make the `LightningModule` of `train`, for a `Trainer` of your own.

    The module brings its own data loader, runs in one process, and stops the Trainer after `steps`.

    Args:
        data: the log.
        dictionary: the observables to train.
        alpha: the decay rate, as in `design`.
        objective: the weights and ceilings of the loss.
        plant: as in `train`.
        **settings: the other arguments of `train`, except those that belong to the Trainer: `out`, `resume`,
            `progress`, `tensorboard`, `callbacks` and `logger`.

    Returns:
        The module. After `trainer.fit(module)`, `module.controller()` refines and certifies its best validated state.
        `module.controller(refine=False)` skips the refinement.

    Raises:
        KoetcError: as `train` does.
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
