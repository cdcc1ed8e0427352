"""Example 1: the slow manifold, whose lift is exact."""

import time
from pathlib import Path

import numpy as np

from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.design import design, smallest_alpha
from koetc_learn.dictionaries.polynomial import Monomials
from koetc_learn.lmi.layers import GainLayer
from koetc_learn.loop.controller import Controller
from koetc_learn.paper.algorithm import algorithm_1
from koetc_learn.paper.experiments import Row, compared, matrices, record, shown, three_panels, uncertified_loop
from koetc_learn.plants.benchmarks import make_plant
from koetc_learn.report import figures
from koetc_learn.verify.simulator import simulate

PLANT = make_plant("slow_manifold")
DICTIONARY = Monomials([[1, 0], [0, 1], [2, 0]])
PRINTED_GAIN = np.array([[0.0206, -1.1109, -0.1530]])
ALPHA, START, STEPS = 0.9, [0.5, -0.4], 100


def logged() -> Trajectories:
    return record(PLANT, START, np.random.default_rng(0).normal(size=(45, 1)))


def run(out: Path) -> list[Row]:
    data = logged()
    printed = design(data, DICTIONARY, ALPHA, gain=PRINTED_GAIN)
    threshold = compared(
        "Example 1: γ* for the printed gain",
        "0.7664",
        f"{printed.gamma_star:.5f}",
        abs(printed.gamma_star - 0.7664) < 5e-5,
        inferred="α = 0.9, and S free in Theorem 2",
    )
    return [
        threshold,
        *_gains(data),
        *_events(printed, out),
        _taylor(data),
        _starts(printed, out),
        *_rates(data, out),
    ]


def _gains(data: Trajectories) -> list[Row]:
    result = algorithm_1(matrices(data, DICTIONARY), ALPHA)
    started = time.perf_counter()
    lqr = design(data, DICTIONARY, ALPHA, Q=1, R=1, backend="torch")
    seconds, best = time.perf_counter() - started, design(data, DICTIONARY, ALPHA, gain="max_gamma")
    ours = (
        f"Algorithm 1: {shown(result.K, 3)}, γ* = {result.gamma:.3f}. LQR: {shown(lqr.gain, 3)}, γ* = "
        f"{lqr.gamma_star:.3f}. "
        f"max_gamma: {shown(best.gain, 3)}, γ* = {best.gamma_star:.4f}"
    )
    times = f"{result.gain_seconds:.2f} s and {result.threshold_seconds:.2f} s; design, for both: {seconds:.2f} s"
    return [
        compared(
            "Example 1: the gain",
            shown(PRINTED_GAIN),
            ours,
            np.allclose(result.K, PRINTED_GAIN, atol=1e-3),
            why_not="Theorem 1 has no objective, so each solver returns another feasible gain",
        ),
        compared(
            "Example 1: solve times, gain and threshold",
            "0.4 s and 0.49 s",
            times,
            np.allclose([result.gain_seconds, result.threshold_seconds], [0.4, 0.49], rtol=0.2),
            why_not="times depend on the computer and the solver",
        ),
    ]


def _events(printed: Controller, out: Path) -> list[Row]:
    event, periodic = simulate(PLANT, printed, START, STEPS), simulate(PLANT, printed, START, STEPS, period=1)
    three_panels(out / "example_1.png", "Example 1, printed gain", event, periodic)
    events, effort = int(event.sent.sum()), [np.square(one.inputs).sum() for one in (event, periodic)]
    A, B = printed.A, printed.B
    lifted = [
        uncertified_loop(lambda z, u: A @ z + B @ u, PRINTED_GAIN.__matmul__, gamma, [*START, 0.05], STEPS)
        for gamma in (printed.gamma, 0.0)
    ]
    other = [np.square(one.inputs).sum() for one in lifted]
    return [
        compared(
            "Example 1: reduction in transmissions",
            "40 %",
            f"{events} events in {STEPS} steps",
            events == 60,
            inferred="100 steps from [0.5, −0.4], counting step 0",
        ),
        compared(
            "Example 1: number of events",
            "about 40 against 100",
            str(events),
            abs(events - 40) <= 4,
            why_not="a 40 % reduction leaves 60, so the text's two statements differ and the first one holds",
        ),
        compared(
            "Example 1: Σu², event- and time-triggered",
            "0.203 and 0.210",
            f"{effort[0]:.4f} and {effort[1]:.4f}",
            np.allclose(effort, [0.203, 0.210], atol=1e-3),
            why_not="the lifted model started at [0.5, −0.4, 0.05], as the paper's figure suggests although x1² is "
            "0.25, "
            f"comes closer ({other[0]:.4f} and {other[1]:.4f}, {lifted[0].sent.sum()} events), but event triggering "
            "still costs more",
        ),
    ]


