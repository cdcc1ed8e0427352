"""A stand-in for the unknown plant: an ensemble of linear models with a small network each."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from koetc_learn.models.dynamics import Dynamics

MEMBERS = 3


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
        return partial(_step, self.L, self.V, hidden_layer(self.W, self.b, self.G))

    def member(self, index: int) -> "Surrogate":
        return Surrogate(*(part[index : index + 1] for part in self.buffers()))

    def forward(self, window: Tensor, u: Tensor) -> Tensor:
        """The members' mean prediction of the next state."""
        members = len(self.L)
        each = self.evaluator()(window.repeat(members, 1), u.repeat(members, 1))
        return each.unflatten(0, (members, -1)).mean(0)


def hidden_layer(W: Tensor, b: Tensor, G: Tensor) -> Callable[[Tensor], Tensor]:
    """By `tanh(a) = 2 sigmoid(2 a) - 1`, which is three times faster."""
    W, b, G = 2 * W, 2 * b, 2 * G
    return partial(_hidden, W, b, G, torch.sigmoid(b))


def _hidden(W: Tensor, b: Tensor, G: Tensor, at_origin: Tensor, v: Tensor) -> Tensor:
    return (torch.sigmoid(torch.baddbmm(b, v, W)) - at_origin) * torch.bmm(v, G)


def _step(L: Tensor, V: Tensor, hidden: Callable[[Tensor], Tensor], window: Tensor, u: Tensor) -> Tensor:
    v = torch.cat([window, u], 1).view(len(L), -1, L.shape[1])
    return torch.baddbmm(torch.bmm(v, L), hidden(v), V).flatten(0, 1)
