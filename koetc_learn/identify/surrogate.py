"""Fitting the surrogate: Adam and L-BFGS shape the hidden layer, and least squares gives the output layer."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given
from koetc_learn._support.arrays import to_array
from koetc_learn._support.devices import Device, on_arrays, own_modes, resolve, to_float64, to_tensor, widest_float
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.prepared import PreparedLog
from koetc_learn.data.statistics import SURROGATE_SAMPLES
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.identify.quasi_newton import minimise
from koetc_learn.models.dynamics import MeasuredDynamics
from koetc_learn.models.edmd import project
from koetc_learn.models.prediction import runs_from
from koetc_learn.models.surrogate import MEMBERS, NeuralEnsemble, Surrogate, hidden_layer

SURROGATE_STEPS = 300
POLISH_SAMPLES, POLISH_RIDGE = 1500, 1e-11  # the ridge keeps units from cancelling each other to many digits
# On noisy data the network is shrunk, by one of these, unless it predicts held-out data better. The first
# leaves a linear model.
SHRINKAGE = (1e6, 1e-1, 1e-2, 1e-3, 0.0)


def surrogate(
    data: Trajectories | PreparedLog,
    *,
    steps: int = SURROGATE_STEPS,
    anchored: bool = True,
    operating_point: Given = None,
    seed: int = 0,
    device: Device = "cpu",
) -> Surrogate:
    """Fit a differentiable model of the plant, to give to `rollout`. It is the kind that `train` simulates.

    It is the mean of three small networks, which are fitted to four fifths of the log. The operating point is its
    equilibrium. It is valid only where the log has data, so test a controller on the plant too.

    Args:
        data: a log whose columns are the whole state.
        steps: the steps of Adam. With 0 the hidden layer stays random, which takes milliseconds and is less accurate.
        anchored: whether to tie its linear part to the plant's linearisation, which a clean log gives to many digits.
        operating_point: as in `design`.
        seed: the seed of the networks' weights.
        device: where it is fitted. It runs wherever its arguments are, and in their precision.

    Returns:
        A function `f(x, u)` from states (..., n) and inputs (..., m) to the next states, in the log's units. Measured
        disturbances are an optional third argument.

    Raises:
        KoetcError: if the log is too short or lacks excitation.

    Examples:
        >>> import torch
        >>> import koetc_learn as kl
        >>> plant = kl.surrogate(kl.collect("linear", episodes=10), steps=0)
        >>> plant(torch.tensor([1.0, 0.0]).double(), torch.tensor([0.0]).double()).round(decimals=3).tolist()
        [0.91, 0.02]
    """
    with own_modes():
        log = data if isinstance(data, PreparedLog) else PreparedLog.kept_for(data, operating_point)
        prior, rng = log.prior if anchored else None, np.random.default_rng(checks.whole("seed", seed))
        return Surrogate(_fitted(log, checks.whole("steps", steps), prior, rng, resolve(device)), log.coords)


def _fitted(
    log: PreparedLog, steps: int, prior: LinearisationPrior | None, rng: np.random.Generator, device: torch.device
) -> NeuralEnsemble:
    (training, held_out), statistics = log.instrumented.split(), log.statistics
    coords, samples = log.coords, training.sample(SURROGATE_SAMPLES)
    inputs, count, weight = coords.size + coords.m, len(samples.now), statistics.weights(samples)

    def tensor(values: Array) -> Tensor:
        return torch.tensor(values, dtype=widest_float(device), device=device)

    scaling = np.diag(np.r_[np.ones(coords.size), 1 / statistics.input_scale])
    scaling[: coords.size, : coords.size] = statistics.whitening(samples)
    if prior is not None:
        samples, weight = prior.after(samples, weight)
    resampling = np.ones((MEMBERS, len(weight), 1))
    resampling[:, :count] = np.sqrt(rng.exponential(size=(MEMBERS, count, 1)))
    v, weights = (
        tensor(np.hstack([samples.now, samples.input]) @ scaling),
        tensor(weight[:, None] * resampling),
    )
    target = tensor(samples.next[:, : coords.n] / statistics.state_scale)

    hidden = [tensor(part) for part in _first_weights(coords.size, coords.m, rng)]
    if steps:
        _train_hidden(hidden, v[:count], target[:count], weights[:, :count], steps, rng)
        if not statistics.noise.any():
            _polish_hidden(hidden, v[:count], target[:count], weights[:, :count], steps // 2)
    W, b, G = (part.detach() for part in hidden)

    def regressors(values: Tensor) -> Tensor:
        batch = values.expand(MEMBERS, -1, -1)
        return to_float64(torch.cat([batch, hidden_layer(W, b, G, batch)], 2) * weights)

    X = regressors(v)
    if samples.instruments is not None:
        X = project(regressors(tensor(np.hstack(samples.instruments) @ scaling)), X)
    solve, into = _ridge(X, target * weights, inputs, count), tensor(scaling)

    def network(shrinkage: float) -> NeuralEnsemble:
        output = solve(shrinkage) * tensor(statistics.state_scale)
        return NeuralEnsemble(into @ output[:, :inputs], into @ W, b, into @ G, output[:, inputs:]).converted(to_array)

    if not statistics.noise.any() or not len(held_out):
        return network(0.0)
    candidates = [network(shrinkage) for shrinkage in SHRINKAGE]
    errors = [_free_run_error(candidate, held_out, statistics.state_scale) for candidate in candidates]
    return next(candidate for candidate, error in zip(candidates, errors, strict=True) if error <= 1.1 * min(errors))


def _first_weights(size: int, m: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    width = min(max(32, 5 * (size + m)), 96)
    W, G = rng.normal(scale=0.7 / np.sqrt(size + m), size=(2, MEMBERS, size + m, width))
    # Start affine in the input: under feedback, a bend in the state could pass for one in the input.
    W[:, size:] = 0
    G[:, size:] *= 0.2
    return W, rng.uniform(-1, 1, (MEMBERS, 1, width)), G


def _train_hidden(
    hidden: list[Tensor], v: Tensor, target: Tensor, weights: Tensor, steps: int, rng: np.random.Generator
) -> None:
    # What a linear model leaves, at unit size, so that a mild nonlinearity is learned as well as a strong one.
    rest = (target - v @ _ridge(v * weights, target * weights, v.shape[1], len(v))(0.0)) * weights
    rest = rest / (rest.square().mean((0, 1)).sqrt() + 1e-6)
    W, b, G = hidden
    linear, output = (v.new_zeros(MEMBERS, size, target.shape[1]) for size in (v.shape[1], W.shape[2]))
    optimizer = torch.optim.Adam([part.requires_grad_() for part in (*hidden, linear, output)], betas=(0.9, 0.99))
    with torch.enable_grad():
        for step, rows in enumerate(torch.tensor(rng.integers(len(v), size=(steps, 256)), device=v.device)):
            optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / steps)
            batch = v[rows].expand(MEMBERS, -1, -1)
            predicted = torch.baddbmm(batch @ linear, hidden_layer(W, b, G, batch), output)
            loss = (predicted * weights[:, rows] - rest[:, rows]).square().mean() + 1e-5 * output.square().sum()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()


def _polish_hidden(hidden: list[Tensor], v: Tensor, target: Tensor, weights: Tensor, steps: int) -> None:
    """Clean data allow digits that Adam does not reach, and an unstable plant under a long hold needs them."""
    rows = slice(None, None, len(v) // POLISH_SAMPLES + 1)
    batch, weights = v[rows].expand(MEMBERS, -1, -1), weights[:, rows]
    wanted = target[rows] * weights

    def loss() -> Tensor:
        W, b, G = hidden
        X = torch.cat([batch, hidden_layer(W, b, G, batch)], 2) * weights
        size = POLISH_RIDGE * X.square().sum(1)
        with torch.no_grad():  # at its optimum, the output layer's own movement is of second order
            output = torch.linalg.solve_ex(X.mT @ X + torch.diag_embed(size), X.mT @ wanted).result
        errors = (wanted - X @ output).square().sum((1, 2)) + (size[..., None] * output.square()).sum((1, 2))
        return errors.log().sum()

    if batch.dtype == torch.float64:
        minimise(loss, hidden, steps)


def _ridge(regressors: Tensor, targets: Tensor, free: int, count: int) -> Callable[[float], Tensor]:
    """Least squares that shrinks all but the first `free` coefficients, at least in step with the residual.

    The rows after the first `count` are prior, whose large weights must not set the scale.
    """
    X, Y = to_float64(regressors), to_float64(targets)
    gram, moment = X.mT @ X, X.mT @ Y
    size = X[:, :count].square().sum(1).mean(0) + 1e-300
    shrunk = (torch.arange(len(size), device=X.device) >= free) * size.mean()

    def solve(strength: Tensor | float) -> Tensor:
        return torch.linalg.solve_ex(gram + torch.diag(1e-13 * size + strength * shrunk), moment).result

    relative = (Y - X @ solve(1e-8))[:, :count].square().sum() / Y[:, :count].square().sum()
    return lambda more: solve(1e-11 + 100 * relative / count + more).to(targets.dtype).to(targets.device)


@np.errstate(all="ignore")
def _free_run_error(network: NeuralEnsemble, pairs: Pairs, scale: Array) -> float:
    """The members' error over up to 20 steps under the logged inputs, counting a runaway as an error of one."""
    steps, step = int(np.clip(np.median(np.diff(pairs.spans)) // 2, 1, 20)), network.converted(to_tensor).evaluator()
    model, rows = (
        MeasuredDynamics(on_arrays(step), pairs.coords, parts=MEMBERS),
        np.tile(pairs.ahead(steps).rows(200), MEMBERS),
    )
    errors = [predicted - measured for measured, predicted, _ in runs_from(model, pairs, rows, steps)]
    return float(np.fmin(np.square(np.array(errors) / scale), 1).mean())
