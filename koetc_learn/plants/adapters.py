"""Plants from other libraries: Gymnasium environments and python-control systems."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Foreign, Given, Map, Transition, Values
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError
from koetc_learn.models.dynamics import Dynamics
from koetc_learn.plants.plant import Plant
from koetc_learn.plants.rigs import Rig

DWELL = 10  # steps for which the random input is held, when a plant with hidden states is logged


class GymPlant:
    """A Gymnasium environment with continuous actions, as a plant for `collect` and `simulate`. It needs the `gym`
    extra.

    Args:
        env: an environment, or the id of one.
        observe: a function from an observation to the state (n,). By default the observation is flattened.
        reset: a function `reset(env, seed)` that starts an episode and returns its first observation. The default calls
            `env.reset`.

    Attributes:
        input_limits: the bounds `(low, high)` of the action space.

    Raises:
        KoetcError: if the actions are not continuous, or the extra is missing.
    """

    def __init__(
        self,
        env: Foreign,
        observe: Callable[[Any], Any] | None = None,
        reset: Callable[[Any, int], Any] | None = None,
    ) -> None:
        gymnasium = checks.optional_module("gymnasium", "gym")
        self.env = gymnasium.make(env) if isinstance(env, str) else env
        space = self.env.action_space
        if not isinstance(space, gymnasium.spaces.Box):
            raise ArgumentError(f"The environment's actions must be continuous (a Box), got {space}.")
        self.input_limits = (space.low.ravel().astype(float), space.high.ravel().astype(float))
        self.sample_time: float | None = getattr(self.env.unwrapped, "dt", None)
        self.name: str = getattr(self.env.spec, "id", "environment")
        self._observe, self._reset = observe, reset

    def reset(self, seed: int) -> Array:
        return self._state(self.env.reset(seed=seed)[0] if self._reset is None else self._reset(self.env, seed))

    def advance(self, u: Array) -> tuple[Array, bool, bool]:
        """The next state, and whether the episode was terminated or truncated."""
        space = self.env.action_space
        action = np.clip(u, *self.input_limits).astype(space.dtype).reshape(space.shape)
        observation, _, terminated, truncated, _ = self.env.step(action)
        return self._state(observation), terminated, truncated

    def collect(self, episodes: int, steps: int, policy: Map | None, dither: Given, seed: int) -> Trajectories:
        rng, (low, high) = np.random.default_rng(seed), self.input_limits
        if dither is None:
            dither = np.where(np.isfinite(high - low), 0.1 * (high - low), 1.0)
        dither = checks.vector("dither", dither, len(low))
        all_states, all_inputs = [], []
        for _ in range(episodes):
            states, inputs = [self.reset(int(rng.integers(2**31)))], []
            for _ in range(steps):
                planned = 0.0 if policy is None else checks.vector("The policy's input", policy(states[-1]), len(low))
                inputs.append(np.clip(planned + dither * rng.normal(size=len(low)), low, high))
                state, terminated, truncated = self.advance(inputs[-1])
                states.append(state)
                if terminated or truncated:
                    break
            all_states.append(np.array(states))
            all_inputs.append(np.array(inputs))
        return Trajectories(all_states, all_inputs, sample_time=self.sample_time)

    def _state(self, observation: Any) -> Array:
        return checks.array("The state", observation if self._observe is None else self._observe(observation)).flatten()


class GymEpisode(Dynamics):
    """One episode, for the simulator. Termination counts as failure; the time limit must not cut the run short."""

    def __init__(self, plant: GymPlant, steps: int) -> None:
        self._plant, self._left = plant, steps

    def advance(self, state: Array, u: Array, noise: Values = None) -> Array:
        (following, terminated, truncated), self._left = self._plant.advance(u[0, 0]), self._left - 1
        if truncated and self._left:
            raise ArgumentError(
                f"The environment's time limit ended the episode {self._left} steps early. Use fewer steps."
            )
        return np.full(state.shape, np.nan) if terminated else following[None, None]

    def pushed(self, state: Array, push: Array) -> Array:
        raise ArgumentError("A GymPlant takes no disturbance or pushes here. Add it with a Gymnasium wrapper.")


class OutputPlant(Rig):
    """A transfer function with more states than outputs. A run may start from the outputs alone, and then at rest."""


def is_control_system(system: Foreign) -> bool:
    return any(cls.__module__.startswith("control.") for cls in type(system).__mro__)


def from_control(system: Foreign, box: Given = 1.0, *, sample_time: float | None = None, **settings: Given) -> Plant:
    """Make a `Plant` from a python-control system, linear or not. It needs the `control` extra.

    The whole state is measured. A transfer function has no state of its own, so its outputs are measured.

    Args:
        system: a discrete or continuous system. A continuous one is sampled with a zero-order hold.
        box: the half-widths of the box from which runs start: one number, or one for each state.
        sample_time: in seconds. A continuous system needs it.
        **settings: further arguments of `Plant`.

    Returns:
        The plant.

    Raises:
        KoetcError: if a continuous system has no `sample_time`, or the extra is missing.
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


def _with_outputs_first(control: Foreign, transfer: Foreign) -> Any:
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


def _step(control: Foreign, system: Foreign, sample_time: float | None) -> Transition:
    if not isinstance(system, control.StateSpace):
        return partial(_nonlinear_step, system, sample_time)
    sampled = system if system.isdtime(strict=True) else system.sample(sample_time)
    return partial(_linear_step, sampled.A, sampled.B)


def _linear_step(A: Array, B: Array, x: Array, u: Array) -> Array:
    return x @ A.T + u @ B.T


def _nonlinear_step(system: Foreign, sample_time: float | None, x: Array, u: Array) -> Array:
    if np.ndim(x) > 1:
        return np.array([_nonlinear_step(system, sample_time, *sample) for sample in zip(x, u, strict=True)])
    if system.isdtime(strict=True):
        return system.dynamics(0, x, u)
    solution = solve_ivp(system.dynamics, (0, sample_time), x, args=(u,), rtol=1e-8, atol=1e-12)
    return solution.y[:, -1] if solution.success else np.full_like(x, np.inf)
