"""A controller's runs by one measure, beside its rivals'."""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from koetc_learn._support.tables import Rows
from koetc_learn.control.controller import Controller
from koetc_learn.designing.problem import Problem
from koetc_learn.errors import KoetcError
from koetc_learn.studies.measures import PUSHES
from koetc_learn.studies.protocol import Protocol
from koetc_learn.studies.rivals import EVERY_STEP, Comparison


class Contest:
    """There are no rivals without the `problem` that they are designed for."""

    def __init__(self, controller: Controller, protocol: Protocol, problem: Problem | None) -> None:
        self.controller, self.protocol, self.measure = controller, protocol, protocol.measure(controller)
        self.run, self.figures, _ = outcome = protocol.outcomes(controller)[0]
        self.comparison: Comparison | None = None
        if problem is not None:
            with suppress(KoetcError):  # a lift can be feasible where the linear model is not
                self.comparison = Comparison(outcome, problem, protocol, self.measure.curve_starts)
        self.rivals = {name: row.figures for name, row in self.comparison.rows.items()} if self.comparison else {}

    @property
    def title(self) -> str:
        if self.measure is PUSHES:
            return "Under pushes at random times"
        return "Against the baselines" if self.rivals else "Result"

    def table(self) -> Rows:
        """Only this controller and the baseline's trigger have a γ*."""
        rows, columns = {"this controller": self.figures} | self.rivals, self.measure.columns
        gammas = {"this controller": self.controller.gamma_star}
        if self.comparison is not None:
            gammas |= {name: self.comparison.linear.gamma_star for name in list(self.rivals)[:1] if name != EVERY_STEP}
        return [["", "γ*", *columns]] + [
            [name, f"{gammas[name]:.4f}" if name in gammas else "", *(cell(one) for cell in columns.values())]
            for name, one in rows.items()
        ]

    def record(self) -> dict[str, Any]:
        return {
            **{name: getattr(self.figures, name) for name in ("sent", "cost", "runs", "converged")},
            "compared_with": {name: asdict(one) for name, one in self.rivals.items()},
            "at_equal_cost": self.comparison.at_equal_cost() if self.comparison else {},
            "with_leeway": self.comparison.at_equal_cost(self.measure.leeway) if self.comparison else {},
        }


def under_pushes(controller: Controller, protocol: Protocol, problem: Problem | None) -> Contest | None:
    """From a start, a clock sends just when it is needed. Pushes show what a trigger is for.

    Unless they are asked for, they need rivals to compare with, and no observer, whose runs have later events anyway.
    """
    if protocol.pushes is None and (problem is None or controller.observer is not None):
        return None
    return Contest(controller, replace(protocol, pushes=protocol.pushes or "auto"), problem)
