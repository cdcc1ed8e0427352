"""Train an autoencoder for γ* and the closed-loop cost, in a loop of plain PyTorch.

python experiments/own_loop.py [where to save the controller]
"""

import sys

import numpy as np
import torch

import koetc_learn as kl

ALPHA, Q, R = 0.95, 1.0, 0.1


def train(data: kl.Trajectories, steps: int = 60, seed: int = 0) -> kl.Controller:
    """It sees the log alone: the runs take place on a surrogate, from the log's own starts."""
    plant, starts = kl.surrogate(data), torch.tensor(np.array([episode[0] for episode in data.states]))
    dictionary = kl.Autoencoder(data.n, seed=seed)
    dictionary.adapt(torch.tensor(np.vstack(data.states)))
    # The weights that the gain layer gives to the observables are learned too. The runs are judged by Q and R.
    log_weights = torch.zeros(data.n + dictionary.latent, dtype=torch.float64, requires_grad=True)
    gain_layer, threshold_layer = kl.GainLayer(ALPHA, R=R), kl.ThresholdLayer(ALPHA)
    optimiser = torch.optim.Adam([{"params": dictionary.parameters()}, {"params": [log_weights], "lr": 0.1}], lr=0.01)

    for step in range(steps):
        A, B = kl.edmd(data, dictionary)
        K = gain_layer(A, B, Q=log_weights.exp())
        gamma = threshold_layer(A, B, K)
        loop = kl.ClosedLoop(dictionary, A, B, K, gamma, alpha=ALPHA)
        run = kl.rollout(plant, loop, starts, steps=40)
        cost, messages = run.cost(Q, R).mean(), run.sent.sum(-1).mean()

        optimiser.zero_grad()
        (cost.log() - 0.3 * gamma.log() + 0.3 * messages.log()).backward()
        torch.nn.utils.clip_grad_norm_(dictionary.parameters(), 1.0)
        optimiser.step()
        if step % 10 == 0:
            print(f"step {step}: gamma* {gamma.item():.3f}, cost {cost.item():.1f}, {messages.item():.1f} messages")
    return loop.controller(data, Q=Q, R=R)


if __name__ == "__main__":
    torch.set_num_threads(1)  # on tensors this small, threads only wait for each other
    pendulum, log = kl.make_plant("pendulum"), kl.collect("pendulum")
    trained, linear = train(log), kl.design(log, kl.Polynomial(2, degree=1), ALPHA, Q=Q, R=R)
    trained.save(path := sys.argv[1] if len(sys.argv) > 1 else "outputs/own_loop.safetensors")
    for name, controller in ((path, kl.load(path)), ("linear design", linear)):
        found = kl.simulate(pendulum, controller, pendulum.starts(200)).metrics()
        print(
            f"{name}: gamma* {controller.gamma_star:.3f}, cost {found.cost:.1f}, sent on {found.sent:.1%} of the "
            f"steps; {found.converged} of {found.runs} runs converged"
        )
