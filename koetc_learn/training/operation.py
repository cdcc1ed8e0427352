"""Life in operation: pushes, set-point steps and loads, met through the observer under the log's noise."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn.control.controller import Controller
from koetc_learn.control.feedback import time_constant
from koetc_learn.control.loop import sensor_step
from koetc_learn.control.policy import Policy
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Map
from koetc_learn.identification.linear_surrogate import LinearSurrogate
from koetc_learn.identification.observer import Observer
from koetc_learn.identification.surrogate import MEMBERS, Dynamics
from koetc_learn.training.environment import OnDevice
from koetc_learn.training.rollout import soften
from koetc_learn.training.validation import batched

RUN_LENGTH = 6  # time constants: four to settle, and two that show the loop at rest
SHORTEST_RUN, LONGEST_RUN = 45, 3000  # steps
SMALLEST_EVENT = 0.3  # of the usual size; sizes are drawn evenly from here to 1
SEEN_SHARE = 0.7  # of every second push, that the observer starts from
OUTPUT_BOUND = 50.0  # spreads, at which a lost run is held so that it stays finite


class MeasuredPlants:
    """Dynamics of a measured state, behind the interface of `LinearSurrogate`."""

    def __init__(self, dynamics: Dynamics, coords: Coordinates, noise: Tensor, bound: Tensor) -> None:
        self._dynamics, self._coords, self._noise, self._bound = dynamics, coords, noise, bound

    def first(self, y: Tensor) -> Tensor:
        return self._coords.at_rest(y)

    def outputs(self, state: Tensor) -> Tensor:
        return state[..., : self._coords.n]

    def coloured(self, white: Tensor) -> Tensor:
        return white * self._noise

    def advance(self, state: Tensor, u: Tensor, v: Tensor) -> Tensor:
        x = self._dynamics(state.flatten(0, 1), u.flatten(0, 1)).clamp(-self._bound, self._bound)
        return self._coords.shift(state, u, x.unflatten(0, state.shape[:2]))


class Situation(NamedTuple):
    """Where runs begin, and what they face. The first two axes are (members, runs)."""

    plant: Tensor  # its state
    past: Tensor  # the observer's memory
    setpoint: Tensor
    load: Tensor
    target: Tensor  # the outputs at which the loop should come to rest
    holding: Tensor  # and the input that keeps them there
    noise: Tensor  # (members, runs, steps, n)

    def pick(self, runs: Tensor) -> "Situation":
        """Those with indices `runs` (members, count)."""
        members = torch.arange(MEMBERS, device=runs.device)[:, None]
        return Situation._make(part[members, runs] for part in self)


class Trace(NamedTuple):
    """The axes are (steps, members, candidates, runs, columns)."""

    error: Tensor  # the true outputs less their target
    effort: Tensor  # the input less the one that holds the target
    sent: Tensor  # without columns
    signal: Tensor  # the last that the trigger saw, without steps
    estimate: Tensor  # what the dictionary would see next, without steps
    plant: Tensor
    past: Tensor


class Operation(OnDevice):
    def __init__(self, problem: Problem, linear: Controller, plants: LinearSurrogate | Dynamics, like: Tensor) -> None:
        assert problem.estimation is not None
        found, self._like = problem.estimation, like
        self.observer, self.sizes = found.observer.converted(self.tensor), found.events
        self.Q, self.R, self.spread = map(self.tensor, (found.output_weight, problem.R, found.models.scales[0]))
        self.clean = found.clean
        self._linear = linear
        self.dead_time = max(found.choice.model.dead_times)
        self.steps = int(np.clip(RUN_LENGTH * time_constant(problem.alpha), SHORTEST_RUN, LONGEST_RUN))
        self.steps += 2 * self.dead_time  # a load takes one to be seen, and the answer another to act
        self.plants: LinearSurrogate | MeasuredPlants
        if isinstance(plants, LinearSurrogate):
            self.plants = plants
        else:
            noise = self.tensor(found.noise)
            self.plants = MeasuredPlants(plants, found.logged.coords, noise, OUTPUT_BOUND * self.spread)

    def draw(self, runs: int, rng: np.random.Generator) -> Situation:
        """Each run meets one event at its start: a push or, with tracking, a set-point step or a load."""
        kinds, events = np.arange(runs) % (3 if self.observer.tracked else 1), []
        for kind, size in enumerate(self.sizes):
            shares = rng.uniform(SMALLEST_EVENT, 1, (MEMBERS, runs, len(size)))
            events.append(self.tensor(size * shares * rng.choice([-1, 1], shares.shape) * (kinds == kind)[:, None]))
        push, setpoint, load = events
        # A plant is not always at rest as the observer assumes, and its filter must stay quick enough to find out.
        seen = push * self.tensor(np.resize([1.0, SEEN_SHARE], runs))[:, None]
        noise = self.noise(runs, self.steps, rng)
        situation = Situation(
            self.plants.first(push), self.observer.first(seen), setpoint, load, 0 * push, 0 * load, noise
        )
        if not self.observer.tracked:
            return situation
        # Each member comes to rest in a place of its own, which a run without noise finds.
        with torch.no_grad():
            end = self.baseline(situation._replace(noise=0 * noise))
        target = self.observer.target(end.past[:, 0], end.error[-1, :, 0], setpoint)
        return situation._replace(target=target, holding=end.signal[:, 0, :, -load.shape[-1] :])

    def baseline(self, situation: Situation) -> Trace:
        """The linear design, sending on every step."""
        lift, policy = self.parts(self._linear)
        return self.run(lift, policy.periodic(1), situation)

    def noise(self, runs: int, steps: int, rng: np.random.Generator) -> Tensor:
        white = self.tensor(rng.normal(size=(MEMBERS, runs * steps, len(self.spread))))
        return self.plants.coloured(white).unflatten(1, (runs, steps))

    def run(
        self,
        lift: Map,
        policy: Policy,
        situation: Situation,
        bases: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Trace:
        """One design, or a batch of candidates whose lifts are `lift(x) @ bases[i]`. The first step sends."""
        observer, plants, lift = observer or self.observer, self.plants, batched(lift, bases)
        shape = MEMBERS, 1 if bases is None else len(bases), situation.plant.shape[1], -1
        plant, past, setpoint, load = (part[:, None].expand(shape).contiguous() for part in situation[:4])
        plant, zeros = plant.flatten(1, 2), past.new_zeros(shape[:3])
        memory, record = policy.first_memory(zeros), []
        for step, v in enumerate(situation.noise.permute(2, 0, 1, 3)[:, :, None].expand(-1, *shape).unbind()):
            outputs = plants.outputs(plant).view(shape)
            _, signal, (sent, u, memory, _, _), past = sensor_step(
                observer, lift, policy, past, memory, outputs + v, setpoint, soften if step else None
            )
            record.append((outputs, u, sent))
            plant = plants.advance(plant, (u + load).flatten(1, 2), v.flatten(1, 2))
        error, effort, sent = map(torch.stack, zip(*record, strict=True))
        error, effort = error - situation.target[:, None], effort - situation.holding[:, None]
        estimate = observer.read(past, plants.outputs(plant).view(shape), setpoint)[0]
        return Trace(error, effort, sent.to(error.dtype), signal, estimate, plant.view(shape), past)

    def stage_costs(self, trace: Trace) -> tuple[Tensor, Tensor]:
        """Of the outputs and of the inputs, (steps, members, candidates, runs) each."""
        return ((trace.error @ self.Q) * trace.error).sum(-1), ((trace.effort @ self.R) * trace.effort).sum(-1)
