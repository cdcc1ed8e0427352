"""The three claims about a controller, kept apart."""

from typing import NamedTuple

from koetc_learn._support.display import html_table
from koetc_learn.control.controller import Controller
from koetc_learn.designing.evidence import POOR_FIT
from koetc_learn.evaluation.guarantee_check import violations
from koetc_learn.evaluation.run import Run

CONSISTENT_SHARE = 0.9
TITLES = {
    "certified": "Certified on the lifted model",
    "consistent": "Consistent with held-out data",
    "observed": "Observed on a plant",
}


class Claim(NamedTuple):
    """`holds` is None when the claim was not tested."""

    title: str
    holds: bool | None
    detail: str

    @property
    def answer(self) -> str:
        return {True: "yes", False: "NO", None: "not tested"}[self.holds]

    def __str__(self) -> str:
        return f"{self.title}: {self.answer}. {self.detail}"


class Claims(NamedTuple):
    certified: Claim
    consistent: Claim
    observed: Claim

    def __str__(self) -> str:
        return "\n".join(map(str, self))

    def _repr_html_(self) -> str:
        return html_table("Three claims", [(claim.title, f"{claim.answer}. {claim.detail}") for claim in self])


def claims(controller: Controller, run: Run | None = None) -> Claims:
    """What is proved of the lifted model, what held-out data say of that model, and what `run` showed."""
    certified = _certified(controller)
    untested = Claim(TITLES["consistent"], None, "There is no certificate for this trigger to test.")
    return Claims(certified, _consistent(controller) if certified.holds else untested, _observed(run))


def _certified(controller: Controller) -> Claim:
    trigger = controller.trigger_rule
    detail = trigger.guarantee(controller.policy, controller.hold_rule)
    if detail is None:
        return Claim(TITLES["certified"], False, f"The certificate does not cover {trigger!r} with this gain and hold.")
    if not trigger.built_in():
        if share := violations(controller):
            wrong = f"{trigger.label} states a guarantee, but V fails to shrink by α on {share:.2%} of sampled steps."
            return Claim(TITLES["certified"], False, wrong)
        detail += f" (as {trigger.label} states; a search found no counterexample, and the proof is its author's)"
    if controller.input_limits is not None:
        detail += ", while no input saturates"
    if controller.observer is not None:
        detail += ", for as long as set-point and load rest" * bool(controller.track)
        rate = controller.observer.decay_rate
        detail += f". The model is that of the observer's estimate, whose own error decays at α = {rate:.6g}"
    return Claim(TITLES["certified"], controller.certificate.margin > 0, f"{detail}. This is no proof about the plant.")


def _consistent(controller: Controller) -> Claim:
    title, held_out = TITLES["consistent"], controller.info.get("held_out")
    if held_out is None:
        return Claim(title, None, "The data are too few to hold any out.")
    fit = held_out["fit_one_step"]
    detail = (
        f"The certificate tolerates the model's error on {held_out['tolerated']:.0%} of {held_out['samples']} samples"
    )
    detail += f" ({CONSISTENT_SHARE:.0%} needed)" + ("." if fit is None else f"; the one-step fit is {fit:.0%}.")
    if not controller.trigger_rule.uses_gamma:
        detail += " That is for the errors that the static trigger lets through; this one may let others."
    if controller.observer is not None:
        detail += " The observer's model was fitted to these samples too, so this is optimistic."
    return Claim(title, held_out["tolerated"] >= CONSISTENT_SHARE and (fit is None or fit >= POOR_FIT), detail)


def _observed(run: Run | None) -> Claim:
    title = TITLES["observed"]
    if run is None:
        return Claim(title, None, "No plant was simulated.")
    metrics = run.metrics()
    detail = f"{metrics.converged} of {metrics.runs} runs converged"
    detail += f" and {metrics.diverged} diverged" if metrics.diverged else ""
    if run.on_surrogate:
        return Claim(title, None, f"On the surrogate, which is not the plant, {detail}.")
    detail += f"; with 95% confidence, at least {metrics.converged_at_least:.1%} of such starts do."
    return Claim(title, metrics.converged == metrics.runs, detail)
