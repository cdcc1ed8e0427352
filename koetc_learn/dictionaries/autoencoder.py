"""Observables from a neural encoder."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koetc_learn._support import checks
from koetc_learn._support.aliases import Foreign, Map, Named, Values
from koetc_learn._support.arrays import is_tensor, library, times, unchanged
from koetc_learn.dictionaries.base import LARGE_BATCH, Scaled
from koetc_learn.errors import ArgumentError

LAYER_OVERHEAD = 1000  # numbers, that a layer takes as an object


class Autoencoder(Scaled):
    """A dictionary of the state and of a neural network's code, with a decoder that recovers the state from the code.

    The code is `V ((h(x) - h(0)) * (G x))`, where h is a tanh network. This form is of second order at the origin, can
    approximate any smooth function that is, and grows only linearly outside the data.

    Args:
        n: the number of logged states.
        latent: the size of the code. There are `n + latent` observables.
        hidden: the widths of the hidden layers.
        seed: the seed of the first weights. Torch's global generator is not used.

    Raises:
        KoetcError: if a size is not a positive whole number.

    Examples:
        >>> import torch
        >>> import koetc_learn as kl
        >>> kl.Autoencoder(2, latent=3)(torch.zeros(5, 2)).shape
        torch.Size([5, 5])
    """

    def __init__(self, n: int, latent: int = 6, hidden: Sequence[int] = (32,), seed: int = 0) -> None:
        super().__init__(n)
        self.latent, self.seed = checks.whole("latent", latent, 1), checks.whole("seed", seed)
        widths = list(hidden) if isinstance(hidden, Sequence) else [hidden]
        self.hidden = [checks.whole("Each hidden width", width, 1) for width in widths]
        if not self.hidden:
            raise ArgumentError("hidden must list at least one width, like [32].")
        rng, last = np.random.default_rng(seed), self.hidden[-1]
        self.encoder: Foreign = nn.ModuleList(_layer(rng, *sizes) for sizes in pairwise([n, *self.hidden]))
        self.gate = _layer(rng, n, last, bias=False)
        self.code = _layer(rng, last, latent, bias=False)
        self.decoder = nn.Sequential(_layer(rng, latent, last), nn.Tanh(), _layer(rng, last, n))

    @classmethod
    def numbers_for(cls, n: int, latent: int = 6, hidden: Any = (32,), seed: int = 0) -> float:
        widths = [abs(float(width)) for width in (n, *np.ravel(hidden), latent)]
        return sum(a * b + LAYER_OVERHEAD for a, b in pairwise(widths)) + widths[0] * widths[-2]

    def evaluator(self, convert: Map = unchanged) -> Map:
        first, *others = (layer.weight for layer in self.encoder)
        weights = [convert(weight.T) for weight in (first / self.scale, *others)]
        *inner, last = zip(weights, [convert(layer.bias) for layer in self.encoder], strict=True)
        gate, code = convert((self.gate.weight / self.scale).T), convert(self.code.weight.T)
        tanh = library(gate).tanh

        def before_last(x: Values) -> Values:
            for weight, bias in inner:
                x = tanh(times(x, weight, bias))
            return x

        def exact(x: Values) -> Values:
            return times((tanh(times(before_last(x), *last)) - at_origin) * times(x, gate), code)

        at_origin = tanh(times(before_last(convert(self.origin)), *last))[0]
        if not is_tensor(gate):
            return exact
        # On a batch, `tanh(a) = 2 sigmoid(2 a) - 1` is four times faster in torch, and so are samples in columns by a
        # quarter. The constant terms go round the hidden layer. A few rows keep tanh's digits.
        weight, bias, gates = 2 * last[0].T, 2 * last[1][:, None], 2 * gate.T
        direct = -((gate * (1 + at_origin)) @ code).T

        def fast(x: Tensor) -> Tensor:
            hidden = bias.addmm(weight, before_last(x).T).sigmoid_() * gates.mm(x.T)
            return direct.mm(x.T).addmm(code.T, hidden).T

        return lambda x: exact(x) if len(x) < LARGE_BATCH else fast(x)

    def reconstruct(self, x: Tensor) -> Tensor:
        """Encode states and decode them again.

        Args:
            x: states of shape (..., n).

        Returns:
            The decoded states, of the same shape.
        """
        return self.decoder(self.features(x)) * self.scale

    def penalty(self, x: Tensor) -> Tensor:
        return ((self.reconstruct(x) - x) / self.scale).square().mean()

    def widened(self, size: int) -> "Autoencoder":
        return self if size == self.n else Autoencoder(size, self.latent, self.hidden, self.seed)

    @torch.no_grad()
    def joined(self, other: "Autoencoder") -> "Autoencoder":
        """One whose features are these, and then those of `other`, which is as deep. Its decoder ignores the latter."""
        hidden = [ours + theirs for ours, theirs in zip(self.hidden, other.hidden, strict=True)]
        both, ours = Autoencoder(self.n, self.latent + other.latent, hidden, self.seed), self.state_dict()
        theirs, state = other.state_dict(), both.state_dict()
        for name, value in state.items():
            if name in ("encoder.0.weight", "gate.weight"):
                value.copy_(torch.cat([ours[name], theirs[name] * self.scale / other.scale]))
            elif name.startswith(("encoder", "code")):
                value.copy_(
                    torch.block_diag(ours[name], theirs[name])
                    if value.ndim > 1
                    else torch.cat([ours[name], theirs[name]])
                )
            else:
                value.zero_()[tuple(map(slice, ours[name].shape))] = ours[name]
        return both

    def config(self) -> Named:
        return {"n": self.n, "latent": self.latent, "hidden": self.hidden, "seed": self.seed}


def _layer(rng: np.random.Generator, inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias=bias, device="meta")
    layer.weight = nn.Parameter(torch.tensor(rng.normal(scale=0.7 / np.sqrt(inputs), size=(outputs, inputs))))
    if bias:
        layer.bias = nn.Parameter(torch.tensor(rng.uniform(-1, 1, outputs)))
    return layer
