"""The yardstick of training: whole runs with the hard trigger, and one score for them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koetc_learn.loop.closed_loop import ClosedLoop
from koetc_learn.loop.controller import Controller
from koetc_learn.models.surrogate import MEMBERS
from koetc_learn.training.region_term import RegionTerm
from koetc_learn.training.task import Figures, Task, Trials

ANY_LOST = 3.0  # one lost run outweighs any saving
CLOSE_CALL = 0.26  # a run that comes this near to being lost, on a log scale, begins to count
MOST_STRESSED = 0.95  # the stress must not push γ to 1, where the trigger changes in kind
WELL_SAVED = 0.9  # if the baseline saves a smaller share of the runs, the user is told
POOR_LINK_LOST, POOR_LINK_COST = 0.005, 5.0  # the share of runs, and the factor on the cost, that outages may take
WORST_RATIO = 1e9  # stands in for NaN and infinity
LEAST_GAIN, PATIENCE = 0.01, 3  # a stage stops after so many validations that together gain less


class Scores(NamedTuple):
    """One entry for each candidate. A lower score is better."""

    score: Tensor
    figures: dict[str, Tensor]  # the ratios to the baseline, and how many runs were lost that it saves

    def summary(self, candidate: int = 0) -> dict[str, float]:
        figures = {"score": self.score} | self.figures
        return dict(zip(figures, torch.stack(list(figures.values()))[:, candidate].tolist(), strict=True))


class Validation:
    """The score is the log of the messages, plus the price of each other figure, plus penalties above the ceilings."""

    def __init__(self, task: Task, rng: np.random.Generator, region: RegionTerm | None = None) -> None:
        self.task, self.region, scenario = task, region, task.scenarios(rng)
        with torch.no_grad():
            self.trials = task.trials(scenario, task.figures(task.run(task.baseline, scenario)))

    @torch.inference_mode()
    def judge(
        self,
        loop: ClosedLoop,
        trials: Trials | None = None,
        known: dict[str, float] | None = None,
        levels: Tensor | None = None,
    ) -> Scores:
        """`known` are the last candidate's figures on all trials. They show by what factor these trials are off.

        `levels` are those of `RegionTerm.judge`.
        """
        task, trials, policy = self.task, trials or self.trials, loop.policy
        gamma = policy.gamma.reshape(-1, 1)
        stressed = (gamma * task.stress).clamp_max(MOST_STRESSED).maximum(gamma)
        gamma = torch.where(trials.scenario.probe[..., 0], stressed, gamma)
        runs = loop.with_policy(gamma=gamma, deadband=policy.deadband.reshape(-1, 1))
        figures = task.figures(task.run(runs, trials.scenario))

        ratios = task.ratios(figures, trials, lambda values: values.sum((0, 2)))
        ratios = {name: ratio.nan_to_num(WORST_RATIO, WORST_RATIO) for name, ratio in ratios.items()}
        if known is not None:
            ratios = {name: ratio * known[name] / ratio[-1] for name, ratio in ratios.items()}
        risk = torch.maximum(*(risk_of(figures, trials, name) for name in ("end", "peak")))
        lost = (risk > 0).sum((0, 2)).to(risk)
        score = ANY_LOST * ((lost > 0) + (risk + CLOSE_CALL).relu().mean((0, 2)))
        for name, bound in task.bounds.items():
            figure = ratios[name].log()
            score = score + bound.price * figure + bound.surcharge * (figure - math.log(bound.ceiling)).relu()
        if self.region is not None:
            penalty, shares = self.region.judge(loop, levels)
            score, ratios = score + penalty, ratios | shares
        return Scores(score, ratios | {"lost": lost})

    def with_best_deadband(self, loop: ClosedLoop) -> tuple[float, dict[str, float]]:
        """The factor on the deadband that scores best, and its figures. Any other change moves that optimum."""
        scores = self.judge(
            loop.with_policy(deadband=loop.policy.deadband * self.task.tensor(self.task.deadband_factors))
        )
        return self.task.deadband_factors[best := int(scores.score.argmin())], scores.summary(best)

    def some_trials(self, count: int, rng: np.random.Generator) -> Trials:
        """`count` in a row for each member, which have every kind of run among them."""
        total = self.trials.saved.shape[-1]
        return self.trials.pick((rng.integers(total, size=(MEMBERS, 1)) + np.arange(count)) % total)

    def warnings(self, controller: Controller, result: dict[str, float], where: str) -> list[str]:
        warnings, task, saved = [], self.task, self.trials.saved
        if (share := float(saved.float().mean())) < WELL_SAVED:
            warnings.append(
                f"On the {where}, {task.baseline_name} fails in {1 - share:.0%} of the runs, and training says nothing "
                "about those. Check the fit, alpha and input_limits."
            )
        if result["lost"]:
            warnings.append(
                f"On the {where}, the controller fails in {result['lost']:.0f} of {saved.numel()} validation runs "
                f"in which {task.baseline_name} succeeds. {task.remedy}"
            )
        return warnings + self._link_warnings(controller, where)

    @torch.no_grad()
    def _link_warnings(self, controller: Controller, where: str) -> list[str]:
        """The score leaves out the longest outages, and is relative to a baseline that suffers the others too."""
        task, scenario, link = self.task, self.trials.scenario, self.task.problem.link
        if not link.loss:
            return []
        ideal = task.trials(scenario, task.figures(task.run(task.baseline, scenario.without_losses())))
        every = scenario.over(link, np.random.default_rng(0))
        real = task.figures(task.run(task.loop_of(controller), every))
        lost = float((ideal.saved & ~task.saves(scenario, real)).float().mean())
        cost = float(task.ratios(real, ideal, torch.sum)["cost"].nan_to_num(WORST_RATIO, WORST_RATIO))
        if lost < POOR_LINK_LOST and cost < POOR_LINK_COST:
            return []
        effect = f"{lost:.1%} of the runs fail" if lost >= POOR_LINK_LOST else f"they cost {cost:.2g} times as much"
        remedy = ["acknowledgements"] * link.blind + ['hold="predictive"'] * (not task.problem.hold.runs_model)
        return [
            f"The link is too poor for this plant: with its outages, on the {where}, {effect}. Try "
            + ", ".join([*remedy, "a faster link with shorter outages."])
        ]


def risk_of(figures: Figures, trials: Trials, name: str) -> Tensor:
    """For each run, the log of how far it ends or strays against what is allowed: above 0, it is lost."""
    (allowed, saved, _), worst = trials.references[name], math.log(WORST_RATIO)
    return torch.where(saved, (figures[name] / allowed).log().nan_to_num(worst, worst, -worst), -worst)


def has_stalled(scores: Sequence[float]) -> bool:
    return len(scores) > PATIENCE and min(scores[-PATIENCE:]) > min(scores[:-PATIENCE]) - LEAST_GAIN
