"""A proof that V falls on a plant, by bounds and bisection. docs/method/proofs.md states it, with its assumptions."""

import math
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import torch
from tqdm.auto import tqdm

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given
from koetc_learn._support.devices import cpu_default, threads
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.controller import Controller
from koetc_learn.plants.plant import Plant
from koetc_learn.verify.region import (
    MOST_COUNTEREXAMPLES,
    Region,
    WorstSteps,
    checked_plant,
    from_data,
    on_plants,
    why_none,
    without_counterexamples,
)
from koetc_learn.verify.step_bounds import TRIAL_STATES, BoundedSurrogate, StepBounds, UncertainPlant

BATCH, BATCHES = 512, 16  # boxes that are bounded at once, and so many times that are chosen at once
MOST_NUMBERS = 2e7  # that the waiting boxes may hold. Beyond, the outer half is given up
SMALLEST = 1e-6  # of the distance from the operating point: a box that resists at this size is given up
NEAREST = 1e-8  # of the sampled level: the least inner one. At the operating point itself V does not fall
INNER_ROOM, OUTER_ROOM = 1.5, 0.99  # between a failure and a level, since bounds are slow to close in on an edge
CORNERS = 8  # of what is uncertain, that the first search samples
SHAVED = 1 - 1e-9  # so that `contains`, which rounds too, never says yes beyond what was proved
OWN_TRIGGER = "The inputs that a trigger of your own holds cannot be bounded. Use the static or the Lyapunov trigger."
STOPPED = "empty, as the proof was stopped before it got anywhere. Give it more seconds."


@dataclass(frozen=True, eq=False, repr=False)
class ProvedRegion(Region):
    """The result of `prove`. It has all that a `Region` has, and V is proved to decrease at every state above
    `inner_level`.

    Attributes:
        final_level: a loop that starts in the region reaches `V <= final_level`, and stays there.
        finished: False if more time may give a larger region.
    """

    final_level: float
    finished: bool

    @property
    def title(self) -> str:
        return "Region proved " + ("on the plant's model" if self.on_plant else "if the surrogate's error bound holds")


