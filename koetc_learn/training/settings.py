"""What to train for and how: the weights of the loss, the schedule, and the settings that a researcher might vary."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from koetc_learn._support import checks
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.scenario import checked_interval
from koetc_learn.models.hammerstein_wiener import StaticMaps

COST_OF_MAPS = {False: 2, True: 4}  # of a run, as a factor, without and with a coupling


@dataclass(frozen=True)
class Objective:
    """What `train` minimises. docs/training.md defines each term; a weight of 0 switches it off.

    Attributes:
        gamma: on `-log γ*`.
        cost: on the log of the closed-loop cost relative to the linear baseline.
        transmissions: on the log of the messages until the state has settled; under noise, of all messages.
        residual: on the log of the lifted model's relative residual. Doubled under a rule that runs the model.
        decay: on steps of the rollouts in which V shrinks more slowly than `alpha` asks.
        coverage: on runs that stray much further than the data, or than the baseline's.
        reconstruction: on the dictionary's own loss, such as the autoencoder's.
        cost_ceiling: the cost, relative to the baseline, above which cost weighs several times more.
        settling_ceiling: likewise for the settling time. Raise it to let a slower loop save messages.
        error_ceiling: with `observer` or `track`, takes the place of both: the rms error that is accepted,
            relative to the linear design sending on every step. Raise it for fewer messages.
        extra: your own terms, `{name: function}`, added with weight 1 and logged as "loss/name". A function gets the
            design, with the tensors `A`, `B`, `gain` and `gamma_star`, the function `lift`, and `rollout` with its
            `states`, `inputs` and `sent`. Validation does not see these terms.
        region: on the size of `region(controller)`, for which S and γ are then trained too. 1 is a good weight. It
            needs a measured state and the static or the Lyapunov trigger, and replaces the refinement.
        safeguards: False returns the last step as it is, with no validation, refinement or cap on γ. This
            is for ablations, and can give a controller that fails on the plant.
    """

    gamma: float = 0.3
    cost: float = 2.0
    transmissions: float = 2.0
    residual: float = 0.1
    decay: float = 0.3
    coverage: float = 2.0
    reconstruction: float = 0.01
    cost_ceiling: float = 1.0
    safeguards: bool = True
    error_ceiling: float = 1.2
    extra: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict, hash=False)
    settling_ceiling: float = 1.1
    region: float = 0.0

    def __post_init__(self) -> None:
        for name in (own := [entry.name for entry in fields(self)]):
            if name not in ("safeguards", "extra"):
                checks.number(f"objective.{name}", getattr(self, name), positive=name.endswith("ceiling"))
        own += ["settling", "resting"]  # terms without a weight of their own
        for name, function in checks.instance("extra", self.extra, Mapping, '{"name": function}').items():
            if not isinstance(name, str) or name in own or not callable(function):
                raise ArgumentError(
                    f"extra maps new names to functions of the design; got {name!r}: {function!r}. "
                    f"Taken: {', '.join(own)}."
                )


@dataclass(frozen=True)
class Tuning:
    """Settings of training that seldom need changing. The defaults were chosen on the benchmark plants.

    Attributes:
        gamma_cap: the largest threshold. From 1 on, a state that grows away from the held one is never sent; the cap
            also removes the reward for K = 0. Without an observer, a linear design that starts above it keeps its γ.
        batch_samples: the pairs that a gradient step fits the model to, or 20 per column if that is more.
        gradient_clip: the largest norm of a gradient. A run that nearly escapes gives a huge one.
        validation_runs: for each of the surrogate's three members. With an observer, runs are longer and fewer.
        stress: the factor on γ in every second validation run, which counts for failures only. A design that is about
            to stall in silence, short of the operating point, fails there first.
        population: the candidates in each generation of the refinement.
        feature_steps: of L-BFGS, which fits the dictionary for prediction first. Not used with an observer.
    """

    gamma_cap: float = 0.9
    batch_samples: int = 1024
    gradient_clip: float = 5.0
    validation_runs: int = 192
    stress: float = 1.2
    population: int = 20
    feature_steps: int = 200

    def __post_init__(self) -> None:
        for name in ("gamma_cap", "gradient_clip", "stress"):
            checks.number(f"tuning.{name}", getattr(self, name), positive=True)
        for name in ("batch_samples", "validation_runs", "population"):
            checks.whole(f"tuning.{name}", getattr(self, name), 4)
        checks.whole("tuning.feature_steps", self.feature_steps)


@dataclass(frozen=True)
class Schedule:
    """The arguments of `train` that say how to train, checked."""

    steps: int = 120
    refine: int = 30
    learning_rate: float = 0.03
    precision: str = "float64"
    seed: int = 0
    tuning: Tuning = Tuning()
    pushes: int | str | None = None

    def __post_init__(self) -> None:
        for name in ("steps", "refine", "seed"):
            object.__setattr__(self, name, checks.whole(name, getattr(self, name)))
        checks.number("learning_rate", self.learning_rate, positive=True)
        checks.choice("precision", self.precision, ("float64", "float32"))
        checks.instance("tuning", self.tuning, Tuning, "Tuning(stress=1.3)")
        object.__setattr__(self, "pushes", checked_interval(self.pushes))

    def within(self, maps: StaticMaps | None) -> "Schedule":
        """Runs through maps take longer, and they need fewer steps: most of what there is to learn is in the maps."""
        cost = 1 if maps is None else COST_OF_MAPS[maps.coupled]
        return replace(self, steps=math.ceil(self.steps / cost), refine=math.ceil(self.refine / cost))
