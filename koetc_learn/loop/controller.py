"""The result of `design` and `train`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Foreign, Given, Named, PathLike
from koetc_learn._support.arrays import to_array
from koetc_learn._support.devices import to_tensor
from koetc_learn._support.display import html_table
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import SolverError
from koetc_learn.lmi.certificate import Certificate
from koetc_learn.loop.closed_loop import ClosedLoop, Surroundings
from koetc_learn.loop.estimator import DelayWindow, Estimator, Observer
from koetc_learn.loop.holds import Hold
from koetc_learn.loop.link import Link
from koetc_learn.loop.outages import Outage
from koetc_learn.loop.policy import Policy
from koetc_learn.loop.rig import RigLoop
from koetc_learn.loop.triggers import Trigger
from koetc_learn.models.dynamics import Dynamics, InUserUnits, MeasuredDynamics
from koetc_learn.models.feedforward import Disturbed, Feedforward
from koetc_learn.models.model import Model
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import NeuralEnsemble, Validity

if TYPE_CHECKING:
    from koetc_learn.deploy.runtime import ControllerSide, Runtime, SensorSide

RUNAWAY = 1e3  # times the size of the logged states, where a prediction has long lost its meaning


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """The law `u = gain @ lift(x_held)` about the operating point, with its trigger and certificate.

    Get one from `design`, `train`, `ClosedLoop.controller` or `load`; the constructor is not public.
    The certificate is about the lifted model `z+ = A z + B u`, without input limits. It proves nothing
    about the plant.
    """

    coords: Coordinates
    lift_module: Lift
    certificate: Certificate
    hold_rule: Hold
    trigger_rule: Trigger
    deadband: float
    heartbeat: int | None
    input_limits: Array | None  # the rows (low, high), in the user's units
    Q: Array
    R: Array
    state_range: Array  # the rows (low, high) between which most logged states lie
    noise: Array
    surrogate: NeuralEnsemble | StateSpaceEnsemble | None = None
    info: Named = field(default_factory=dict)
    observer: Observer | None = None
    logged_range: Array | None = None  # the rows (least, most) of the logged states, with an observer
    validity: Validity | None = None  # of the surrogate, for a measured state
    cores: StateSpaceEnsemble | None = None  # the observer's own model
    link: Link = Link()  # noqa: RUF009
    outage: Outage | None = None  # what is proved of that link's losses
    input_rates: Array | None = None  # the largest change of each input in a second
    feedforward: Feedforward | None = None  # with one, all else is about the plant less its reference trajectories

    def __post_init__(self) -> None:
        if not self.certificate.margin > 0:
            raise SolverError("The Lyapunov inequality fails its eigenvalue check, so there is no controller.")
        self.lift_module.requires_grad_(False).eval()

    @property
    def A(self) -> Array:
        return self.certificate.A.copy()

    @property
    def B(self) -> Array:
        return self.certificate.B.copy()

    @property
    def gain(self) -> Array:
        """K (m, p), with the sign `u = K z`."""
        return self.certificate.K.copy()

    @property
    def lyapunov(self) -> Array:
        """S (p, p), for which `V = z' S z` obeys `V(z+) - alpha V(z) <= |e|^2 - gamma^2 |z|^2`."""
        return self.certificate.S.copy()

    @property
    def alpha(self) -> float:
        return self.certificate.alpha

    @property
    def gamma_star(self) -> float:
        """The supremum of the thresholds that can be certified."""
        return self.certificate.gamma_star

    @property
    def gamma(self) -> float:
        """The threshold that runs."""
        return self.certificate.gamma

    @property
    def operating_point(self) -> tuple[Array, Array]:
        return self.coords.state.copy(), self.coords.input.copy()

    @property
    def hold(self) -> str:
        """Its name; `hold_rule` is the object."""
        return self.hold_rule.label

    @property
    def trigger(self) -> str:
        """Its name; `trigger_rule` is the object."""
        return self.trigger_rule.label

    @property
    def track(self) -> list[str]:
        """The outputs that follow a set-point, in its order."""
        return [self.coords.state_names[index] for index in (self.observer.tracked if self.observer else ())]

    @property
    def warnings(self) -> list[str]:
        """Those that were raised when the controller was made."""
        return list(self.info.get("warnings", []))

    @cached_property
    def law(self) -> ClosedLoop:
        """For arrays."""
        estimator: Estimator = self.observer or DelayWindow(self.coords, self.link.delay)
        if self.observer is not None and self.observer.expected is None:
            readout, scaling = self.lift_module.readout(self.observer.order).T, self.lift_module.scaling.numpy()
            slope = self.lift_module(1e-7 * np.linalg.inv(scaling)).T / 1e-7
            estimator = self.observer.with_expected(readout @ self.A @ slope @ scaling.T, readout @ self.B)
        S = to_tensor(self.lyapunov) if self.trigger_rule.uses_lyapunov else None
        law = ClosedLoop(
            self.lift_module, self.A, self.B, self.gain, self.gamma, self.alpha, trigger=self.trigger_rule,
            hold=self.hold_rule, deadband=self.deadband, heartbeat=self.heartbeat, input_limits=self.input_limits,
            surroundings=Surroundings(self.coords, estimator, self.link, self.input_rates, S),
        ).converted(to_array)  # fmt: skip
        law = law.with_policy(trigger=self.trigger_rule, hold=self.hold_rule, noise=self.noise)
        law = law.replaced(feedforward=self.feedforward)
        if self.input_limits is None or self.hold_rule.constant_input:
            return law
        usual = np.fmax.reduce(
            np.linalg.norm(self.lift(self.state_range), axis=1), initial=1e-3
        )  # of z, at the log's ends
        return law.with_policy(reach=RUNAWAY * float(usual))

    @cached_property
    def loop(self) -> RigLoop:
        return RigLoop(self.law, self.state_range, self.logged_range)

    @property
    def policy(self) -> Policy:
        return self.law.policy

    @property
    def dynamics(self) -> Dynamics:
        """What stands in for the plant: the networks' mean, the first state-space model, or else the lifted model."""
        coords, noise = self.model.driven_coords, self.noise if isinstance(self.surrogate, StateSpaceEnsemble) else 1.0
        if self.surrogate is None:
            return InUserUnits(self.model.dynamics, coords)
        own = (
            self.surrogate.nominal()
            if isinstance(self.surrogate, StateSpaceEnsemble)
            else MeasuredDynamics(self.surrogate, self.coords)
        )
        return InUserUnits(own if self.feedforward is None else Disturbed(own, self.feedforward), coords, noise)

    @property
    def exogenous(self) -> list[str]:
        """The measured disturbances that every step needs, in their order."""
        return list(self.feedforward.names if self.feedforward else ())

    @cached_property
    def stands_outages(self) -> bool:
        """Whether `outage` holds for this very loop, in exact arithmetic."""
        return self.outage is not None and self.outage.holds_for(self.loop)

    @cached_property
    def model(self) -> Model:
        """The model that the controller was made for."""
        # Files of earlier releases hold only the plausible models, of which the first predicts about as well.
        cores = self.cores or (self.surrogate if isinstance(self.surrogate, StateSpaceEnsemble) else None)
        info = {"maps_error": self.info.get("observer", {}).get("maps_error"), "rank": self.info.get("rank")}
        return Model(
            self.coords,
            self.lift_module,
            (self.A, self.B),
            self.state_range,
            self.observer,
            cores,
            info,
            None,
            self.feedforward,
        )

    def lift(self, x: Given) -> Array:
        """States (..., n) in the user's units -> observables (..., p); see `Model.lift`."""
        return self.model.lift(x)

    def runtime(self, *, skip_spikes: bool = False) -> "Runtime":
        """A fresh loop: `u, sent = loop.step(x)`, or `loop.step(x, setpoint=...)` with `track`.

        With measured disturbances, every step needs `exogenous=...`.
        With `skip_spikes`, a single reading far from the expected one counts as missing. Use it on a rig.
        """
        from koetc_learn.deploy.runtime import Runtime

        return Runtime(self.loop, skip_spikes)

    def sensor_side(
        self, compact: bool = False, sequence: bool = False, checksum: bool = False, *, skip_spikes: bool = False
    ) -> "SensorSide":
        """Give both ends the same first three options. `skip_spikes` is that of `runtime`.

        Args:
            compact: messages hold the input, or the state before its lift, in place of the lifted state.
            sequence: each begins with its number, by which the other side ignores late and repeated ones.
            checksum: each ends with a CRC, so that a damaged one counts as lost. With `sequence`, a sensor that
                restarts is then obeyed at once. It is no protection against forgery.
        """
        from koetc_learn.deploy.runtime import SensorSide

        return SensorSide(self.loop, compact, sequence, checksum, skip_spikes)

    def controller_side(
        self,
        compact: bool = False,
        sequence: bool = False,
        checksum: bool = False,
        *,
        timeout: int | None = None,
        fallback: Given = None,
    ) -> "ControllerSide":
        """After `timeout` steps without a message it applies `fallback`, by default the operating input."""
        from koetc_learn.deploy.runtime import ControllerSide, Watchdog

        return ControllerSide(self.loop, compact, sequence, checksum, Watchdog.of(self.loop, timeout, fallback))

    def state_space(self) -> Foreign:
        """The lifted model as a python-control `StateSpace` whose output is z. Needs the `control` extra."""
        control = checks.optional_module("control", "control")
        return control.ss(self.A, self.B, np.eye(len(self.A)), 0 * self.B, self.coords.sample_time or True)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically."""
        from koetc_learn.io.saved import save_controller

        save_controller(path, self)

    def export_onnx(self, path: PathLike, *, on_a_plant: bool = False, skip_spikes: bool = False) -> None:
        """Write one step of the loop as `(x, memory[, setpoint][, exogenous]) -> (u, sent, next_memory)`. Needs `onnx`.

        With `on_a_plant`, it also takes `present`, whether x is a reading, and `applied`, the input that acted.
        """
        from koetc_learn.deploy.graph import export_onnx

        export_onnx(self.loop, path, bool(on_a_plant), bool(skip_spikes))

    def export_c(
        self,
        folder: PathLike,
        precision: str = "float32",
        name: str = "koetc",
        *,
        sequence: bool = False,
        checksum: bool = False,
        timeout: int | None = None,
        fallback: Given = None,
        skip_spikes: bool = False,
    ) -> float:
        """Write the loop and its two ends as C99, with an example and a self-test; see docs/microcontrollers.md.

        Args:
            precision: "float32" or "float64".
            name: of the files, and the prefix of all that they declare.
            sequence, checksum, timeout, fallback, skip_spikes: as in `sensor_side` and `controller_side`.

        Returns:
            The share by which the code lowers the trigger's threshold to cover its rounding.
        """
        from koetc_learn.deploy.c.export import export_c

        return export_c(self, folder, precision, name, sequence, checksum, timeout, fallback, bool(skip_spikes))

    def settings(self) -> list[tuple[str, str]]:
        """In words, for reports and notebooks."""
        coords = self.coords
        source = {"plant": "through the plant", "unknown": "by your own code"}.get(
            self.info.get("trained_on", ""), "from data alone"
        )
        hold, trigger = (repr(rule) if rule.config() else rule.label for rule in (self.hold_rule, self.trigger_rule))
        return [
            *self.model.settings(),
            ("made by", f"{self.info.get('method')}, {source}"),
            ("α, γ, deadband", f"{self.alpha:.6g}, {self.gamma:.4g}, {self.deadband:.3g}"),
            ("hold, trigger, delays", f"{hold}, {trigger}, {coords.delays}"),
            *[("link", str(self.link))] * (not self.link.perfect),
            *([] if self.input_rates is None else [("input rates", ", ".join(f"{r:.4g}" for r in self.input_rates))]),
            *[("heartbeat", f"every {self.heartbeat} steps")] * bool(self.heartbeat),
            *[("tracked outputs", ", ".join(self.track))] * bool(self.track),
        ]

    def _repr_html_(self) -> str:
        return html_table("Controller", self.settings(), self.info)

    def __repr__(self) -> str:
        return (
            f"Controller({type(self.lift_module.dictionary).__name__}, p={len(self.A)}, alpha={self.alpha:g}, "
            f"gamma={self.gamma:.4g}, hold={self.hold!r}, trigger={self.trigger!r}, deadband={self.deadband:.3g}"
            + ("" if self.observer is None else f", observer={self.observer.order}, track={self.track}")
            + ")"
        )
