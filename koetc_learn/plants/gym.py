"""Gymnasium environments as plants."""

from collections.abc import Callable
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError


class GymPlant:
    """A Gymnasium environment with continuous actions, for `collect` and `simulate`.

    Args:
        env: an environment, or the id of one.
        observe: turns an observation into the state (n,). By default it is flattened.
        reset: `reset(env, seed)` starts an episode and returns its observation; by default `env.reset`.
    """

    def __init__(
        self,
        env: Any,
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

    def collect(
        self, episodes: int, steps: int, policy: Callable[[Array], Any] | None, dither: Any, seed: int
    ) -> Trajectories:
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
