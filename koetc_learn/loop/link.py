"""What lies between the sensor and the actuator."""

import math
from dataclasses import dataclass, fields

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Flags, Given
from koetc_learn.errors import ArgumentError

LONGEST_DELAY = 1000  # steps


@dataclass(frozen=True)
class Link:
    """A network link between sensor and actuator, which is either up or down in each step (Gilbert's model).

    Args:
        loss: the share of steps in which the link is down, from 0 to below 1.
        burst: the mean length of an outage, in steps. By default, steps are lost independently of each other.
        delay: the number of steps that every message takes. Both sides know it.
        acknowledged: whether the sensor learns, before its next step, that a message has arrived.
        lost_acknowledgements: the share of the acknowledgements that are lost.

    Raises:
        KoetcError: if a value lies outside its range, or `burst` is too short for that `loss`.

    Examples:
        >>> import koetc_learn as kl
        >>> kl.Link(loss=0.5).burst
        2.0
    """

    loss: float = 0.0
    burst: float = None  # type: ignore[assignment]
    delay: int = 0
    acknowledged: bool = False
    lost_acknowledgements: float = 0.0

    def __post_init__(self) -> None:
        loss = checks.number("The link's loss", self.loss, at_most=1)
        if loss == 1:
            raise ArgumentError("A link with loss=1 carries nothing. Give a share of the steps, such as 0.3.")
        burst = 1 / (1 - loss) if self.burst is None else checks.number("The link's burst", self.burst)
        if burst < (least := max(1, loss / (1 - loss))) - 1e-9:
            raise ArgumentError(f"With loss={loss:g}, outages last at least {least:.3g} steps on average. Raise burst.")
        if checks.whole("The link's delay", self.delay) > LONGEST_DELAY:
            raise ArgumentError(f"The link's delay is in steps, and at most {LONGEST_DELAY}; got {self.delay}.")
        missing = checks.number("lost_acknowledgements", self.lost_acknowledgements, at_most=1)
        if not checks.flag("acknowledged", self.acknowledged) and missing:
            raise ArgumentError("lost_acknowledgements needs acknowledged=True.")
        vars(self).update(
            loss=loss, burst=burst, delay=int(self.delay), acknowledged=bool(self.acknowledged),
            lost_acknowledgements=missing,
        )  # fmt: skip

    @classmethod
    def of(cls, value: Given) -> "Link":
        """From None, a link, or its arguments by name."""
        if isinstance(value, dict) and set(value) <= {field.name for field in fields(cls)}:
            return cls(**value)
        return cls() if value is None else checks.instance("link", value, cls, "Link(loss=0.3, burst=3)")

    @property
    def perfect(self) -> bool:
        return not (self.loss or self.delay or self.acknowledged)

    @property
    def loses(self) -> bool:
        return bool(self.loss or self.lost_acknowledgements)

    @property
    def blind(self) -> bool:
        """Whether messages are lost without the sensor's knowledge."""
        return bool(self.loss) and not self.acknowledged

    @property
    def parts_the_ends(self) -> bool:
        """Whether the actuator may hold something else than the sensor believes."""
        return self.blind or bool(self.lost_acknowledgements)

    @property
    def stays_down(self) -> float:
        return 1 - 1 / self.burst

    @property
    def goes_down(self) -> float:
        return self.loss / (1 - self.loss) / self.burst

    def down_again(self, steps: int) -> float:
        """The chance that it is down so many steps after a step in which it was."""
        return self.loss + (1 - self.loss) * (self.stays_down - self.goes_down) ** steps

    def longer_in(self, share: float) -> int:
        """The length that at most this share of the outages exceeds."""
        return math.ceil(math.log(share) / math.log(max(self.stays_down, share)))

    def drawn(
        self, shape: tuple[int, ...], rng: np.random.Generator, down: Flags | None = None, longest: float = math.inf
    ) -> tuple[Flags, Flags]:
        """The packet losses: whether a message of each step would arrive, and whether the sensor would be told so.

        The last axis is time. `down` is a recorded pattern, in place of a random one.
        """
        if down is None:
            chances = rng.random(shape)
            down, length = chances < self.loss, np.array(0)
            for k in range(1, shape[-1]):
                length = (length + 1) * down[..., k - 1]
                down[..., k] = chances[..., k] < np.where(length, self.stays_down * (length < longest), self.goes_down)
        return ~down, ~down & (rng.random(shape) >= self.lost_acknowledgements)

    def __str__(self) -> str:
        parts = [
            (self.loss, f"down for {100 * self.loss:.3g}% of the steps, {self.burst:.3g} in a row on average"),
            (self.delay, f"{self.delay} step{'s' * (self.delay > 1)} late"),
            (self.loss or self.acknowledged, f"with{'' if self.acknowledged else 'out'} acknowledgements"),
            (self.lost_acknowledgements, f"of which {100 * self.lost_acknowledgements:.3g}% are lost"),
        ]
        return ", ".join(text for applies, text in parts if applies) or "perfect"
