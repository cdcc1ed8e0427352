"""python-control systems as plants."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.errors import ArgumentError
from koetc_learn.plants.plant import Function, Plant


def is_control_system(system: Any) -> bool:
    return any(cls.__module__.startswith("control.") for cls in type(system).__mro__)


def from_control(system: Any, box: Any = 1.0, *, sample_time: float | None = None, **settings: Any) -> Plant:
    """A `Plant` from a python-control system, linear or not, whose whole state is measured.

    A continuous system needs `sample_time`, and its input is held between samples. `box` and the other
    `settings` are those of `Plant`.
    """
    control = checks.optional_module("control", "control")
    if not isinstance(system, (control.LTI, control.NonlinearIOSystem)):
        raise ArgumentError(f"system must be a python-control system, got {type(system).__name__}.")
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
    box = checks.vector("box", box, system.nstates).tolist()
    settings = {
        "name": system.name,
        "state_names": system.state_labels,
        "input_names": system.input_labels,
    } | settings
    return Plant(_step(control, system, sample_time), box, system.ninputs, sample_time=sample_time, **settings)


def _step(control: Any, system: Any, sample_time: float | None) -> Function:
    discrete = system.isdtime(strict=True)
    if isinstance(system, control.StateSpace):
        sampled = system if discrete else system.sample(sample_time)
        return lambda x, u: x @ sampled.A.T + u @ sampled.B.T

    def step(x: Array, u: Array) -> Array:
        if np.ndim(x) > 1:
            return np.array([step(*sample) for sample in zip(x, u, strict=True)])
        if discrete:
            return system.dynamics(0, x, u)
        solution = solve_ivp(system.dynamics, (0, sample_time), x, args=(u,), rtol=1e-8, atol=1e-12)
        return solution.y[:, -1] if solution.success else np.full_like(x, np.inf)

    return step
