"""A controller from a dictionary as given: the lifted model, its gain, and the certificate."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Json, Named, Values
from koetc_learn._support.arrays import like, to_array
from koetc_learn._support.devices import CPU, Device, own_modes, to_tensor
from koetc_learn.data.regression import regress, rms
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.evidence import with_evidence
from koetc_learn.designing.problem import Options, Problem, from_arguments
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift, snapshot
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import ArgumentError, InfeasibleError, warn, without_warnings
from koetc_learn.identify.expansion import expanded, resized
from koetc_learn.identify.rates import TOLERATED_DEMAND
from koetc_learn.identify.surrogate import SURROGATE_STEPS
from koetc_learn.lmi.certificate import LYAPUNOV_SHARE, certify
from koetc_learn.lmi.gains import lqr, max_gamma_gain
from koetc_learn.lmi.riccati import check_decay_rate, slowest_uncontrollable_mode
from koetc_learn.loop.closed_loop import ClosedLoop
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.holds import Hold, ZeroOrderHold
from koetc_learn.loop.link import Link
from koetc_learn.loop.outages import certify_outages
from koetc_learn.loop.policy import check_rules
from koetc_learn.loop.triggers import StaticTrigger, Trigger
from koetc_learn.models.edmd import RIDGE, LiftedLog, edmd
from koetc_learn.models.model import Model
from koetc_learn.models.prediction import check_columns
from koetc_learn.verify.held_out import check_held_out

# The later ridges serve when the first leaves a slow mode that the input seems to reach only through the residual, and
# that LQR then answers with an absurd gain.
RIDGES = (RIDGE, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)
SOLVER_TOLERANCE = 1e-3  # on γ*, which a conic solver or single precision gives to fewer digits than the certificate

REDUNDANT_SIZE = 0.1  # of a whitened column
GAMMA_SHARES = (0.5, 0.25)


def design(
    data: Trajectories,
    dictionary: Dictionary | Model,
    alpha: float | None = None,
    *,
    gain: Given = "lqr",
    gamma: float | None = None,
    scale: bool = False,
    time_constant: float | None = None,
    settling_time: float | None = None,
    Q: Given = None,
    R: Given = None,
    hold: str | Hold = "zoh",
    trigger: str | Trigger = "static",
    period: int | None = None,
    deadband: float | str | None = None,
    heartbeat: int | None = None,
    delays: int = 0,
    observer: int | str | None = None,
    track: Given = None,
    operating_point: Given = None,
    input_limits: Given = None,
    input_rates: Given = None,
    link: Link | None = None,
    backend: str = "auto",
    device: Device = "cpu",
    rank: int | None = None,
) -> Controller:
    """Design an event-triggered controller with a fixed dictionary.

    It fits `z+ = A z + B u` to the lifted log, chooses the gain of `u = K z`, and certifies a trigger threshold. The
    certificate is about the lifted model, and is no proof about the plant.

    Args:
        data: the log.
        dictionary: the observables. Or it is a `Model` from `fit`, which brings its delays, its observer and its
            operating point.
        alpha: the decay rate: the factor in (0, 1] by which the Lyapunov function V must shrink in each step. Give at
            most one of `alpha`, `time_constant` and `settling_time`. Without any, a rate is chosen from the log.
        gain: "lqr", "max_gamma" for a local search for the largest γ*, or a matrix (m, p) to certify.
        gamma: the threshold to run with, up to γ*. The default is just below that.
        scale: whether to scale the observables to size one. Otherwise they are used exactly as given.
        time_constant: the closed loop's time constant, for `alpha = exp(-2 dt / time_constant)`. It is in seconds if
            the log has a sample time dt, and otherwise in samples.
        settling_time: four such time constants.
        Q: the weight on the state in the cost `x'Qx + u'Ru`, in the log's units: a scalar, a diagonal or a matrix. The
            default weights each column by one over its mean square in the log.
        R: the weight on the input, likewise. By default, an input with wide `input_limits` weighs up to nine times
            less.
        hold: what the actuator does between transmissions: "zoh" keeps the input, and "predictive" runs the model. It
            may also be a `Hold`.
        trigger: the rule for transmitting: "static", "dynamic", "lyapunov", "periodic" or a `Trigger`.
        period: the period of the periodic trigger, in steps. The default is the longest that keeps the decay rate.
        deadband: an error in z that never causes a transmission. By default it follows the log's noise, and a clean log
            has none. "auto" gives a clean log a very small one, so that transmissions stop at rest.
        heartbeat: the largest inter-event time, in steps.
        delays: the number of past samples of the states and inputs that join the state (a delay embedding).
        observer: None if the logged columns are the whole state. Otherwise it is "auto" or the order of a Kalman
            filter, which is identified from the log with its dead time. A nonlinear dictionary then gives a
            Hammerstein–Wiener model, if held-out data support one.
        track: the logged states, by name or index, that follow a set-point without offset. There is at most one for
            each input.
        operating_point: `(state, input)`, a dict with the keys "state", "input" and "exogenous", or the state alone to
            have the input estimated. The default is zero.
        input_limits: `(low, high)` in the inputs' units, each a number or one for each input.
        input_rates: the largest change of each input in a second, or without a sample time in a step.
        link: the packet loss and the delay between sensor and actuator. Without acknowledgements, the controller gets a
            heartbeat.
        backend: how the LMIs are solved. "cvxpylayers" solves them as semidefinite programs, and "torch" through the
            Riccati equation and the H∞ norm. "auto" takes the first for up to 4 observables on the CPU, and otherwise
            the second.
        device: where the lift, the fit and the gain layer run: "cpu", "gpu" or a torch device.
        rank: the number of directions to which the states are reduced, as in `fit`.

    Returns:
        The certified controller. Reasons to distrust it are raised as `KoetcWarning`, and kept in its `warnings`.

    Raises:
        KoetcError: if an argument is invalid, the log lacks an input or excitation, or no gain meets the decay rate.

    Examples:
        >>> import koetc_learn as kl
        >>> data, lift = kl.collect("slow_manifold"), kl.Monomials([[1, 0], [0, 1], [2, 0]])
        >>> controller = kl.design(data, lift, alpha=0.9, gain=[[0.0206, -1.1109, -0.1530]])
        >>> round(controller.gamma_star, 4)
        0.7664
    """
    options = from_arguments(Options, locals())
    with own_modes():
        return solve(Problem.of(data, options, dictionary), dictionary, gain=gain, gamma=gamma, scale=scale)


def smallest_alpha(
    data: Trajectories, dictionary: Dictionary, *, delays: int = 0, operating_point: Given = None
) -> float:
    """Find the fastest decay rate that any gain can reach on the lifted model.

    Args:
        data: the log.
        dictionary: the observables.
        delays: as in `design`.
        operating_point: as in `design`.

    Returns:
        The infimum of the feasible α, which is the squared modulus of the slowest uncontrollable mode. It is 0 for a
        controllable model, and 1 or more for one that cannot be stabilised.

    Raises:
        KoetcError: if the dictionary does not fit the data, or the log lacks excitation.

    Examples:
        >>> import koetc_learn as kl
        >>> round(kl.smallest_alpha(kl.collect("slow_manifold"), kl.Monomials([[1, 0], [0, 1], [2, 0]])), 6)
        0.36
    """
    with own_modes():
        problem = Problem.of(data, Options(1.0, delays=delays, operating_point=operating_point))
        model = FixedModel(problem, dictionary, scale=True)
        return abs(slowest_uncontrollable_mode(*model.unit(*model.matrices()))) ** 2


class Solution(NamedTuple):
    A: Array
    B: Array
    K: Array
    ridge: float


class FixedModel(LiftedLog):
    """A fitted `Model` in place of the dictionary brings its lift, and for a measured state its A and B."""

    def __init__(self, problem: Problem, source: Dictionary | Model, scale: bool, plain_metric: bool = False) -> None:
        self.problem, samples, found = problem, problem.samples, problem.observed
        if problem.reduction is not None:
            # A model's own directions may not be these, so it is fitted anew. At size one each, the weakest directions
            # would weigh in the trigger as much as the strongest.
            source = (
                source.lift_module.dictionary.widened(problem.reduction.rank) if isinstance(source, Model) else source
            )
            source, scale = resized(source, problem.reduction), scale and plain_metric
        self.scaled = scale = scale or not problem.estimation.has_units
        scaling = problem.statistics.whitening(samples) if scale else None
        # With delays, a model's window also holds past disturbances, which that of the feedback does not.
        if isinstance(source, Model) and source.coords.uncontrolled and source.coords.delays:
            source = source.lift_module.dictionary.widened(source.coords.n)
        if isinstance(source, Model) and source.cores is None:
            lift = copy.deepcopy(source.lift_module)
        else:
            dictionary = Polynomial(source.coords.n, 1) if isinstance(source, Model) else source
            lift = Lift.as_given(dictionary, problem.logged.coords, samples.now, scaling)
        if found is not None and found.models.maps and scaling is not None:
            # The dictionary has gone into the maps. Untrained features of the estimate on top only spoil the gain.
            lift.mixing = to_tensor(np.eye(len(lift.mixing), problem.coords.size))
            if not plain_metric:
                lift.scaling, scale = to_tensor(found.turned_to_the_gain(scaling)), False
        with np.errstate(invalid="ignore"):  # a feature that gives NaN is refused by name
            z = lift(samples.now)
        unit = np.maximum(rms(z), 1e-300) if scale else np.ones(z.shape[1])
        if scale and problem.statistics.redundant:  # what such a delay adds is rounding, and must not be scaled up
            unit = np.where(~lift.nonlinear.numpy() & (unit < REDUNDANT_SIZE), 1, unit)
        self.lift, self.z = lift.mixed(lift.mixing / to_tensor(unit)), z / unit
        self.size, self._given = rms(self.z), None
        if isinstance(source, Model) and found is None:
            self._given = source.A * unit / unit[:, None], source.B / unit[:, None]
        prior = problem.estimation.prior(problem.hold.anchored or problem.trigger.anchored)
        super().__init__(self.lift, problem.pairs, problem.statistics, prior, problem.device)

    def residual(self, A: Array, B: Array) -> float:
        """The model's rms error, relative to the lifted state, with each observable at size one."""
        rows = self.everything.rows
        error, z = to_array(self.everything.error(*map(like(rows), (A, B)))), to_array(rows[:, : len(A)])
        return float(np.linalg.norm(error / self.size) / np.linalg.norm(z / self.size))

    def with_evidence(
        self, controller: Controller, ridge: float, steps: int, warnings: list[str], **info: Json
    ) -> Controller:
        """The model that is tested is fitted without the held-out data. `steps` are the surrogate's."""
        surrogate = self.problem.estimation.surrogate(steps=steps, anchored=False)
        held_out = self.training and check_held_out(
            controller, edmd(self.training, ridge=ridge), self.held_out, surrogate
        )
        return with_evidence(controller, self.problem, held_out or None, surrogate, warnings, **info)

    def matrices(self, ridge: float = RIDGE) -> tuple[Array, Array]:
        """A and B, for all the data."""
        return self._given if self._given and ridge == RIDGE else edmd(self.everything, ridge=ridge)

    def unit(self, A: Array, B: Array) -> tuple[Array, Array]:
        """The model in coordinates where observables and inputs have size one."""
        return A * self.size / self.size[:, None], B * self.problem.statistics.input_scale / self.size[:, None]

    def lqr(self) -> Solution:
        """The first fit whose gain asks for inputs like the logged ones, or for little more than any other does."""
        found, errors = [], []
        for ridge in RIDGES if self.lift.nonlinear.any() else RIDGES[:1]:
            A, B = self.matrices(ridge)
            try:
                solution = Solution(A, B, self._lqr_gain(A, B), ridge)
            except InfeasibleError as error:
                errors.append(error)
                continue
            demand = (rms(self.z @ solution.K.T) / self.problem.statistics.input_scale).max()
            if demand <= TOLERATED_DEMAND:
                return solution
            found.append((demand, solution))
        if not found:
            raise errors[0]
        least = min(demand for demand, _ in found)
        return next(solution for demand, solution in found if demand <= 2 * least)

    def _lqr_gain(self, A: Array, B: Array) -> Array:
        problem, input_size = self.problem, self.problem.statistics.input_scale
        check_decay_rate(*self.unit(A, B), problem.alpha)
        readout = regress(self.z / self.size, problem.samples.now[:, : problem.coords.n])[0]
        Q, R = readout @ problem.Q @ readout.T, problem.R * np.outer(input_size, input_size)
        # A trace of weight on every observable makes the gain unique, and stabilises modes that x does not show.
        Q += 1e-10 * max(np.trace(Q), 1e-3 * np.trace(R)) * np.eye(len(Q))
        gain = lqr(*self.unit(A, B), Q, R, problem.alpha, problem.backend, self.everything.rows.device)
        return gain * input_size[:, None] / self.size


