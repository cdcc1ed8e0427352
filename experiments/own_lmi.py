"""An LMI of your own, written in cvxpy, in place of `GainLayer`.

python experiments/own_lmi.py [where to save the controller]

The gain has the least bound on the input, `|K z| <= bound` on an invariant ellipsoid around the unit ball, among those
that meet the decay rate. That suits an actuator that saturates. Training then shapes the observables for that gain.
"""

import sys

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

import koetc_learn as kl

ALPHA, Q, R = 0.95, 1.0, 0.1
INNER_RATE = 0.85  # which the LMI asks for. A gain that only just met alpha would leave no room for a threshold


class LeastInputGain(torch.nn.Module):
    """With `P = S^-1` and `Y = K P`, both conditions are linear."""

    def __init__(self, p: int, m: int) -> None:
        super().__init__()
        A, B = cp.Parameter((p, p)), cp.Parameter((p, m))
        P, Y, squared_bound = cp.Variable((p, p), symmetric=True), cp.Variable((m, p)), cp.Variable()
        closed = A @ P + B @ Y
        constraints = [
            P >> np.eye(p),
            cp.bmat([[INNER_RATE * P, closed.T], [closed, P]]) >> 0,
            cp.bmat([[squared_bound * np.eye(m), Y], [Y.T, P]]) >> 0,
        ]
        # The trace makes the solution unique, without which it would have no derivative.
        problem = cp.Problem(cp.Minimize(squared_bound + cp.trace(P)), constraints)
        self.layer = CvxpyLayer(problem, parameters=[A, B], variables=[P, Y])

    def forward(self, A: torch.Tensor, B: torch.Tensor) -> torch.Tensor:
        # Stay with the default solver, SCS: diffcp 1.1.9 gives wrong gradients for LMIs that Clarabel has solved.
        P, Y = self.layer(A, B, solver_args={"eps": 1e-9, "max_iters": 100_000})
        return torch.linalg.solve(P, Y, left=False)


def train(data: kl.Trajectories, steps: int = 30) -> kl.Controller:
    plant, starts = kl.surrogate(data), torch.tensor(np.array([episode[0] for episode in data.states]))
    dictionary = kl.Autoencoder(data.n, latent=2)
    dictionary.adapt(torch.tensor(np.vstack(data.states)))
    gain_layer, optimiser = LeastInputGain(data.n + 2, data.m), torch.optim.Adam(dictionary.parameters(), lr=0.01)

    for step in range(steps):
        A, B = kl.edmd(data, dictionary)
        K = gain_layer(A, B)
        gamma = kl.ThresholdLayer(ALPHA)(A, B, K)
        loop = kl.ClosedLoop(dictionary, A, B, K, gamma, alpha=ALPHA)
        cost = kl.rollout(plant, loop, starts, steps=40).cost(Q, R).mean()

        optimiser.zero_grad()
        (cost.log() - 0.3 * gamma.log()).backward()
        optimiser.step()
        if step % 10 == 0:
            print(f"step {step}: gamma* {gamma.item():.3f}, cost {cost.item():.1f}")
    return loop.controller(data, Q=Q, R=R)


if __name__ == "__main__":
    torch.set_num_threads(1)
    pendulum, controller = kl.make_plant("pendulum"), train(kl.collect("pendulum"))
    controller.save(sys.argv[1] if len(sys.argv) > 1 else "outputs/own_lmi.safetensors")
    print(run := kl.simulate(pendulum, controller, pendulum.starts(200)))
    print(kl.claims(controller, run))
