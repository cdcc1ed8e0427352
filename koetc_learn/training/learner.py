"""The differentiable path from the dictionary's weights to a lifted model, a gain and a threshold."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support.aliases import Array
from koetc_learn._support.arrays import to_array
from koetc_learn._support.devices import CPU, to_float64, to_tensor
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.prepared import check_sample_count
from koetc_learn.data.regression import rms
from koetc_learn.designing.problem import Problem
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import DataError
from koetc_learn.identify.features import fit_features
from koetc_learn.lmi.certificate import LYAPUNOV_SHARE, certify, lyapunov_matrices, shaped_lyapunov
from koetc_learn.lmi.layers import GainLayer, ThresholdLayer
from koetc_learn.loop.closed_loop import ClosedLoop
from koetc_learn.loop.controller import Controller
from koetc_learn.models.edmd import Batch, Snapshots, edmd, lifted_rows, prior_rows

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
    """One state of the learner, as tensors that carry gradients. The loop's policy always has S."""

    loop: ClosedLoop
    gamma_star: Tensor
    residual: Tensor  # the lifted model's mean squared error, relative to the lifted state
    penalty: Tensor  # the dictionary's own loss


@dataclass(frozen=True)
class Trainable:
    """What training may change besides the lift and the gain, and how far."""

    gamma_cap: float
    deadband: bool
    lyapunov: bool  # whether S is trained, for a region