def prove(
    controller: Controller,
    plant: Given = None,
    *,
    seconds: float = 60,
    parameters: Mapping[str, Given] | None = None,
    disturbance: Given = 0,
    progress: bool = True,
) -> ProvedRegion:
    """Prove a region of attraction on a model of the plant, by affine arithmetic and branch and bound.

    It proves that V decreases for every state in a sublevel set, and for every input that the trigger would hold there.
    It works outward from the operating point. At the time limit, or on Ctrl-C, it returns what it has proved so far.
    docs/method/proofs.md states the assumptions.

    Args:
        controller: one with a measured state, a perfect link, no rate limits, and the static or the Lyapunov trigger.
        plant: a function `f(x, u)` in NumPy, a `Plant` or the name of a built-in plant. Without one, the proof is for
            every plant within the estimated error bound of the controller's surrogate model.
        seconds: the time limit. The sampling in the first seconds is not cut short.
        parameters: intervals `(low, high)` for uncertain parameters, by name. They reach the function as keywords, and
            may vary from step to step.
        disturbance: a bound on what is added to each next state, in its units: one number, or one for each state.
        progress: whether to show a progress bar.

    Returns:
        The proved region, with counterexamples where some were found beyond it.

    Raises:
        KoetcError: if this kind of loop has no region, or an operation of the plant or the dictionary cannot be
            bounded.

    Examples:
        >>> import koetc_learn as kl
        >>> def plant(x, u, a=1.2):
        ...     return a * x + 0.1 * x**3 + u
        >>> controller = kl.design(kl.collect(kl.Plant(plant, box=[1.0])), kl.Polynomial(1, degree=1), alpha=0.5)
        >>> proof = kl.prove(controller, plant, parameters={"a": (1.15, 1.25)}, progress=False)
        >>> proof.contains([[0.5], [5.0]]).tolist()
        [True, False]
    """
    deadline = time.monotonic() + checks.number("seconds", seconds, positive=True)
    checks.instance("controller", controller, Controller, "the result of train; the order is prove(controller, plant)")
    plant, coords = checked_plant(plant, controller), controller.coords
    if reason := why_none(controller, plant is not None) or OWN_TRIGGER * (not controller.trigger_rule.built_in()):
        raise ArgumentError(f"There is no proof for this loop. {reason}")
    # A plain `Plant` turns its arguments into floats, and takes no keywords.
    step = plant.step if type(plant).__call__ is Plant.__call__ else plant
    uncertain = UncertainPlant(step, _intervals(parameters), _bound(disturbance, coords.n))
    if plant is None and uncertain.variables:
        raise ArgumentError("parameters and disturbance need a plant. The surrogate has its own error bound.")

    with cpu_default(), threads(1), torch.inference_mode(), np.errstate(all="ignore"):
        variants = [] if plant is None else _variants(controller, uncertain)
        try:
            # Sampling says where to aim. Nothing of the proof rests on it.
            sampled = on_plants(controller, plant, variants, rests_apart=True) if variants else from_data(controller)
        except KeyboardInterrupt:
            return ProvedRegion(
                **vars(without_counterexamples(controller, bool(variants), STOPPED)), final_level=0.0, finished=False
            )
        if sampled.empty:
            return ProvedRegion(**vars(sampled), final_level=0.0, finished=True)

        steps = WorstSteps.on(controller, variants)
        bounds = StepBounds(
            controller, uncertain if variants else BoundedSurrogate(controller), steps.shape() * sampled.level**0.5
        )
        search = _Bisection(bounds, sampled.level, max(INNER_ROOM * sampled.inner_level, NEAREST * sampled.level))
        bar = tqdm(
            total=100, desc="Proving", disable=not progress, mininterval=0.1 if sys.stderr.isatty() else 5,
            bar_format="{desc} {n:3.0f}% of the sampled level|{bar}| {elapsed}",
        )  # fmt: skip
        with suppress(KeyboardInterrupt), bar:
            while not search.finished and time.monotonic() < deadline:
                search.advance()
                bar.update(round(100 * search.level / sampled.level) - bar.n)
        suspects = np.vstack([*search.resisting, sampled.counterexamples - coords.state])
        found = steps.counterexamples(suspects[: MOST_COUNTEREXAMPLES * bool(variants)])

    level = SHAVED * search.level * (search.level > search.final)
    detail = _in_words(search, level, uncertain, sampled, len(found[0]) > 0)
    inner, final = (search.inner, search.final) if level else (0.0, 0.0)
    return ProvedRegion(controller, bool(variants), detail, level, inner, *found, final, search.finished)


class _Bisection:
    """Every state with `V < level` lies in a box that is done: V falls there, or is below `inner` and then `final`."""

    def __init__(self, bounds: StepBounds, ceiling: float, inner: float) -> None:
        self.bounds, self.ceiling, self.inner, self.final, self.count = bounds, ceiling, inner, inner, 0
        self.resisting: list[Array] = []
        centres, radii = bounds.first_boxes()
        # A column for each box: the least that V is there, its centre and its radii. It is replaced in one assignment,
        # after all else, so that Ctrl-C leaves the above true.
        self.waiting = np.vstack([np.zeros(centres.shape[1]), centres, radii])

    @property
    def level(self) -> float:
        return float(self.waiting[0].min(initial=self.ceiling))

    @property
    def finished(self) -> bool:
        return self.level >= self.ceiling

    def advance(self) -> None:
        """Bounds the innermost boxes, and splits those that are not done."""
        if self.waiting.size > MOST_NUMBERS:
            self.ceiling = min(self.ceiling, float(np.median(self.waiting[0])))
        least, count = self.waiting[0], min(BATCH * BATCHES, self.waiting.shape[1])
        chosen = np.zeros(len(least), dtype=bool)
        chosen[np.argpartition(least, count - 1)[:count]] = True
        halves = [self._halves(part) for part in np.array_split(self.waiting[:, chosen], math.ceil(count / BATCH), 1)]
        self.count += count
        self.waiting = np.hstack([self.waiting[:, ~chosen & (least < self.ceiling)], *halves])

    def _halves(self, boxes: Array) -> Array:
        centres, radii = np.split(boxes[1:], 2)
        before, after, change, void, axis = self.bounds(centres, radii)
        least, falls = np.fmax(boxes[0], before[0]), change[1] < 0
        # Below the inner level V may rise. The bound on where it gets to must be a close one.
        trapped = (before[1] <= self.inner) & (after[1] <= np.fmax(2 * self.inner, 1.2 * after[0])) & ~void
        self.final = float(after[1][trapped & ~falls].max(initial=self.final))
        left = ~(void | falls | trapped) & (least < self.ceiling)

        state = self.bounds.parts[0]
        size = radii[axis, np.arange(len(axis))] / np.maximum(np.abs(centres[state]).max(0), NEAREST**0.5)
        if (resists := left & ((size < SMALLEST) | ((change[0] >= 0) & (least > self.inner)))).any():
            nearest = np.flatnonzero(resists)[least[resists].argmin()]
            if self.inner < least[nearest] < INNER_ROOM * self.inner:
                self.inner *= INNER_ROOM**2
                self.final = max(self.final, self.inner)
            elif size[nearest] < SMALLEST or OUTER_ROOM * before[1][nearest] <= least[nearest]:
                self.ceiling = OUTER_ROOM * float(least[nearest])
                self.resisting.insert(0, self.bounds.states(centres[:, [nearest]]))
            else:  # a wide box may lie far above its lower bound, so it is split further
                self.ceiling = float(np.fmin(self.ceiling, before[1][nearest]))
        left &= least < self.ceiling

        step = np.eye(len(radii))[:, axis[left]] * radii[:, left] / 2
        return np.hstack(
            [np.vstack([least[left], centres[:, left] + side * step, radii[:, left] - step]) for side in (-1, 1)]
        )


