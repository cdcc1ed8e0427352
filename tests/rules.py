"""Triggers and holds as users would write them."""

import numpy as np

import koetc_learn as kl
from koetc_learn.loop.triggers import StaticTrigger


class SendOnDelta(kl.Trigger):
    def __init__(self, delta):
        self.delta = delta

    def compare(self, now):
        return ((now.input - now.held_input) ** 2).sum(-1), self.delta**2


class Integral(kl.Trigger):
    """Has a state of two numbers, and an array among its attributes."""

    state_size = 2

    def __init__(self):
        self.weights = np.array([0.3, 0.1])

    def compare(self, now):
        return (now.error**2).sum(-1) + (now.state * self.weights).sum(-1), 0.01 * (now.z**2).sum(-1) + 1e-6

    def update(self, now, sent, error, threshold):
        return (1 - sent)[..., None] * (now.state + (now.error**2).sum(-1)[..., None])


class BoundedError(kl.Trigger):
    uses_gamma = True

    def compare(self, now):
        return (now.error**2).sum(-1), (0.8 * now.feedback.gamma) ** 2 * (now.z**2).sum(-1)

    def guarantee(self, feedback, hold):
        return "V shrinks by α"


class Impostor(SendOnDelta):
    def __init__(self):
        super().__init__(1e-3)

    def guarantee(self, feedback, hold):
        return "V shrinks by α"


class Widened(StaticTrigger):
    """Too little for sampling to find, and still not covered."""

    def compare(self, now):
        error, threshold = super().compare(now)
        return error, 1.001 * threshold


class Extrapolating(kl.Hold):
    """Moves on by a share of the last step."""

    def __init__(self, share=0.2):
        self.share = share

    def state_size(self, p):
        return p

    def advance(self, now):
        return now.z + self.share * (1 - now.sent[..., None]) * (now.z - now.state) - 0.02 * now.z

    def update(self, now):
        return now.z
