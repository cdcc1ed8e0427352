"""A search for counterexamples to the guarantee that a user's trigger states."""

from dataclasses import replace

import numpy as np

from koetc_learn.control.controller import Controller
from koetc_learn.control.operators import quadratic

RUNS, STEPS = 600, 60
SIZES = (1e-6, 1e3)  # of the starts: a rule with an absolute threshold fails only at some sizes
KICKED = 0.1  # the share of steps after which the state is pushed, since a hold that runs the model has no error else
ROUNDING = 1e-7


def violations(controller: Controller) -> float:
    """The share of steps on the lifted model in which `V + storage` fails to shrink by α, down to the deadband."""
    policy, S, rng = (
        replace(controller.policy, limits=None, rates=None, easing=None, reach=None),
        controller.lyapunov,
        np.random.default_rng(0),
    )
    z = rng.normal(size=(RUNS, policy.p)) * np.geomspace(*SIZES, RUNS)[:, None]
    memory, failed = policy.first_memory(np.zeros(RUNS)), 0
    with np.errstate(all="ignore"):
        for _ in range(STEPS):
            decision = policy.step(signal := policy.signal(z, np.zeros((RUNS, policy.target_width))), memory)
            after = policy.predict(signal, policy.lifted(decision.level, signal))
            stored, next_stored = (policy.trigger.storage(one.state) for one in (memory, decision.memory))
            allowed = (policy.alpha * (quadratic(z, S) + stored) + policy.deadband**2) * (1 + ROUNDING)
            failed += (~(quadratic(after, S) + next_stored <= allowed) | (next_stored < 0)).sum()
            kick = rng.normal(size=z.shape) * np.abs(after).max(1, keepdims=True) * (rng.random((RUNS, 1)) < KICKED)
            z, memory = after + kick, decision.memory
    return float(failed / (RUNS * STEPS))
