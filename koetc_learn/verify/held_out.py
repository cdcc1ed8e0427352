"""How a controller and its lifted model fare on data that the model was not fitted to."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support.aliases import Array, Named
from koetc_learn._support.arrays import quadratic
from koetc_learn._support.devices import to_tensor
from koetc_learn.data.pairs import Pairs, Samples, stride
from koetc_learn.data.regression import regress, rms
from koetc_learn.loop.controller import Controller
from koetc_learn.loop.feedback import time_constant
from koetc_learn.loop.triggers import StaticTrigger
from koetc_learn.models.edmd import LiftedDynamics
from koetc_learn.models.prediction import Score, runs_from
from koetc_learn.models.state_space import StateSpaceEnsemble
from koetc_learn.models.surrogate import NeuralEnsemble
from koetc_learn.verify.worst_step import through, worst_step

FIT_STEPS, FIT_TIME = 5, 0.125  # the horizon of the fit: so many steps, or time constants of a slow loop
POOR_FIT = 0.5
_CHECKED_SAMPLES = 4000


def check_held_out(
    controller: Controller, model: tuple[Array, Array], held_out: Pairs, surrogate: NeuralEnsemble | StateSpaceEnsemble
) -> Named | None:
    """`model` is an (A, B) that was fitted without `held_out`, and so was `surrogate`."""
    if len(held_out) < 5:
        return None
    samples, outputs = held_out.sample(_CHECKED_SAMPLES), controller.coords.n
    z = controller.lift_module(samples.now)
    V = quadratic(z, controller.lyapunov)
    if controller.observer is None and isinstance(surrogate, NeuralEnsemble):
        worst, fit = _under_its_own_inputs(controller, samples, model, surrogate)
        inputs, falls = {"inputs": "controller", "fit_own_inputs": fit}, worst < V
    else:
        inputs, falls = {"inputs": "logged"}, _after_the_logged_inputs(controller, samples, model) <= (1 + 1e-9) * V
    # Inside the deadband's ultimate bound the certificate claims no decay.
    claimed = ((1 - controller.alpha) * V > controller.deadband**2) | ((controller.alpha == 1) & (V > 0))
    return {
        "samples": len(z),
        "tested": int(claimed.sum()),
        "tolerated": float(falls[claimed].mean()) if claimed.any() else 0.0,
        **inputs,
        # An estimate begins with the outputs, and its other entries may be mostly noise.
        "fit_one_step": prediction_fit(controller.lift_module, *model, held_out, 1, outputs),
        "fit_multi_step": prediction_fit(
            controller.lift_module, *model, held_out, fit_steps(controller.alpha, held_out), outputs
        ),
    }


def fit_steps(alpha: float, held_out: Pairs) -> int:
    most = FIT_TIME * time_constant(alpha) / FIT_STEPS
    return FIT_STEPS * stride(held_out, FIT_STEPS / 2, 2 * FIT_STEPS, most)


@torch.no_grad()
def _under_its_own_inputs(
    controller: Controller, samples: Samples, model: tuple[Array, Array], surrogate: NeuralEnsemble
) -> tuple[Array, float]:
    """The worst next V, and the model's one-step fit under the fresh input.

    The log gives the next state, and the surrogate only what another input changes in it.
    """
    coords, lift, S = controller.coords, controller.lift_module, torch.from_numpy(controller.lyapunov)
    now, logged, following = map(torch.from_numpy, (samples.now, samples.input, samples.next))
    unexplained = following[:, : coords.n] - surrogate(now, logged)

    def step(windows: Tensor, u: Tensor) -> Tensor:
        return coords.shift(windows, u, surrogate(windows, u) + unexplained)

    policy = replace(controller.policy, trigger=StaticTrigger())
    policy = controller.policy if controller.trigger_rule.bounds_the_input else policy
    policy, z = policy.converted(to_tensor), lift(now)
    worst = worst_step(policy, S, z, through(step, lift, S, now)).value.numpy()

    u = policy.limited(z @ policy.K.mT)
    states, reached = samples.now[:, : coords.n], step(now, u)[:, : coords.n].numpy()
    predicted = (z.numpy() @ model[0].T + u.numpy() @ model[1].T) @ regress(z.numpy(), states)[0]
    return worst, float(1 - (rms(predicted - reached) / np.maximum(reached.std(0), states.std(0))).max())


def _after_the_logged_inputs(controller: Controller, samples: Samples, model: tuple[Array, Array]) -> Array:
    """The certificate's bound on the next V, plus the most that the residual w of the logged step can add to it."""
    (A, B), z = model, controller.lift_module(samples.now)
    w = controller.lift_module(samples.next) - z @ A.T - samples.input @ B.T
    S, coupling = controller.lyapunov, controller.B @ controller.gain
    pull, error = w @ S, np.sqrt(controller.gamma**2 * (z * z).sum(1) + controller.deadband**2)
    added = ((2 * z @ (controller.A + coupling).T + w) * pull).sum(1)
    added += 2 * error * np.linalg.norm(pull @ coupling, axis=1)
    return controller.alpha * quadratic(z, S) + controller.deadband**2 + added


def prediction_fit(
    lift: Callable[[Array], Array], A: Array, B: Array, pairs: Pairs, steps: int, n: int
) -> float | None:
    """`1 - rms(error) / std` of the worst of the first n states, `steps` steps ahead under the logged inputs."""
    rows = pairs.ahead(steps).rows(_CHECKED_SAMPLES)
    if len(rows) < 5:
        return None
    start = pairs.windows(rows)
    model = LiftedDynamics(pairs.coords, lift, A, B, regress(lift(start), start[:, : pairs.coords.n])[0])
    score = Score.of(pairs.coords, steps, list(deque(runs_from(model, pairs, rows, steps), 1)))
    # The state may have all but decayed by then, so the spread at the start counts too.
    return float(1 - (score.error / np.maximum(score.spread, start[:, : pairs.coords.n].std(0)))[:n].max())
