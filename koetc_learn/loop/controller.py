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
    """A certified event-triggered controller: the law `u = gain @ lift(x_held)` about an operating point, with its
    trigger and hold.

    Get one from `design`, `train`, `ClosedLoop.controller` or `load`. The constructor is not public. The certificate is
    about the lifted model `z+ = A z + B u` without input limits, and is no proof about the plant.

    Attributes:
        deadband: the error in z that never causes a transmission. With a Hammerstein–Wiener model it varies with the
            outputs, and this is its largest value.
        heartbeat: the largest inter-event time in steps, or None.
        hold_rule: the `Hold` that runs.
        trigger_rule: the `Trigger` that runs.
        input_limits: the rows (low, high) of shape (2, m), in the inputs' units, or None.
        input_rates: the largest change (m,) of each input in a second, or None.
        Q: the weight (n, n) on the state in the cost.
        R: the weight (m, m) on the input in the cost.
        link: the `Link` that the controller was made for.
        outage: the certificate for packet loss, or None. With at most `outage.losses` losses in a row, a second
            Lyapunov function of the lifted model shrinks by `outage.rate` a step.
        info: a record of how it was made, with the keys "notes" and "held_out", and where they apply "observer" and
            "training".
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
        """The state matrix of the lifted model, of shape (p, p)."""
        return self.certificate.A.copy()

    @property
    def B(self) -> Array:
        """The input matrix of the lifted model, of shape (p, m)."""
        return self.certificate.B.copy()

    @property
    def gain(self) -> Array:
        """The gain K, of shape (m, p). Its sign is that of `u = K z`, opposite to python-control's."""
        return self.certificate.K.copy()

    @property
    def lyapunov(self) -> Array:
        """The matrix S (p, p), for which `V = z' S z` obeys `V(z+) - alpha V(z) <= |e|^2 - gamma^2 |z|^2`."""
        return self.certificate.S.copy()

    @property
    def alpha(self) -> float:
        """The decay rate: the factor by which V shrinks in each step on the lifted model."""
        return self.certificate.alpha

    @property
    def gamma_star(self) -> float:
        """The supremum γ* of the thresholds that can be certified."""
        return self.certificate.gamma_star

    @property
    def gamma(self) -> float:
        """The threshold γ that the trigger uses. It is at most γ*."""
        return self.certificate.gamma

    @property
    def operating_point(self) -> tuple[Array, Array]:
        """The state (n,) and the input (m,) from which deviations are taken, in the log's units."""
        return self.coords.state.copy(), self.coords.input.copy()

    @property
    def hold(self) -> str:
        """The name of the hold. `hold_rule` is the object."""
        return self.hold_rule.label

    @property
    def trigger(self) -> str:
        """The name of the trigger. `trigger_rule` is the object."""
        return self.trigger_rule.label

    @property
    def track(self) -> list[str]:
        """The names of the outputs that follow a set-point, in the order in which set-points are given."""
        return [self.coords.state_names[index] for index in (self.observer.tracked if self.observer else ())]

    @property
    def warnings(self) -> list[str]:
        """The warnings that were raised when the controller was made."""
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
        """The names of the measured disturbances that every step needs, in the order in which they are given."""
        return list(self.feedforward.names if self.feedforward else ())

    @cached_property
    def stands_outages(self) -> bool:
        """Whether `outage` holds for this very loop, in exact arithmetic."""
        return self.outage is not None and self.outage.holds_for(self.loop)

    @cached_property
    def model(self) -> Model:
        """The `Model` that the controller was made for."""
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
        """Lift states to the observables, as `Model.lift` does.

        Args:
            x: states of shape (..., n), in the log's units.

        Returns:
            The observables, of shape (..., p).
        """
        return self.model.lift(x)

    def runtime(self, *, skip_spikes: bool = False) -> "Runtime":
        """Start the whole loop in one program.

        Args:
            skip_spikes: whether to reject outliers. A single reading that is far from the expected one then counts as
                missing. Use it on a real plant.

        Returns:
            A fresh loop, whose `step` is to be called once in every sample period.

        Examples:
            >>> import koetc_learn as kl
            >>> loop = kl.design(kl.collect("linear"), kl.Polynomial(2, degree=1), alpha=0.9).runtime()
            >>> [loop.step([1.0, 0.0])[1] for _ in range(3)]  # a state that does not change is transmitted once
            [True, False, False]
        """
        from koetc_learn.deploy.runtime import Runtime

        return Runtime(self.loop, skip_spikes)

    def sensor_side(
        self, compact: bool = False, sequence: bool = False, checksum: bool = False, *, skip_spikes: bool = False
    ) -> "SensorSide":
        """Start the half of the loop that runs at the sensor. Give `controller_side` the same first three options.

        Args:
            compact: whether messages hold the input, or the state before its lift, in place of the lifted state.
            sequence: whether each message begins with a sequence number, by which the other side ignores late and
                repeated ones.
            checksum: whether each message ends with a CRC, so that a damaged one counts as lost. Together with
                `sequence`, it lets the other side follow a restarted sensor at once. It is no protection against
                forgery.
            skip_spikes: whether to reject outliers, as in `runtime`.

        Returns:
            The sensor side, whose `step` turns measurements into messages.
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
        """Start the half of the loop that runs at the actuator.

        Args:
            compact: as given to `sensor_side`.
            sequence: as given to `sensor_side`.
            checksum: as given to `sensor_side`.
            timeout: the watchdog: the number of steps without a message after which `fallback` is applied. It needs a
                controller with a heartbeat.
            fallback: the safe input (m,), in the inputs' units. The default is the operating input.

        Returns:
            The controller side, whose `step` turns messages into inputs.

        Raises:
            KoetcError: if a healthy loop could reach the timeout, or the fallback lies outside the input limits.
        """
        from koetc_learn.deploy.runtime import ControllerSide, Watchdog

        return ControllerSide(self.loop, compact, sequence, checksum, Watchdog.of(self.loop, timeout, fallback))

    def state_space(self) -> Foreign:
        """Convert the lifted model for python-control. It needs the `control` extra.

        Returns:
            A discrete `StateSpace` whose state and output are z. In python-control's sign convention, the gain is
            `-gain`.
        """
        control = checks.optional_module("control", "control")
        return control.ss(self.A, self.B, np.eye(len(self.A)), 0 * self.B, self.coords.sample_time or True)

    def save(self, path: PathLike) -> None:
        """Write the controller atomically to one file, which `load` opens. The file holds no logged samples.

        Args:
            path: the file, by convention with the suffix .safetensors.

        Raises:
            KoetcError: if the file cannot be written.
        """
        from koetc_learn.io.saved import save_controller

        save_controller(path, self)

    def export_onnx(self, path: PathLike, *, on_a_plant: bool = False, skip_spikes: bool = False) -> None:
        """Write one step of the loop as an ONNX graph. It needs the `onnx` extra.

        The graph maps `(x, memory[, setpoint][, exogenous])` to `(u, sent, next_memory)`.

        Args:
            path: the file to write.
            on_a_plant: whether the graph also takes `present`, which says that x is a reading, and `applied`, the input
                that acted.
            skip_spikes: whether to reject outliers, as in `runtime`.

        Raises:
            KoetcError: if a part of your own cannot be traced, the file cannot be written, or the extra is missing.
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
        """Write the loop and its two halves as C99, with an example and a self-test. See docs/guides/c-export.md.

        Args:
            folder: where the files go. An earlier export there is replaced.
            precision: "float32" or "float64".
            name: the name of the files, and the prefix of all that they declare.
            sequence: whether messages carry a sequence number, as in `sensor_side`.
            checksum: whether messages carry a CRC.
            timeout: the watchdog's number of steps, as in `controller_side`.
            fallback: the watchdog's safe input.
            skip_spikes: whether to reject outliers, as in `runtime`.

        Returns:
            The share by which the code lowers the trigger's threshold to cover its own rounding.

        Raises:
            KoetcError: if a part of your own uses an operation that has no C form, or an edited file would be
                overwritten.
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
