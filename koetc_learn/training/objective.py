"""The weights of the training loss."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from koetc_learn._support import checks
from koetc_learn.errors import ArgumentError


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
