"""python-control systems as plants."""

from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn.errors import ArgumentError
from koetc_learn.plants.plant import Function, Plant
from koetc_learn.plants.rigs import Rig

DWELL = 10  # steps for which the random input is held, when a plant with hidden states is logged


class OutputPlant(Rig):
    """A transfer function with more states than outputs. A run may start from the outputs alone, and then at rest."""


def is_control_system(system: Any) -> bool:
    return any(cls.__module__.startswith("control.") for cls in type(system).__mro__)


def from_control(system: Any, box: Any = 1.0, *, sample_time: float | None = None, **settings: Any) -> Plant:
    """A `Plant` from a python-control system, linear or not, whose whole state is measured.

    A transfer function has no state of its own, so its outputs are measured.

    A continuous system needs `sample_time`, and its input is held between samples. `box` and the other
    `settings` are those of `Plant`.
    """
    control = checks.optional_module("control", "control")
    if not isinstance(system, (control.LTI, control.NonlinearIOSystem)):
        raise ArgumentError(f"system must be a python-control system, got {type(system).__name__}.")
    if by_outputs := isinstance(system, control.TransferFunction):
        system = _with_outputs_first(control, system)
    system = control.ss(system) if isinstance(system, control.LTI) else system
    if system.isdtime(strict=True):
        own = None if system.dt is True else float(system.dt)
        if own is not None and sample_time is not None and not np.isclose(own, sample_time, rtol=0.02):
            raise ArgumentError(f"The system's sample time is {own:g}, not {sample_time:g}. Resample one of them.")
        sample_time = own or sample_time
    elif sample_time is None:
        raise ArgumentError("A continuous system needs a sample time: use from_control(system, sample_time=...).")
    else:
        sample_time = checks.number("sample_time", sample_time, positive=True)
    measured = system.noutputs if by_outputs else system.nstates
    names = system.output_labels if by_outputs else system.state_labels
    settings = {"name": system.name, "state_names": names, "input_names": system.input_labels} | settings
    settings |= {"inputs": system.ninputs, "sample_time": sample_time}
    step, box = _step(control, system, sample_time), checks.vector("box", box, measured).tolist()
    if measured == system.nstates:
        return Plant(step, box, **settings)
    box += [0.0] * (system.nstates - measured)
    settings.setdefault("Q", 1.0)
    return OutputPlant(step, box, noise=[0.0] * measured, dwell=DWELL, **settings)


def _with_outputs_first(control: Any, transfer: Any) -> Any:
    """A realisation whose first states are the outputs, and whose others are zero at an equilibrium."""
    try:
        system = control.ss(transfer)
    except (ValueError, NotImplementedError) as error:
        raise ArgumentError(f"The transfer function has no state-space form ({error}). Give one instead.") from None
    if system.D.any() or np.linalg.matrix_rank(system.C) < system.noutputs:
        raise ArgumentError(
            "The transfer function's output follows its input at once, so it cannot be measured before the input is "
            "chosen. Add a lag or a sample of delay."
        )
    moving = system.A - np.eye(system.nstates) * system.isdtime(strict=True)
    at_rest = null_space(np.hstack([moving, system.B]))[: system.nstates]
    outputs = system.C @ at_rest
    holds = np.linalg.matrix_rank(outputs, 1e-9 * np.abs(system.C).max()) == system.noutputs
    basis = np.hstack([at_rest @ np.linalg.pinv(outputs) if holds else np.linalg.pinv(system.C), null_space(system.C)])
    A, B = np.linalg.solve(basis, system.A @ basis), np.linalg.solve(basis, system.B)
    labels = {"inputs": system.input_labels, "outputs": system.output_labels, "name": transfer.name}
    return control.ss(A, B, system.C @ basis, system.D, system.dt, **labels)


def _step(control: Any, system: Any, sample_time: float | None) -> Function:
    if not isinstance(system, control.StateSpace):
        return partial(_nonlinear_step, system, sample_time)
    sampled = system if system.isdtime(strict=True) else system.sample(sample_time)
    return partial(_linear_step, sampled.A, sampled.B)


def _linear_step(A: Array, B: Array, x: Array, u: Array) -> Array:
    return x @ A.T + u @ B.T


def _nonlinear_step(system: Any, sample_time: float | None, x: Array, u: Array) -> Array:
    if np.ndim(x) > 1:
        return np.array([_nonlinear_step(system, sample_time, *sample) for sample in zip(x, u, strict=True)])
    if system.isdtime(strict=True):
        return system.dynamics(0, x, u)
    solution = solve_ivp(system.dynamics, (0, sample_time), x, args=(u,), rtol=1e-8, atol=1e-12)
    return solution.y[:, -1] if solution.success else np.full_like(x, np.inf)
