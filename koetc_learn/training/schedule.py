"""How to train: the arguments of `train`, and the settings that a researcher might vary."""

import math
from dataclasses import dataclass, replace

from koetc_learn._support import checks
from koetc_learn.designing.pushes import checked_interval
from koetc_learn.identification.maps import Maps

COST_OF_MAPS = {False: 2, True: 4}  # of a run, as a factor, without and with a coupling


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

    def within(self, maps: Maps | None) -> "Schedule":
        """Runs through maps take longer, and they need fewer steps: most of what there is to learn is in the maps."""
        cost = 1 if maps is None else COST_OF_MAPS[maps.coupled]
        return replace(self, steps=math.ceil(self.steps / cost), refine=math.ceil(self.refine / cost))