def solve(
    problem: Problem,
    dictionary: Dictionary | Model,
    *,
    gain: Given = "lqr",
    gamma: float | None = None,
    scale: bool = False,
    surrogate_steps: int = 0,
    baseline: bool = False,
) -> Controller:
    """`design` on a prepared problem. Without `surrogate_steps`, the surrogate's hidden layer stays random.

    A `baseline` keeps the plain metric, from which training searches, and is not tried on its models.
    """
    at_most = math.inf if gamma is None else checks.number("gamma", gamma, positive=True)
    model = FixedModel(problem, dictionary, scale, baseline)
    A, B, K, ridge = _with_gain(model, gain)
    certificate = certify(A, B, K, problem.alpha, at_most, problem.usable_share)
    if gamma is not None and gamma > certificate.gamma_star:
        raise InfeasibleError(f"gamma={gamma:g} cannot be certified: gamma* is {certificate.gamma_star:.6g}. Lower it.")
    controller, residual = problem.controller(model.lift, certificate), model.residual(A, B)
    controller = replace(controller, trigger_rule=problem.trigger.adapted(controller.policy, problem.hold, residual))

    check_rules(controller.policy)
    if not baseline:
        controller = with_outages(controller, lower_gamma=gamma is None)
    warnings = []
    if ridge > RIDGES[0]:
        warnings.append(
            f"The dictionary's features have modes slower than alpha that the input barely reaches, so their part in "
            f"the model was shrunk (ridge {ridge:g}). A larger alpha, fewer features or train may do better."
        )
    if certificate.gamma_star < 0.01 and not model.scaled:
        warnings.append(
            f"gamma* is only {certificate.gamma_star:.2g}, so nearly every step will send. The observables may differ "
            "widely in size: try scale=True."
        )
    controller = model.with_evidence(
        controller, ridge, surrogate_steps, warnings, tried=not baseline, method="design", residual=residual
    )
    return controller if baseline else expanded(controller, problem.reduction)


