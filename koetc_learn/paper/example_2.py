"""Example 2: a polynomial plant with no exact lift."""

from pathlib import Path

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.design import design
from koetc_learn.dictionaries.polynomial import Polynomial
from koetc_learn.errors import KoetcError
from koetc_learn.paper.algorithm import algorithm_1
from koetc_learn.paper.experiments import (
    PrintedRun,
    Row,
    compared,
    lifting,
    matrices,
    record,
    three_panels,
    uncertified_loop,
)
from koetc_learn.plants.benchmarks import make_plant
from koetc_learn.report import figures
from koetc_learn.verify.simulator import simulate

PLANT = make_plant("polynomial")
PRINTED_GAIN = np.array([[-0.8742, -0.3989, -0.3779, -0.5845, -0.1581, 0.0301, 0.0463, -0.0157, 0.0084, -0.0071]])
PRINTED_GAMMA = 0.2237
ALPHA, START, STEPS = 0.7, [0.5, -0.5], 150
PLOTTED_ERRORS = (1.297, 0.034, 0.019, 0.018, 0.018, 0.090)  # read from the paper's figure, degrees 1 to 6
FLOOR = 1e-18  # of the bar chart


def logged() -> Trajectories:
    """The paper omits its logging gain and dither. We take the printed linear terms, and the benchmark's dither."""
    return record(PLANT, START, 0.3 * np.random.default_rng(0).normal(size=(150, 1)), PRINTED_GAIN[0, :2])


def run(out: Path) -> list[Row]:
    data = logged()
    ours = design(data, Polynomial(2, 3), ALPHA, Q=1, R=1)
    event = simulate(PLANT, ours, START, STEPS)
    three_panels(
        out / "example_2.png",
        "Example 2, our design of degree 3",
        event,
        simulate(PLANT, ours, START, STEPS, period=1),
    )
    gain = compared(
        "Example 2: gain and γ from closed-loop data",
        "γ = 0.2237",
        f"γ* = {ours.gamma_star:.4f} and {event.sent.sum()} events, with LQR on the nine monomials",
        abs(ours.gamma_star - PRINTED_GAMMA) < 5e-5,
        why_not="the data are not given, and the gain is one feasible point among many",
    )
    return [gain, *_printed_gain(out), *_degrees(data, out)]


def printed_algorithm_loop(data: Trajectories, degree: int) -> tuple[float, PrintedRun]:
    """Algorithm 1's γ* for the monomials up to `degree`, and the loop that it gives."""
    dictionary = Polynomial(2, degree)
    result, lift = algorithm_1(matrices(data, dictionary), ALPHA), lifting(dictionary)
    return result.gamma, uncertified_loop(PLANT, lambda x: result.K @ lift(x), result.gamma, START, STEPS, lift)


def _printed_gain(out: Path) -> list[Row]:
    cubic = lifting(Polynomial(2, 3))

    def as_listed(x: Array) -> Array:
        return np.r_[1, cubic(x)[[0, 1, 2, 3, 4, 5, 8, 5, 8]]]

    def graded(x: Array, constant: float = 1.0) -> Array:
        return PRINTED_GAIN @ np.r_[cubic(x), constant]

    listed = uncertified_loop(PLANT, lambda x: PRINTED_GAIN @ as_listed(x), PRINTED_GAMMA, START, STEPS, as_listed)
    event, periodic = (uncertified_loop(PLANT, graded, gamma, START, STEPS) for gamma in (PRINTED_GAMMA, 0.0))
    without = uncertified_loop(PLANT, lambda x: graded(x, 0.0), PRINTED_GAMMA, START, STEPS)
    three_panels(out / "example_2_printed.png", "Example 2, printed gain in graded order", event, periodic)
    tail, ends = np.linalg.norm(event.states[-50:], axis=1), np.linalg.norm(listed.states[-1])
    setting = "the nine monomials in graded order, then the constant; the trigger on x; 150 steps from [0.5, −0.5]"
    return [
        compared(
            "Example 2: the printed gain on the dictionary as listed",
            "converges",
            f"‖x‖ = {ends:.1e} after {len(listed.sent)} steps",
            ends < 0.1,
            why_not="the list repeats x1³ and x2³, which breaks the rank condition, and the gain fits another order",
        ),
        compared(
            "Example 2: events with the printed gain and γ",
            "31, read from the figure",
            str(event.sent.sum()),
            abs(event.sent.sum() - 31) <= 1,
            inferred=f"to within one event, with {setting}",
        ),
        compared(
            "Example 2: steady ‖x‖ with the printed gain",
            "0.012 to 0.021, read from the figure",
            f"{tail.min():.3f} to {tail.max():.3f}",
            np.allclose([tail.min(), tail.max()], [0.012, 0.021], atol=1e-3),
            why_not="the offset is of like size, and comes from the constant: without it ‖x‖ ends at "
            f"{np.linalg.norm(without.states[-1]):.0e}",
        ),
    ]


def _degrees(data: Trajectories, out: Path) -> list[Row]:
    def printed(degree: int) -> Array:
        return printed_algorithm_loop(data, degree)[1].states

    def ours(degree: int) -> Array:
        return simulate(PLANT, design(data, Polynomial(2, degree), ALPHA, Q=1, R=1), START, STEPS).states

    series: dict[str, list[float | str]] = {"the paper's figure": list(PLOTTED_ERRORS)}
    for label, states in (("LMIs as printed", printed), ("ours", ours)):
        series[label] = []
        for degree in range(1, 7):
            try:
                error = float(np.linalg.norm(states(degree)[-20:], axis=1).mean())
                series[label].append(error if error < 1e3 else "diverges")
            except KoetcError:
                series[label].append("no solution")
    _bar_chart(series, out / "example_2_degrees.png")
    texts = {
        label: ", ".join(e if isinstance(e, str) else f"{e:.3g}" if e > 1e-16 else "< 1e-16" for e in errors)
        for label, errors in series.items()
    }
    reasons = {
        "LMIs as printed": "with an inexact lift the T×p unknowns fit the residual, so the result hangs on the data "
        "and the "
        "solver; the constant is left out, as no α below 1 is feasible with it",
        "ours": "by design: without the constant and restricted to the row space, a loop that converges leaves no "
        "offset",
    }
    return [
        compared(
            f"Example 2: steady-state error for degrees 1 to 6, {label}",
            texts["the paper's figure"],
            texts[label],
            all(
                not isinstance(e, str) and abs(e / plotted - 1) < 0.2
                for e, plotted in zip(series[label], PLOTTED_ERRORS, strict=True)
            ),
            why_not=reason,
        )
        for label, reason in reasons.items()
    ]


def _bar_chart(series: dict[str, list[float | str]], path: Path) -> None:
    figure, (axes,) = figures.new_figure(1, 1, (8, 4))
    for index, (label, errors) in enumerate(series.items()):
        places, colour = np.arange(1, 7) + 0.27 * (index - 1), figures.COLOURS[index]
        axes.bar(
            places,
            [0 if isinstance(e, str) else max(e, 3 * FLOOR) for e in errors],
            0.25,
            label=label,
            color=colour,
        )
        for place, error in zip(places, errors, strict=True):
            if isinstance(error, str):
                axes.text(place, 3 * FLOOR, error, rotation=90, ha="center", fontsize=9, color=colour)
    axes.set(
        yscale="log",
        ylim=(FLOOR, 1e3),
        xlabel="degree of the dictionary",
        ylabel="mean ‖x‖ over the last 20 steps",
    )
    axes.set_title("Example 2: steady-state error (the shortest bars are below the scale)", fontsize=11)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figures.save(figure, path)
