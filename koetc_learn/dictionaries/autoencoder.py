"""Observables from a neural encoder."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from koetc_learn._support import checks
from koetc_learn.dictionaries.base import Dictionary, Map
from koetc_learn.errors import ArgumentError

LARGE_BATCH = 64  # rows
LAYER_OVERHEAD = 1000  # numbers, that a layer takes as an object


class Autoencoder(Dictionary):
    """The state and a code of `latent` features, with a decoder that recovers the state from the code.

    The code is `V ((h(x) - h(0)) * (G x))`, where h is a tanh network with the `hidden` widths. This
    form is of second order at the origin, can approximate any smooth function that is, and grows only
    linearly outside the data. The weights are drawn from `seed`, never from torch's global generator.
    """

    scale: Tensor

    def __init__(self, n: int, latent: int = 6, hidden: Sequence[int] = (32,), seed: int = 0) -> None:
        super().__init__(n)
        self.latent, self.seed = checks.whole("latent", latent, 1), checks.whole("seed", seed)
        widths = list(hidden) if isinstance(hidden, Sequence) else [hidden]
        self.hidden = [checks.whole("Each hidden width", width, 1) for width in widths]
        if not self.hidden:
            raise ArgumentError("hidden must list at least one width, like [32].")
        rng, last = np.random.default_rng(seed), self.hidden[-1]
        self.encoder = nn.ModuleList(_layer(rng, *sizes) for sizes in pairwise([n, *self.hidden]))
        self.gate = _layer(rng, n, last, bias=False)
        self.code = _layer(rng, last, latent, bias=False)
        self.decoder = nn.Sequential(_layer(rng, latent, last), nn.Tanh(), _layer(rng, last, n))
        self.register_buffer("scale", torch.ones(n, dtype=torch.float64))

    @classmethod
    def numbers_for(cls, n: int, latent: int = 6, hidden: Any = (32,), seed: int = 0) -> float:
        widths = [abs(float(width)) for width in (n, *np.ravel(hidden), latent)]
        return sum(a * b + LAYER_OVERHEAD for a, b in pairwise(widths)) + widths[0] * widths[-2]

    def adapt(self, states: Tensor) -> None:
        self.scale.copy_(states.square().mean(0).sqrt())

    def features(self, x: Tensor) -> Tensor:
        return self.evaluator()(x)

    def evaluator(self) -> Map:
        layers: list[Any] = [(layer.weight, layer.bias) for layer in self.encoder]
        layers[0] = (layers[0][0] / self.scale, layers[0][1])
        (*inner, last), gate = layers, self.gate.weight / self.scale

        def encoder(squash: Map, factor: float) -> Map:
            outer, gates, code = [factor * part for part in last], factor * gate, self.code.weight

            def network(x: Tensor) -> Tensor:
                for weight, bias in inner:
                    x = torch.tanh(linear(x, weight, bias))
                return squash(linear(x, *outer))

            at_origin = network(self.origin)[0]
            return lambda x: linear((network(x) - at_origin) * linear(x, gates), code)

        # `tanh(a) = 2 sigmoid(2 a) - 1` is four times faster on a batch. A running loop keeps tanh, and so its digits.
        exact, fast = encoder(torch.tanh, 1), encoder(torch.sigmoid_, 2)
        return lambda x: exact(x) if len(x) < LARGE_BATCH else fast(x)

    def reconstruct(self, x: Tensor) -> Tensor:
        """Encode and decode: (..., n) -> (..., n)."""
        return self.decoder(self.features(x)) * self.scale

    def penalty(self, x: Tensor) -> Tensor:
        return ((self.reconstruct(x) - x) / self.scale).square().mean()

    def widened(self, size: int) -> "Autoencoder":
        return self if size == self.n else Autoencoder(size, self.latent, self.hidden, self.seed)

    def config(self) -> dict[str, Any]:
        return {"n": self.n, "latent": self.latent, "hidden": self.hidden, "seed": self.seed}


def _layer(rng: np.random.Generator, inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias=bias, device="meta")
    layer.weight = nn.Parameter(torch.tensor(rng.normal(scale=0.7 / np.sqrt(inputs), size=(outputs, inputs))))
    if bias:
        layer.bias = nn.Parameter(torch.tensor(rng.uniform(-1, 1, outputs)))
    return layer