class Learner(nn.Module):
    """Holds `z = [W s; M features(s)]` and the free gain K0, where s is the window at unit size.

    K0 starts at the linear design and ignores the features, so the first design is feasible. In each step A and B
    are fitted anew, tied to the `prior`, and with this `ridge` on the features; see docs/method/design.md.
    """

    feature_basis: Tensor
    input_scale: Tensor
    first_gain: Tensor

    def __init__(
        self,
        problem: Problem,
        dictionary: Dictionary,
        linear: Controller,
        trainable: Trainable,
        prior: LinearisationPrior,
        ridge: float,
        batch_samples: int,
    ) -> None:
        super().__init__()
        self.problem, self.trainable, self.prior, self.ridge = problem, trainable, prior, ridge
        statistics, size, training = problem.statistics, problem.coords.size, problem.pairs.split()[0]
        scaling = (linear.lift_module.scaling @ linear.lift_module.mixing).numpy()
        self.lift = Lift.as_given(dictionary, problem.logged.coords, training.sample(batch_samples).now, scaling)
        # The batch has a bounded size however long the log, and no held-out sample.
        samples = training.sample(max(batch_samples, SAMPLES_PER_COLUMN * (len(self.lift.mixing) + problem.coords.m)))
        with np.errstate(invalid="ignore"):  # a feature that gives NaN is refused by name
            states, features = np.hsplit(self.lift.mixed(to_tensor(np.eye(len(self.lift.mixing))))(samples.now), [size])
        count = features.shape[1]
        check_sample_count(len(samples.now), size + count, problem.coords.m)
        _check_observables(np.hstack([states[:, : problem.coords.n], features]))
        self.batch = self.logged_batch = Batch.weighted(samples, statistics)
        gain = torch.tensor(linear.gain / statistics.input_scale[:, None])
        self.register_buffer("input_scale", torch.tensor(statistics.input_scale), persistent=False)
        self.register_buffer("first_gain", gain.clone(), persistent=False)
        self.register_buffer("feature_basis", torch.tensor(_decorrelation(features)))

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
        """The chain: the lift, EDMD, the two layers, and the closed loop."""
        (mixing, free_gain), alpha = self._matrices(), self.problem.alpha
        lift, self.batch = self.lift.mixed(mixing), self.batch.to(mixing)
        A, B, residual = self._model(self.batch.rows(lift), lift, len(self.batch.weights))
        K = self._gain(A, B, free_gain)
        gamma_star = self.threshold_layer(A, B, K)

        cap, share = self._gamma_bounds()
        if len(self.shape):
            gamma, S = shaped_lyapunov(A, B, K, to_float64(self.shape[0]), alpha, cap, share)
        else:
            gamma = (share * gamma_star).clamp_max(cap)
            S = lyapunov_matrices(A, B, K, alpha, (LYAPUNOV_SHARE * gamma_star).clamp_max(cap))
        A, B, K, S, gamma, gamma_star, residual = map(self._here, (A, B, K, S, gamma, gamma_star, residual))
        loop = self.problem.closed_loop(lift, A, B, K, gamma, self._deadband(mixing), S)
        return Design(loop, gamma_star, residual, self._penalty())

    def fit_features(self, batch: Batch, iterations: int) -> float:
        """Start from features that predict the state in `batch`, and return their relative error."""
        lift = self._frozen_lift()
        found = fit_features(lift, batch.to(lift.mixing), self.prior, iterations)
        with torch.no_grad():
            self.lift.load_state_dict(lift.state_dict())
            self.feature_basis.copy_(found.basis)
            self.mixing.copy_(torch.diag(found.sizes.clamp_min(SPARE_FEATURE[self.problem.hold.runs_model])))
        return found.error

    @torch.no_grad()
    def absorb_correction(self, design: Design) -> bool:
        """Make the corrected gain the free one, if they differ. Beyond the rate's edge, its gradient is mirrored."""
        size, (mixing, free_gain) = len(self.metric), self._matrices()
        correction = (design.loop.policy.K / self.input_scale[:, None] - self._here(free_gain)) / self.gain_size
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
        return lift, *self._model(rows, lift, count)[:2]

    @torch.no_grad()
    def controller(self, pairs: Pairs | None) -> Controller:
        """The certified controller of `frozen_model(pairs)`."""
        lift, A, B = self.frozen_model(pairs)
        K, shape = self._gain(A, B, self._matrices()[1].to(CPU)), to_array(self.shape[0]) if len(self.shape) else None
        certificate = certify(A.numpy(), B.numpy(), K.numpy(), self.problem.alpha, *self._gamma_bounds(), shape)
        return self.problem.controller(lift, certificate, float(self._deadband(lift.mixing)))

    def _gamma_bounds(self) -> tuple[float, float]:
        """The cap on γ, and the share that it may take of the largest that can be certified."""
        return self.trainable.gamma_cap, min(self.problem.usable_share, SHAPED_SHARE if len(self.shape) else 1)

    @torch.no_grad()
    def _frozen_lift(self) -> Lift:
        return copy.deepcopy(self.lift.mixed(self._matrices()[0])).to(CPU).double().eval()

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

    def _model(self, rows: Tensor, lift: Lift, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """A, B and their relative squared error, from rows that stand for `count` samples."""
        size, p = self.problem.coords.size, len(lift.mixing)
        snapshots = Snapshots.of(rows, lift, self.problem.coords.m, prior_rows(self.prior, lift, count))
        # The ridge is absolute: a feature that is still small gets no dynamics, and so no slow mode.
        is_feature, z = torch.arange(p, device=rows.device) >= size, snapshots.rows[:, :p]
        sizes = torch.linalg.vector_norm(z[:, :size]) / size**0.5 * is_feature
        A, B = edmd(snapshots._replace(sizes=sizes, floor=RANK_FLOOR), ridge=self.ridge)
        if p > size:
            # No input reaches a feature near the operating point, so the features' own modes must meet the rate.
            slowest = torch.linalg.eigvals(A[size:, size:].detach().nan_to_num(0, 0, 0)).abs().max()
            shrink = (FEATURE_MODES * self.problem.alpha**0.5 / slowest).clamp_max(1)
            A = A * torch.where(is_feature & is_feature[:, None], shrink, 1)
        return A, B, snapshots.error(A, B).square().sum() / z.square().sum()

    def _gain(self, A: Tensor, B: Tensor, free_gain: Tensor) -> Tensor:
        """K0, with the correction of least effort that makes it meet the decay rate. K0 is for inputs of size one."""
        scale = self.input_scale.to(B)
        return (free_gain + self.gain_layer(A + (B * scale) @ free_gain, B * scale)) * scale[:, None]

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
