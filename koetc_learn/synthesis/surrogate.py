"""A stand-in for the unknown plant: an ensemble of linear models with a small network each."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support.checks import Array
from koetc_learn._support.devices import CPU, to_float64, widest_float
from koetc_learn.data.anchors import Anchors
from koetc_learn.data.pairs import Samples
from koetc_learn.data.statistics import Statistics
from koetc_learn.synthesis.identification import project

Dynamics = Callable[[Tensor, Tensor], Tensor]
MEMBERS = 3
SURROGATE_SAMPLES = 4000
SURROGATE_STEPS = 300


class Surrogate(nn.Module):
    """`x+ = v L + ((tanh(v W + b) - tanh(b)) * (v G)) V` with `v = [window, u]`, one set per member.

    The network is of second order at the operating point, which therefore stays an equilibrium. The
    members see different resamples of the data, so they disagree where the data are thin.
    """

    L: Tensor
    W: Tensor
    b: Tensor
    G: Tensor
    V: Tensor

    def __init__(self, L: Tensor, W: Tensor, b: Tensor, G: Tensor, V: Tensor) -> None:
        super().__init__()
        for name, value in zip("LWbGV", (L, W, b, G, V), strict=True):
            self.register_buffer(name, value.detach().contiguous())

    def evaluator(self) -> Dynamics:
        """Steps a batch (N, d), (N, m) -> (N, n) whose equal consecutive parts go to one member each."""
        L, W, b, G, V, at_origin = self.L, self.W, self.b, self.G, self.V, torch.tanh(self.b)

        def step(window: Tensor, u: Tensor) -> Tensor:
            v = torch.cat([window, u], 1).view(len(L), -1, L.shape[1])
            return torch.baddbmm(torch.bmm(v, L), _hidden(v, W, b, G, at_origin), V).flatten(0, 1)

        return step

    def forward(self, window: Tensor, u: Tensor) -> Tensor:
        """The members' mean prediction of the next state."""
        members = len(self.L)
        return (
            self.evaluator()(window.repeat(members, 1), u.repeat(members, 1))
            .unflatten(0, (members, -1))
            .mean(0)
        )


def fit_surrogate(
    samples: Samples,
    statistics: Statistics,
    *,
    steps: int,
    anchors: Anchors | None = None,
    seed: int = 0,
    device: torch.device = CPU,
) -> Surrogate:
    """Train the hidden layer for `steps` steps of Adam, then solve for the output layer exactly."""
    frame, rng = statistics.frame, np.random.default_rng(seed)
    inputs = frame.size + frame.m
    width = min(max(32, 5 * inputs), 96)

    def tensor(values: Array) -> Tensor:
        return torch.tensor(values, dtype=widest_float(device), device=device)

    scaling = np.diag(np.r_[np.ones(frame.size), 1 / statistics.input_scale])
    scaling[: frame.size, : frame.size] = statistics.whitening(samples)
    count, weight = len(samples.now), statistics.weights(samples)
    if anchors is not None:
        samples, weight = anchors.after(samples, weight)
    resampling = np.ones((MEMBERS, len(weight), 1))
    resampling[:, :count] = np.sqrt(rng.exponential(size=(MEMBERS, count, 1)))
    v = tensor(np.hstack([samples.now, samples.input]) @ scaling)
    target = tensor(samples.next[:, : frame.n] / statistics.state_scale)
    weights = tensor(weight[:, None] * resampling)

    W, G = rng.normal(scale=0.7 / np.sqrt(inputs), size=(2, MEMBERS, inputs, width))
    # Start affine in the input: under feedback, a bend in the state could pass for one in the input.
    W[:, frame.size :] = 0
    G[:, frame.size :] *= 0.2
    hidden = [tensor(W), tensor(rng.uniform(-1, 1, (MEMBERS, 1, width))), tensor(G)]
    if steps:
        _train_hidden(hidden, v[:count], target[:count], weights[:, :count], steps, rng)
    W_t, b, G_t = (part.detach() for part in hidden)

    def regressors(values: Tensor) -> Tensor:
        batch = values.expand(MEMBERS, -1, -1)
        return to_float64(torch.cat([batch, _hidden(batch, W_t, b, G_t, b.tanh())], 2) * weights)

    X = regressors(v)
    if samples.instruments is not None:
        X = project(regressors(tensor(np.hstack(samples.instruments) @ scaling)), X)
    output = _ridge(X, target * weights, inputs, count)
    output, into = output * tensor(statistics.state_scale), tensor(scaling)
    return Surrogate(into @ output[:, :inputs], into @ W_t, b, into @ G_t, output[:, inputs:])


def _hidden(v: Tensor, W: Tensor, b: Tensor, G: Tensor, at_origin: Tensor) -> Tensor:
    return (torch.tanh(torch.baddbmm(b, v, W)) - at_origin) * torch.bmm(v, G)


def _train_hidden(
    hidden: list[Tensor], v: Tensor, target: Tensor, weights: Tensor, steps: int, rng: np.random.Generator
) -> None:
    # What a linear model leaves, at unit size, so that a mild nonlinearity is learned as well as a strong one.
    rest = (target - v @ _ridge(v * weights, target * weights, v.shape[1], len(v))) * weights
    rest = rest / (rest.square().mean((0, 1)).sqrt() + 1e-6)
    linear, output = (
        v.new_zeros(MEMBERS, size, target.shape[1]) for size in (v.shape[1], hidden[0].shape[2])
    )
    parameters = [part.requires_grad_() for part in (*hidden, linear, output)]
    optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99))
    W, b, G = hidden
    with torch.enable_grad():
        for step, rows in enumerate(torch.tensor(rng.integers(len(v), size=(steps, 256)), device=v.device)):
            optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / steps)
            batch = v[rows].expand(MEMBERS, -1, -1)
            predicted = torch.baddbmm(batch @ linear, _hidden(batch, W, b, G, b.tanh()), output)
            loss = (
                predicted * weights[:, rows] - rest[:, rows]
            ).square().mean() + 1e-5 * output.square().sum()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()


def _ridge(regressors: Tensor, targets: Tensor, free: int, count: int) -> Tensor:
    """Least squares that shrinks all but the first `free` coefficients in step with the residual.

    The rows after the first `count` are anchors, whose large weights must not set the scale.
    """
    X, Y = to_float64(regressors), to_float64(targets)
    gram, moment = X.mT @ X, X.mT @ Y
    size = X[:, :count].square().sum(1).mean(0) + 1e-300
    shrunk = (torch.arange(len(size), device=X.device) >= free) * size.mean()

    def solve(strength: Tensor | float) -> Tensor:
        return torch.linalg.solve_ex(gram + torch.diag(1e-13 * size + strength * shrunk), moment).result

    relative = (Y - X @ solve(1e-8))[:, :count].square().sum() / Y[:, :count].square().sum()
    return solve(1e-11 + 100 * relative / count).to(targets.dtype).to(targets.device)