def certified_loop(
    loop: ClosedLoop,
    lift: Lift,
    law: tuple[Values, ...],
    rules: tuple[Trigger, Hold],
    data: Trajectories | None,
    Q: Given,
    R: Given,
) -> Controller:
    """`ClosedLoop.controller`. The law is A, B, K, γ and the deadband."""
    (A, B, K, gamma, deadband), (trigger, hold), coords = law, rules, loop.coords.converted(to_array)
    with own_modes():
        share, gamma = LYAPUNOV_SHARE if trigger.uses_lyapunov else 1.0, checks.number("gamma", gamma, positive=True)
        certificate = certify(A, B, K, float(loop.policy.alpha), gamma, share)
        if gamma > (1 + SOLVER_TOLERANCE) * certificate.gamma_star:
            raise InfeasibleError(
                f"gamma={gamma:g} cannot be certified: gamma* is {certificate.gamma_star:.6g}. Lower it."
            )
        warnings = [
            f"The model is badly conditioned, and only gamma={certificate.gamma:.4g} could be certified. The "
            f"controller therefore sends more than the loop did with {gamma:.4g}. A smaller dictionary may do better."
        ] * (certificate.gamma < (1 - SOLVER_TOLERANCE) * gamma)
        lift, limits = snapshot(lift, lambda part: part.detach().to(CPU, torch.float64, copy=True)), loop.input_limits
        info: Named = {"method": "ClosedLoop", "trained_on": "unknown"}
        weights = (
            checks.weight_matrix("Q", Q, coords.n, definite=False),
            checks.weight_matrix("R", R, coords.m, definite=True),
        )
        # Without a log, the states are taken to be of size one, and free of noise.
        controller = Controller(
            coords, lift, certificate, hold, trigger, deadband, loop.policy.heartbeat, limits, *weights,
            coords.state + np.array([[-1.0], [1.0]]), np.zeros(coords.n), info=info | {"warnings": warnings},
        )  # fmt: skip
        if data is None:
            warn(warnings)
            return controller
        given = Options(
            controller.alpha, Q=Q, R=R, hold=hold, trigger=trigger, heartbeat=controller.heartbeat, input_limits=limits
        )
        point = {"state": coords.state, "input": coords.input}
        if not checks.instance("data", data, Trajectories, "Trajectories(states, inputs)").exogenous_names:
            check_columns(data, coords)
        problem = Problem.of(data, replace(given, operating_point=point, rank=data.n))
        model = FixedModel(problem, controller.model, scale=False)
        return model.with_evidence(
            problem.controller(lift, certificate, deadband), RIDGE, SURROGATE_STEPS, warnings, **info
        )