def _taylor(data: Trajectories) -> Row:
    """The same LQR weights on the lifted model and on its linear part, which is the Taylor linearisation."""
    koopman = design(data, DICTIONARY, ALPHA, Q=1, R=1)
    linear = GainLayer(ALPHA, "torch")(koopman.A[:2, :2], koopman.B[:2]).numpy()
    taylor = design(data, DICTIONARY, ALPHA, Q=1, R=1, gain=np.c_[linear, 0.0])
    costs = [
        simulate(PLANT, controller, _random_starts(), STEPS, period=period).metrics().cost
        for controller, period in ((koopman, None), (koopman, 1), (taylor, 1))
    ]
    return compared(
        "Example 1: cost against a Taylor linearisation",
        "much lower",
        f"Koopman {costs[0]:.0f} event-triggered and {costs[1]:.0f} time-triggered; Taylor {costs[2]:.0f}",
        max(costs[:2]) < 0.8 * costs[2],
        inferred="LQR with Q = R = 1 for both, and the mean of Σ‖x‖² + u² over the ten random starts",
    )


def _random_starts() -> np.ndarray:
    return np.random.default_rng(0).uniform(-5, 5, (10, 2))


def _starts(printed: Controller, out: Path) -> Row:
    batch = simulate(PLANT, printed, _random_starts(), STEPS)
    figure, axes = figures.new_figure(1, 3, (12, 3.5))
    for index in range(2):
        axes[index].plot(batch.states[:, :31, index].T, linewidth=1)
        axes[index].set(xlabel="step", ylabel=f"x{index + 1}")
    norms = np.linalg.norm(batch.states, axis=2)
    axes[2].semilogy(norms.T, linewidth=1)
    axes[2].set(xlabel="step", ylabel="‖x‖")
    figure.suptitle("Example 1, printed gain: ten starts in ±5")
    figures.save(figure, out / "example_1_starts.png")
    return compared(
        "Example 1: ten random starts in ±5",
        "all decay exponentially",
        f"{batch.converged.sum()} of 10 converge, to ‖x‖ ≤ {norms[:, -1].max():.0e}",
        norms[:, -1].max() < 1e-6,
    )


def _rates(data: Trajectories, out: Path) -> list[Row]:
    def worst_ratio(alpha: float, R: float) -> float:
        controller = design(data, DICTIONARY, alpha, Q=1, R=R, backend="torch")
        z = controller.lift(simulate(PLANT, controller, START, STEPS).states)
        V = ((z @ controller.lyapunov) * z).sum(1)
        return (V[1:] / V[:-1]).max()

    alphas, efforts = np.linspace(0.4, 1, 31), (1, 100)
    worst = np.array([[worst_ratio(alpha, R) for R in efforts] for alpha in alphas])
    figure, (axes,) = figures.new_figure(1, 1, (5.5, 4))
    axes.plot(alphas, alphas, "--", color="grey", label="the bound")
    axes.plot(alphas, worst, "o", markersize=4, label=[f"LQR gain, R = {R}" for R in efforts])
    axes.set(xlabel="α", ylabel="max V(k+1) / V(k)", title="Example 1: decay against its bound")
    axes.legend()
    figures.save(figure, out / "example_1_alpha.png")
    violations, smallest = int((worst > alphas[:, None]).sum()), smallest_alpha(data, DICTIONARY)
    return [
        compared(
            "Example 1: max V(k+1)/V(k) for α from 0.4 to 1",
            "no violation",
            f"{violations} violations at {len(alphas)} rates, with two gains each",
            not violations,
        ),
        compared(
            "Example 1: smallest feasible α",
            "0.4, found empirically",
            f"{smallest:.4f}",
            0.3 < smallest <= 0.4,
            inferred="a grid of step 0.1; x1 decays at 0.6 whatever the input",
        ),
    ]