def _intervals(parameters: Given) -> dict[str, Array]:
    given = checks.instance("parameters", parameters or {}, Mapping, '{"mass": (0.14, 0.16)}')
    intervals = {name: checks.vector(f"The interval of {name}", ends, 2) for name, ends in given.items()}
    if backwards := [name for name, (low, high) in intervals.items() if low > high]:
        raise ArgumentError(f"The interval of {backwards[0]} must be (low, high).")
    return intervals


def _bound(disturbance: Given, n: int) -> Array:
    if ((bound := checks.vector("disturbance", disturbance, n)) < 0).any():
        raise ArgumentError(
            f"disturbance bounds the size of what is added, so it must be at least 0; got {disturbance}."
        )
    return bound


def _variants(controller: Controller, plant: UncertainPlant) -> list[Given]:
    """The plant at some corners of what is uncertain, for sampling, once it has passed a trial."""
    coords, rng = controller.coords, np.random.default_rng(0)
    x = rng.uniform(controller.state_range[0], controller.state_range[1], (TRIAL_STATES, coords.n))
    u = controller.loop.applied(controller.lift(x) @ controller.gain.T)
    plant.find_layout(x, u)
    few = 2**plant.variables <= CORNERS
    corners = (
        np.array(list(product([-1.0, 1.0], repeat=plant.variables)))
        if few
        else rng.choice([-1.0, 1.0], (CORNERS, plant.variables))
    )
    return [partial(plant.at, corner) for corner in corners]


def _in_words(search: _Bisection, level: float, plant: UncertainPlant, sampled: Region, refuted: bool) -> str:
    if not level:
        unshown = "empty: V could not be shown to fall around the operating point, or to stay low after a step from it."
        return unshown if search.finished else STOPPED
    ends = "The bounds could show no more" if search.ceiling < sampled.level else "The search ended there"
    ends = "V can rise further out; see counterexamples" if refuted else ends
    ends = ends if search.finished else "The proof was stopped there, and more seconds may give more"
    ranges = [f"{name} from {low:g} to {high:g}" for name, (low, high) in plant.parameters.items()]
    ranges += ["the bounded disturbance"] * bool(len(plant.disturbance))
    model = "the plant is this model" + f", with {' and '.join(ranges)}" * bool(ranges)
    bound = "the plant keeps within the surrogate's error bound, which held-out data suggest but cannot prove"
    return (
        f"V falls wherever {search.inner:.3g} < V ≤ {level:.3g}, for every input that the trigger would hold. So a "
        f"loop that starts there ends within V ≤ {search.final:.3g}. {ends}. That took {search.count:,} boxes. It "
        f"assumes that {model if sampled.on_plant else bound}; that the state is measured exactly; and that no "
        "message is lost."
    )
