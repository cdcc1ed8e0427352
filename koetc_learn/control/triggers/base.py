"""The base class of every trigger, and what it sees."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from koetc_learn.control.feedback import Feedback
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.operators import quadratic
from koetc_learn.control.rule import Rule
from koetc_learn.errors import ArgumentError


@dataclass(slots=True)
class Instant:
    """One sampling instant, before the decision.

    Inputs are deviations from the operating input, after the limits. With maps they are the lifted inputs v.
    """

    feedback: Feedback  # A, B, K, alpha, gamma, deadband, heartbeat
    signal: Any
    held: Any
    state: Any  # (..., state_size): the trigger's own, zero at first
    silence: Any  # (...): steps since the last message
    share: Any = None  # (...): of the deadband; see `Observer.lifted`

    @property
    def deadband(self) -> Any:
        """The one that applies at these outputs. It is `feedback.deadband`, or with maps at most that."""
        return self.feedback.deadband if self.share is None else self.feedback.deadband * self.share

    @property
    def z(self) -> Any:
        """The lifted state (..., p)."""
        return self.feedback.parts(self.signal)[0]

    @property
    def error(self) -> Any:
        """`e = z_held - z`. It includes the change of the holding input, and with maps the drift of its effect."""
        return self.feedback.error(self.held, self.signal)

    @property
    def input(self) -> Any:
        """What would be applied after a message (..., m)."""
        return self.feedback.input(self.signal)

    @property
    def held_input(self) -> Any:
        """What would be applied without one."""
        return self.feedback.lifted(self.feedback.level(self.held), self.signal)

    def predict(self, u: Any) -> Any:
        """The lifted model's next z under input u."""
        return self.feedback.predict(self.signal, u)

    def lyapunov(self, z: Any) -> Any:
        """`V = z' S z`."""
        if self.feedback.S is None:
            raise ArgumentError("A trigger that calls now.lyapunov must set the class attribute uses_lyapunov = True.")
        return quadratic(z, self.feedback.S)


class Ellipsoid(NamedTuple):
    """The inputs `centre + radius * axes @ direction`, for directions in the unit ball."""

    centre: Tensor  # (..., m)
    axes: Tensor  # (m, m)
    radius: Tensor  # (...)


class Trigger(Rule):
    """Decides when to send. A subclass implements `compare`; the rest is optional.

    The first step always sends, and so does a heartbeat.

    >>> class SendOnDelta(Trigger):
    ...     def __init__(self, delta):
    ...         self.delta = delta
    ...     def compare(self, now):
    ...         return ((now.input - now.held_input) ** 2).sum(-1), self.delta**2
    >>> SendOnDelta(0.5)
    SendOnDelta(delta=0.5)

    Attributes:
        state_size: how many numbers it remembers from step to step.
        uses_lyapunov: whether it calls `now.lyapunov`. Training then keeps S up to date, and trains through it.
        uses_gamma: whether it holds the error below `gamma |z|`. The held-out claim tests that bound.
    """

    known: ClassVar[dict[str, Any]] = {}
    state_size: int = 0
    uses_lyapunov: ClassVar[bool] = False
    uses_gamma: ClassVar[bool] = False
    sees_the_error: ClassVar[bool] = True  # or goes by the clock alone
    bounds_the_input: ClassVar[bool] = False  # whether the state alone tells which inputs it holds; see `held_inputs`

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # These are facts about one rule, and must not be inherited by another.
        own = set(vars(cls))
        for fact, methods in (
            ("guarantee", {"compare", "update"}),
            *((fact, {"compare"}) for fact in ("bounds_the_input", "silent_form", "longest_silence")),
        ):
            if methods & own and fact not in own:
                setattr(cls, fact, getattr(Trigger, fact))

    def compare(self, now: Instant) -> tuple[Any, Any]:
        """`(error, threshold)`, both at least zero and best squared. It sends when the error is the larger."""
        raise ArgumentError(f"{type(self).__name__} must implement compare(now); see docs/extending.md.")

    def update(self, now: Instant, sent: Any, error: Any, threshold: Any) -> Any:
        """The next state. `sent` is 1 or 0, so write `sent * a + (1 - sent) * b` for a choice."""
        return now.state

    def guarantee(self, feedback: Feedback, hold: Hold) -> str | None:
        """What is proved of the lifted model under this rule, in words. None, the default, if nothing is."""
        return None

    def silent_form(self, feedback: Feedback) -> Any:
        """A matrix (2 p, 2 p) whose quadratic form in `[z, e]` is at most the squared deadband in a silent step.

        The certificate for outages starts from it. None, the default, if there is none.
        """
        return None

    @property
    def longest_silence(self) -> int | None:
        """The most steps from one message to the next, if the rule has such a bound."""
        return None

    def storage(self, state: Any) -> Any:
        """What joins V in the guarantee."""
        return 0

    def held_inputs(self, feedback: Feedback, z: Tensor) -> Ellipsoid:
        """Before their limits, at lifted states (..., p). Only a trigger that `bounds_the_input` is asked."""
        raise NotImplementedError

    def acting(self, feedback: Feedback, z: Tensor, held: Tensor) -> Tensor:
        """What is applied if those inputs (k, ..., m) are held after their limits. They may now cause a message."""
        return held

    def adapted(self, feedback: Feedback, hold: Hold, residual: float) -> "Trigger":
        """The trigger for a design whose model has this relative error. `train` asks once, with the linear design."""
        return self

    def for_a_region(self) -> "Trigger":
        """The trigger for a design that is trained for a region, in which the plant must bear every held input."""
        return self


def decay_in_words(what: str, feedback: Feedback) -> str:
    """For `what+ <= alpha what + deadband^2`."""
    alpha, deadband = feedback.alpha, feedback.deadband
    text = f"{what} shrinks by α = {alpha:.6g} a step with γ = {feedback.gamma:.4g}"
    if deadband and alpha < 1:
        return f"{text}, down to {what} ≤ {deadband**2 / (1 - alpha):.3g}"
    return text + f", plus up to {deadband**2:.3g} from the deadband, so that it has no bound" * bool(deadband)