def _with_gain(model: FixedModel, gain: Given) -> Solution:
    if isinstance(gain, str):
        wants_gamma = checks.choice("gain", gain, ("lqr", "max_gamma")) == "max_gamma"
        found = model.lqr()
        return found._replace(K=max_gamma_gain(*found[:3], model.problem.alpha)) if wants_gamma else found
    (A, B), K = model.matrices(), np.atleast_2d(checks.array("gain", gain)).copy()
    if K.shape != B.T.shape:
        raise ArgumentError(f"gain must have shape {B.T.shape}, inputs by observables; got {K.shape}.")
    check_decay_rate(*model.unit(A, B), model.problem.alpha)
    return Solution(A, B, K, RIDGES[0])


def linear_baseline(problem: Problem, scale: bool, hold: Hold | None = None) -> Controller:
    """Linear dictionary, discounted LQR, γ* and the static trigger. The model is fitted as its `hold` needs.

    The torch backend gives the same numbers, and spares a large lift's run the import of cvxpy.
    """
    with without_warnings():
        plain = replace(problem, hold=hold or ZeroOrderHold(), trigger=StaticTrigger(), backend="torch")
        return solve(plain, Polynomial(problem.logged.coords.n, 1), scale=scale, baseline=True)


def with_outages(controller: Controller, lower_gamma: bool = False) -> Controller:
    """With its certificate for them. A threshold below γ* leaves spare attempts, if the usual outage needs them."""

    def losses(one: Controller) -> int:
        """A proof that covers no push counts for none."""
        return one.outage.losses if one.outage and one.outage.covers_pushes(one.loop) else 0

    def proved(one: Controller) -> Controller:
        return replace(one, outage=certify_outages(one.loop, one.lyapunov))

    link, best = controller.link, proved(controller)
    if lower_gamma and link.loss and link.acknowledged and controller.trigger_rule.uses_gamma:
        for share in GAMMA_SHARES:
            if losses(best) < link.burst:
                lower = certify(best.A, best.B, best.gain, best.alpha, share * controller.gamma)
                best = max(best, proved(replace(controller, certificate=lower)), key=losses)
    return best
