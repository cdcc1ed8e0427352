"""Fitting the surrogate: Adam and L-BFGS shape the hidden layer, and least squares gives the output layer."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Array
from koetc_learn._support.devices import CPU, to_float64, widest_float
from koetc_learn.data.linearisation import LinearisationPrior
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.statistics import Statistics
from koetc_learn.identify.quasi_newton import minimise
from koetc_learn.models.edmd import project
from koetc_learn.models.surrogate import MEMBERS, Surrogate, hidden_layer

SURROGATE_SAMPLES = 4000
SURROGATE_STEPS = 300
POLISH_SAMPLES, POLISH_RIDGE = 1500, 1e-11  # the ridge keeps units from cancelling each other to many digits
# On noisy data the network is shrunk, by one of these, unless it predicts held-out data better. The first
# leaves a linear model.
SHRINKAGE = (1e6, 1e-1, 1e-2, 1e-3, 0.0)


def fit_surrogate(
    samples: Samples,
    held_out: Pairs,
    statistics: Statistics,
    *,
    steps: int,
    anchors: LinearisationPrior | None = None,
    seed: int = 0,
    device: torch.device = CPU,
) -> Surrogate:
    """With `steps=0` the hidden layer stays random, which takes milliseconds and is a few times less accurate."""
    coords, rng = statistics.coords, np.random.default_rng(seed)
    inputs, count, weight = coords.size + coords.m, len(samples.now), statistics.weights(samples)

    def tensor(values: Array) -> Tensor:
        return torch.tensor(values, dtype=widest_float(device), device=device)

    scaling = np.diag(np.r_[np.ones(coords.size), 1 / statistics.input_scale])
    scaling[: coords.size, : coords.size] = statistics.whitening(samples)
    if anchors is not None:
        samples, weight = anchors.after(samples, weight)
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
        return to_float64(torch.cat([batch, hidden_layer(W, b, G)(batch)], 2) * weights)

    X = regressors(v)
    if samples.instruments is not None:
        X = project(regressors(tensor(np.hstack(samples.instruments) @ scaling)), X)
    solve, into = _ridge(X, target * weights, inputs, count), tensor(scaling)

    def surrogate(shrinkage: float) -> Surrogate:
        output = solve(shrinkage) * tensor(statistics.state_scale)
        return Surrogate(into @ output[:, :inputs], into @ W, b, into @ G, output[:, inputs:])

    if not statistics.noise.any() or not len(held_out):
        return surrogate(0.0)
    candidates = [surrogate(shrinkage) for shrinkage in SHRINKAGE]
    errors = [_free_run_error(candidate, held_out, statistics, tensor) for candidate in candidates]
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
            predicted = torch.baddbmm(batch @ linear, hidden_layer(W, b, G)(batch), output)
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
        X = torch.cat([batch, hidden_layer(W, b, G)(batch)], 2) * weights
        size = POLISH_RIDGE * X.square().sum(1)
        with torch.no_grad():  # at its optimum, the output layer's own movement is of second order
            output = torch.linalg.solve_ex(X.mT @ X + torch.diag_embed(size), X.mT @ wanted).result
        errors = (wanted - X @ output).square().sum((1, 2)) + (size[..., None] * output.square()).sum((1, 2))
        return errors.log().sum()

    if batch.dtype == torch.float64:
        minimise(loss, hidden, steps)


def _ridge(regressors: Tensor, targets: Tensor, free: int, count: int) -> Callable[[float], Tensor]:
    """Least squares that shrinks all but the first `free` coefficients, at least in step with the residual.

    The rows after the first `count` are anchors, whose large weights must not set the scale.
    """
    X, Y = to_float64(regressors), to_float64(targets)
    gram, moment = X.mT @ X, X.mT @ Y
    size = X[:, :count].square().sum(1).mean(0) + 1e-300
    shrunk = (torch.arange(len(size), device=X.device) >= free) * size.mean()

    def solve(strength: Tensor | float) -> Tensor:
        return torch.linalg.solve_ex(gram + torch.diag(1e-13 * size + strength * shrunk), moment).result

    relative = (Y - X @ solve(1e-8))[:, :count].square().sum() / Y[:, :count].square().sum()
    return lambda more: solve(1e-11 + 100 * relative / count + more).to(targets.dtype).to(targets.device)


def _free_run_error(
    surrogate: Surrogate, pairs: Pairs, statistics: Statistics, tensor: Callable[[Array], Tensor]
) -> float:
    """The members' error over up to 20 steps under the logged inputs, counting a runaway as an error of one."""
    steps = int(np.clip(np.median(np.diff(pairs.spans)) // 2, 1, 20))
    rows, coords, step = np.tile(pairs.ahead(steps).rows(200), MEMBERS), pairs.coords, surrogate.evaluator()
    window, errors = tensor(pairs.windows(rows)), []
    for ahead in range(steps):
        u = tensor(pairs.inputs(rows + ahead))
        window = coords.shift(window, u, step(window, u))
        errors.append((window - tensor(pairs.windows(rows + ahead + 1)))[:, : coords.n])
    return float((torch.stack(errors) / tensor(statistics.state_scale)).square().nan_to_num(1).clamp_max(1).mean())
