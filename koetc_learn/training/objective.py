"""The weights of the training loss."""

from dataclasses import dataclass, fields

from koetc_learn._support import checks


@dataclass(frozen=True)
class Objective:
    """What `train` minimises. docs/method.md defines each term; a weight of 0 switches it off.

    Attributes:
        gamma: on `-log γ*`.
        cost: on the log of the closed-loop cost relative to the linear baseline.
        transmissions: on the log of the transmission rate. Halved under the predictive hold.
        residual: on the log of the lifted model's relative residual. Doubled under the predictive hold.
        decay: on runs that shrink more slowly than `alpha` asks.
        coverage: on runs that leave the region that the data cover.
        reconstruction: on the dictionary's own loss, such as the autoencoder's.
        cost_ceiling: the cost, relative to the baseline, above which cost weighs several times more.
        error_ceiling: with `observer` or `track`, takes the place of `cost_ceiling`: the rms error that is accepted,
            relative to the linear design sending on every step. Raise it for fewer messages.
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
    cost_ceiling: float = 0.95
    safeguards: bool = True
    error_ceiling: float = 1.2

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name != "safeguards":
                value = getattr(self, field.name)
                checks.number(f"objective.{field.name}", value, positive=field.name.endswith("ceiling"))
