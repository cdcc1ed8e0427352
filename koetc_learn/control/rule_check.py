"""A dry run of a trigger and a hold, so that a fault in a user's shows at once and by name."""

import numpy as np
import torch

from koetc_learn.control.holds.base import Held
from koetc_learn.control.policy import Policy
from koetc_learn.control.triggers.base import Instant
from koetc_learn.errors import ArgumentError, KoetcError

BATCH = (2, 3)  # two leading axes, so that a missing sum or a plain index gives a wrong shape


def check_rules(policy: Policy, with_gradients: bool = False) -> None:
    """Broadcasting would hide most of these faults, and give wrong decisions without an error."""
    if policy.trigger.built_in() and policy.hold.built_in():
        return
    convert = torch.tensor if with_gradients else np.asarray
    policy, ones = policy.converted(lambda value: convert(np.float64(value))), convert(np.ones(BATCH))
    signal, memory = convert(np.ones((*BATCH, policy.width))), policy.first_memory(ones)
    signal = signal.requires_grad_() if isinstance(signal, torch.Tensor) else signal
    now = Instant(policy, signal, 2 * signal, memory.state, ones)
    held = Held(policy, signal, now.input, ones, memory.held[..., : memory.held.shape[-1] - policy.rate_width])
    calls = [
        (policy.trigger, "compare", lambda: policy.trigger.compare(now)[0], ()),
        (policy.trigger, "compare", lambda: ones * policy.trigger.compare(now)[1], ()),
        (policy.trigger, "update", lambda: policy.trigger.update(now, ones, ones, ones), memory.state.shape[2:]),
        (policy.hold, "advance", lambda: policy.hold.advance(held), (policy.p,)),
        (policy.hold, "update", lambda: policy.hold.update(held), held.state.shape[2:]),
    ]
    for rule, method, call, columns in calls:
        try:
            shape = tuple(call().shape)
        except KoetcError:
            raise
        except Exception as error:
            raise ArgumentError(
                f"{rule.label}.{method} failed on a batch of {'tensors' if with_gradients else 'arrays'}: {error!r}. "
                "Keep to operators that NumPy and torch share, and reduce with .sum(-1); see docs/extending.md."
            ) from error
        if shape != (*BATCH, *columns):
            raise ArgumentError(
                f"{rule.label}.{method} gave shape {shape} for a batch {BATCH}, and must give {(*BATCH, *columns)}. "
                "Reduce over the last axis only, as with .sum(-1)."
            )
