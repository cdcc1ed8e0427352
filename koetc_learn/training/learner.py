"""The differentiable path from the dictionary's weights to a lifted model, a gain and a threshold."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support.aliases import Array
from koetc_learn._support.devices import CPU, to_float64
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.regression import rms
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary, Map
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import DataError
from koetc_learn.identify.features import fit_features
from koetc_learn.lmi.certificate import LYAPUNOV_SHARE, certify, lyapunov_matrices, shaped_lyapunov
from koetc_learn.lmi.layers import GainLayer, ThresholdLayer
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.estimator import Estimator
from koetc_learn.loop.feedback import holding_error, rate_shaping
from koetc_learn.loop.policy import Policy
from koetc_learn.loop.rollout import Loops
from koetc_learn.models.edmd import Batch, check_sample_count, least_squares, lifted_rows, prior_rows, resolved

METRIC_BOUND = 3.5  # cond(W) stays below exp(sqrt(2) * 3.5) = 141
DORMANT = 0.02  # the size of the features at the start, relative to the state
# The size of a feature that the prediction does not need. It lets the gain be high near the operating point and soft
# far from it, if it is large enough to matter. But where the hold runs the model, its error would cause messages.
SPARE_FEATURE = {False: 0.2, True: 0.02}
SAMPLES_PER_COLUMN = 20  # of a batch: with fewer, training would fit the batch's own noise
RANK_FLOOR = 1e-7  # keeps the fit defined while two features pass through each other
GAIN_WEIGHT = 1e-7  # Q of the gain layer: so small that it only corrects a free gain that misses the rate
SMALLEST_GAIN = 0.1  # the least unit in which the gain is stored, so that a gain near zero can still move
FEATURE_MODES = 0.97  # of the rate: the slowest that the features' own modes may be, with room for γ
PENALTY_SAMPLES = 256  # enough for the gradient of a dictionary's own loss
SHARED_FLOOR = 0.1  # directions in which the features barely differ are not blown up beyond this
SMALL_CORRECTION = 0.01  # of the gain: less comes from the gain layer's own tiny Q
FIRST_SHAPE = 0.3  # at zero the shape of V would have no gradient
SHAPED_SHARE = 0.98  # of the largest γ that a shape allows, at which S has no derivative


@dataclass(frozen=True)
class Design:
    """One state of the learner, as tensors that carry gradients."""

    loops: Loops
    gamma_star: Tensor
    lyapunov: Tensor  # S
    residual: Tensor  # the lifted model's mean squared error, relative to the lifted state
    penalty: Tensor  # the dictionary's own loss


@dataclass(frozen=True)
class Regularisation:
    """How A and B are fitted in each step."""

    anchors: LinearisationPrior  # the linear part that they are tied to; see docs/method.md
    feature_ridge: float


@dataclass(frozen=True)
class Trainable:
    """What training may change besides the lift and the gain, and how far."""

    gamma_cap: float
    deadband: bool
    lyapunov: bool  # whether S is trained, for a region


class Learner(nn.Module):
    """Holds `z = [W s; M features(s)]` and the free gain K0, where s is the window at unit size.

    K0 starts at the linear design and ignores the features, so the first design is feasible.
    """

    feature_basis: Tensor
    input_scale: Tensor
    first_gain: Tensor
    limits: Tensor | None

    def __init__(
        self,
        problem: Problem,
        dictionary: Dictionary,
        linear: Controller,
        trainable: Trainable,
        fit: Regularisation,
        batch_samples: int,
    ) -> None:
        super().__init__()
        self.problem, self.trainable, self.fit = problem, trainable, fit
        statistics, size, training = problem.statistics, problem.coords.size, problem.pairs.split()[0]
        scaling = (linear.lift_module.scaling @ linear.lift_module.mixing).numpy()
        self.lift = Lift.as_given(dictionary, problem.logged.coords, training.sample(batch_samples).now, scaling)
        # The batch has a bounded size however long the log, and no held-out sample.
        samples = training.sample(max(batch_samples, SAMPLES_PER_COLUMN * (len(self.lift.mixing) + problem.coords.m)))
        with torch.no_grad():
            states = torch.from_numpy(samples.now @ scaling)
            features = self.lift.dictionary.evaluator()(states[:, : self.lift.dictionary.n]).numpy()
        count = features.shape[1]
        check_sample_count(len(samples.now), size + count, problem.coords.m)
        _check_observables(np.hstack([states[:, : problem.coords.n].numpy(), features]))
        self.batch = self.logged_batch = Batch.weighted(samples, statistics)
        buffers = {
            "input_scale": statistics.input_scale,
            "first_gain": linear.gain / statistics.input_scale[:, None],
            "limits": linear.policy.limits,
        }
        for name, values in buffers.items():
            self.register_buffer(name, None if values is None else torch.tensor(values), persistent=False)
        self.register_buffer("feature_basis", torch.tensor(_decorrelation(features)))

        gain = torch.tensor(linear.gain / statistics.input_scale[:, None])
        self.gain_size = float(gain.square().mean().sqrt().clamp_min(SMALLEST_GAIN))
        self.metric = nn.Parameter(gain.new_zeros(size, size))
        self.mixing = nn.Parameter(DORMANT * torch.eye(count, dtype=torch.float64))
        self.state_gain = nn.Parameter(gain / self.gain_size)
        self.feature_gain = nn.Parameter(gain.new_zeros(len(gain), count))
        self.gain_layer = GainLayer(problem.alpha, problem.backend, Q=GAIN_WEIGHT)
        self.threshold_layer = ThresholdLayer(problem.alpha, problem.backend)
        # The log of the largest error that the deadband lets into an input of size one.
        self.deadband, tolerance = linear.deadband, (linear.deadband * self.first_gain.norm()).log()
        self.log_tolerance = nn.ParameterList([nn.Parameter(tolerance)] if trainable.deadband else [])
        shape = FIRST_SHAPE * torch.eye(size + count, dtype=torch.float64)
        self.shape = nn.ParameterList([nn.Parameter(shape)] if trainable.lyapunov else [])

    def forward(self) -> Design:
        mixing, free_gain = self._matrices()
        lift, p, problem = self.lift.evaluator(mixing), len(mixing), self.problem
        self.batch = self.batch.to(mixing)
        table = self._table(self.batch.rows(lift), p)
        A, B = self._model(table, lift, mixing, len(table))
        K = self._gain(A, B, free_gain)
        gamma_star = self.threshold_layer(A, B, K)
        error = table[:, -p:] - table[:, :-p] @ torch.cat([A, B], 1).T
        residual = error.square().sum() / table[:, :p].square().sum()

        cap, share = self._gamma_bounds()
        if len(self.shape):
            gamma, S = shaped_lyapunov(A, B, K, to_float64(self.shape[0]), problem.alpha, cap, share)
        else:
            gamma, inside = (share * gamma_star).clamp_max(cap), (LYAPUNOV_SHARE * gamma_star).clamp_max(cap)
            S = lyapunov_matrices(A[None], B[None], K[None], problem.alpha, inside[None])[0]
        A, B, K, S, gamma, gamma_star, residual = map(self._here, (A, B, K, S, gamma, gamma_star, residual))
        gain, estimator = K * self.input_scale[:, None], problem.sensing.observer.converted(self._tensor)
        rates = None if problem.step_rates is None else self._tensor(problem.step_rates)
        policy = Policy(
            A, B / self.input_scale, gain, problem.alpha, gamma, self._deadband(mixing), self.limits,
            holding_error(gain) if estimator.tracked or estimator.reading is not None else None,
            S if problem.trigger.uses_lyapunov or len(self.shape) else None,
            problem.heartbeat, problem.hold.converted(self._tensor), problem.trigger.converted(self._tensor),
            maps=estimator.maps, reading=self._reading(estimator, mixing),
            rates=rates, rate_shaping=rate_shaping(A, B / self.input_scale, gain, problem.alpha, rates),
        )  # fmt: skip
        return Design(Loops(lift, policy, estimator), gamma_star, S, residual, self._penalty())

    def fit_features(self, batch: Batch, iterations: int) -> float:
        """Start from features that predict the state in `batch`, and return their relative error."""
        lift = self._frozen_lift()
        found = fit_features(lift, batch.to(lift.mixing), self.fit.anchors, iterations)
        with torch.no_grad():
            self.lift.load_state_dict(lift.state_dict())
            self.feature_basis.copy_(found.basis)
            self.mixing.copy_(torch.diag(found.sizes.clamp_min(SPARE_FEATURE[self.problem.hold.runs_model])))
        return found.error

    @torch.no_grad()
    def absorb_correction(self, design: Design) -> bool:
        """Make the corrected gain the free one, if they differ. Beyond the rate's edge, its gradient is mirrored."""
        size, (mixing, free_gain) = len(self.metric), self._matrices()
        correction = (design.loops.policy.K / self.input_scale[:, None] - self._here(free_gain)) / self.gain_size
        if correction.abs().max() < SMALL_CORRECTION:
            return False
        self.state_gain.add_(correction[:, :size] @ mixing[:size, :size])
        self.feature_gain.add_(correction[:, size:])
        return True

    @torch.no_grad()
    def start_from(self, log_metric: Array, tolerance: float) -> None:
        """Set W to about `exp(log_metric)`, which is symmetric, without trace and within the bound."""
        room = 1 - np.square(log_metric).sum() / METRIC_BOUND**2
        self.metric.copy_(torch.from_numpy(log_metric / (2 * room**0.5)))
        for parameter in self.log_tolerance:
            parameter.fill_(math.log(tolerance))

    def position(self) -> Tensor:
        """All parameters as one vector."""
        return nn.utils.parameters_to_vector(self.parameters()).detach()

    @torch.no_grad()
    def move_to(self, position: Tensor) -> None:
        parameters = list(self.parameters())
        for parameter, values in zip(parameters, position.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(values.view_as(parameter))

    def _penalty(self) -> Tensor:
        """The dictionary's own loss, on a few hundred of the training windows."""
        windows = self.batch.windows[-2]
        states = windows[:: len(windows) // PENALTY_SAMPLES + 1] @ self.lift.scaling
        return self.lift.dictionary.penalty(states[:, : self.lift.dictionary.n])

    @torch.no_grad()
    def frozen_model(self, pairs: Pairs | None) -> tuple[Lift, Tensor, Tensor]:
        """The lift in float64 on the CPU, with A and B fitted to `pairs`, or else to the training batch."""
        lift = self._frozen_lift()
        if pairs is None:
            rows, count = self.batch.to(lift.mixing).rows(lift), len(self.batch.weights)
        else:
            rows, count = lifted_rows(lift, pairs, self.problem.statistics), len(pairs)
        A, B = self._model(self._table(rows, len(lift.mixing)), lift, lift.mixing, count)
        return lift, A, B / torch.from_numpy(self.problem.statistics.input_scale)

    @torch.no_grad()
    def controller(self, pairs: Pairs | None) -> Controller:
        """The certified controller of `frozen_model(pairs)`."""
        lift, A, B = self.frozen_model(pairs)
        scale = torch.from_numpy(self.problem.statistics.input_scale)
        K = self._gain(A, B * scale, self._matrices()[1].to(CPU))
        shape = self.shape[0].to(CPU).double().numpy() if len(self.shape) else None
        gain = (K * scale[:, None]).numpy()
        certificate = certify(A.numpy(), B.numpy(), gain, self.problem.alpha, *self._gamma_bounds(), shape)
        return self.problem.controller(lift, certificate, float(self._deadband(lift.mixing)))

    def _gamma_bounds(self) -> tuple[float, float]:
        """The cap on γ, and the share that it may take of the largest that can be certified."""
        return self.trainable.gamma_cap, min(self.problem.usable_share, SHAPED_SHARE if len(self.shape) else 1)

    @torch.no_grad()
    def _frozen_lift(self) -> Lift:
        lift = copy.deepcopy(self.lift).to(CPU).double().eval()
        lift.mixing = self._matrices()[0].to(CPU).double()
        return lift

    def _reading(self, estimator: Estimator, mixing: Tensor) -> Tensor | None:
        if estimator.reading is None:
            return None
        size = len(self.metric)
        to_z = to_float64(self.lift.scaling @ mixing[:size, :size])
        reading = torch.linalg.solve_ex(to_z, to_float64(self._tensor(estimator.reading))).result
        return nn.functional.pad(self._here(reading), (0, 0, 0, len(mixing) - size))

    def _deadband(self, mixing: Tensor) -> Tensor:
        if not len(self.log_tolerance):
            return mixing.new_full((), self.deadband)
        # Measured by the first gain, or a weaker gain or a shrunken metric would widen it unnoticed.
        size, gain = len(self.metric), to_float64(self.first_gain.to(mixing))
        on_z = torch.linalg.solve_ex(to_float64(mixing[:size, :size]), gain.T).result
        return self.log_tolerance[0].to(mixing).exp() / torch.linalg.matrix_norm(on_z).to(mixing)

    def _matrices(self) -> tuple[Tensor, Tensor]:
        """The lift's mixing, and K0 on z. K0 is stored on s, so that moving W leaves the control law alone."""
        symmetric = to_float64(self.metric + self.metric.T)
        eye = torch.eye(len(symmetric), dtype=symmetric.dtype, device=symmetric.device)
        symmetric = symmetric - symmetric.diagonal().mean() * eye
        W = torch.linalg.matrix_exp(symmetric * torch.rsqrt(1 + symmetric.square().sum() / METRIC_BOUND**2))
        W = W * torch.rsqrt(W.square().sum() / len(W))
        state_gain = torch.linalg.solve_ex(W, to_float64(self.state_gain).T).result.T
        free_gain = self.gain_size * torch.cat([state_gain, to_float64(self.feature_gain)], 1)
        return torch.block_diag(self._here(W), self.feature_basis @ self.mixing), free_gain

    def _table(self, rows: Tensor, p: int) -> Tensor:
        return self._unit_inputs(resolved(rows, p, self.problem.coords.m), p)

    def _unit_inputs(self, table: Tensor, p: int) -> Tensor:
        return table / nn.functional.pad(self.input_scale.to(table.device).to(table.dtype), (p, p), value=1.0)

    def _model(self, table: Tensor, lift: Map, mixing: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """A, and B for inputs of unit size, from a table that stands for `count` samples."""
        size, p = self.problem.coords.size, len(mixing)
        prior = self._unit_inputs(prior_rows(self.fit.anchors, lift, count, mixing), p)
        # The ridge is absolute: a feature that is still small gets no dynamics, and so no slow mode.
        is_feature = torch.arange(p, device=table.device) >= size
        ridges = self.fit.feature_ridge * torch.linalg.vector_norm(table[:, :size]) / size**0.5 * is_feature
        A, B = least_squares(table, p, ridges, RANK_FLOOR, prior)
        if p > size:
            # No input reaches a feature near the operating point, so the features' own modes must meet the rate.
            slowest = torch.linalg.eigvals(A[size:, size:].detach().nan_to_num(0, 0, 0)).abs().max()
            shrink = (FEATURE_MODES * self.problem.alpha**0.5 / slowest).clamp_max(1)
            A = A * torch.where(is_feature & is_feature[:, None], shrink, 1)
        return A, B

    def _gain(self, A: Tensor, B: Tensor, free_gain: Tensor) -> Tensor:
        """K0, with the correction of least effort that makes it meet the decay rate."""
        return free_gain + self.gain_layer(A + B @ free_gain, B)

    def _tensor(self, values: Array | float) -> Tensor:
        return self.metric.new_tensor(values)

    def _here(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.metric.dtype).to(self.metric.device)


def _check_observables(z: Array) -> None:
    """Nearly dependent features are fine, since training moves them apart. Constants and duplicates stay."""
    if not np.isfinite(z).all():
        raise DataError("The dictionary gives NaN or infinity on these data, scaled to size one. Check its features.")
    if not (size := rms(z)).all():
        raise DataError(f"Observable {np.argmin(size) + 1} is constant on these data. Remove it.")
    twins = np.argwhere(np.triu(np.abs((z / size).T @ (z / size)), 1) > (1 - 1e-13) * len(z)) + 1
    if len(twins):
        raise DataError(
            f"On these data observable {twins[0, 1]} is a duplicate of observable {twins[0, 0]}. Remove it."
        )


def _decorrelation(features: Array) -> Array:
    """A matrix that gives the features size one and takes out most of what they share."""
    size = rms(features)
    unit = features / size
    values, vectors = np.linalg.eigh(unit.T @ unit / len(unit))
    return (vectors / np.sqrt(values + SHARED_FLOOR)) @ vectors.T / size[:, None]
