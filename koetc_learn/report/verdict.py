"""What the runs showed, in a few sentences, and what to do next."""

import math
from collections.abc import Iterator

from koetc_learn.report.comparison import ON_DELTA, OWN_CURVE, SAME_LIFT, Comparison
from koetc_learn.report.page import Advice, Verdict
from koetc_learn.report.protocol import LEEWAY, SETTLING, STEADY
from koetc_learn.verify.claims import Claims, certified_without_losses, optimism
from koetc_learn.verify.run import endings_of

BUSY_AT_REST = 0.05  # of the steps
SMALL_REGION = 0.15  # of the starts
RARE_OFFSET = 0.02  # of the runs: a disturbance can leave so many off their target by chance


def verdict_of(main: Comparison, pushed: Comparison | None, claims: Claims) -> Verdict:
    controller, ours, where = main.controller, main.figures, main.protocol.where
    # A deadband is the user's choice not to settle.
    must_settle = main.measure is SETTLING and not controller.deadband and ours.converged == ours.runs
    reached, aim = ("settled", "settle") if must_settle else ("converged", "converge")
    if lost := ours.runs - getattr(ours, reached):
        text = f"On {where}, {lost} of {ours.runs} runs did not {aim}"
        text += f" ({ours.diverged} diverged)" if ours.diverged else ""
        if main.rows:
            text += f", against {ours.runs - getattr(main.baseline, reached)} under the baseline"
        return Verdict("bad", f"{text}. They count as sending on every step.")
    if (ends := endings_of(main.run)).growing.any() or ends.offset.any():
        counts = {"grew again at the end": ends.growing.sum(), "kept an offset": ends.offset.sum()}
        seen = ", and ".join(f"{count} of {ours.runs} {what}" for what, count in counts.items() if count)
        return Verdict("bad" if ends.growing.any() else "caution", f"On {where}, all runs came near, but {seen}.")
    text = f"On {where}, " + ("the run " if ours.runs == 1 else f"all {ours.runs} runs ")
    words, better = _in_words(main)
    warnings = [
        (main.protocol.plant is None, f" {optimism(controller)} Nothing has been tested on the real plant."),
        (not claims.certified.holds, " The certificate does not cover this loop."),
        (claims.consistent.holds is False, " V does not decrease everywhere on held-out data."),
        (bool(controller.warnings), " Read the warnings."),
    ]
    caveats = "".join(warning for applies, warning in warnings if applies)
    return Verdict("good" if better and not caveats else "caution", f"{text}{words}.{_pushes(pushed)}{caveats}")


def _in_words(comparison: Comparison) -> tuple[str, bool]:
    """In words that continue the verdict, and whether it is in this controller's favour."""
    ours = comparison.figures
    measure = comparison.measure if getattr(ours, comparison.measure.saved) == ours.runs else STEADY
    text = f"converged, {measure.result(ours)}"
    if not comparison.rows or not all(getattr(comparison.baseline, name) > 0 for name in measure.labels):
        return text, True
    ratios = {name: getattr(ours, name) / getattr(comparison.baseline, name) for name in measure.labels}
    text += f". Against {comparison.against}: "
    text += ", ".join(f"{label} {ratios[name]:.2f}×" for name, label in measure.labels.items())
    beaten = [name for name, row in comparison.rows.items() if measure.beats(row.figures, ours)]
    # A setting that only hindsight on these runs would pick is named, but does not lower the verdict.
    points = [point for name, points in comparison.frontiers(measure).items() if name != OWN_CURVE for point in points]
    named = beaten + [point.label for point in points if measure.beats(point.figures, comparison.ours)]
    text += f"; {named[0]} sends less at less {measure.labels[measure.price]}" if named else ""
    keeps_up = measure.matches_ours or (ratios[measure.price] <= 1 and ratios[measure.pace] <= LEEWAY)
    return text, ratios[measure.spent] <= 1 and keeps_up and not beaten


def _pushes(comparison: Comparison | None) -> str:
    if comparison is None or not comparison.rows:
        return ""
    ours, shares = comparison.figures, comparison.at_equal_cost()
    if ours.converged < ours.runs:
        return f" Under impulse disturbances, {ours.runs - ours.converged} of {ours.runs} runs fail."
    named = {
        "the messages of the best periodic transmission": shares.get(SAME_LIFT),
        "those of send-on-delta": shares.get(ON_DELTA),
    }
    parts = [f"{share:.2f}× {name}" for name, share in named.items() if share and math.isfinite(share)]
    return (
        f" Under impulse disturbances at random times, and at equal cost, it needs {' and '.join(parts)}."
        if parts
        else ""
    )


class Findings:
    """`region` is its share of the starts, if this kind of controller has one."""

    def __init__(self, main: Comparison, pushed: Comparison | None, claims: Claims, region: float | None) -> None:
        self.main, self.pushed, self.claims, self.region = main, pushed, claims, region
        self.controller, self.figures, self.endings = main.controller, main.figures, endings_of(main.run)

    def advice(self, file: str) -> Advice:
        """`file` is where the controller is stored."""
        faults, gains, count = list(self._faults()), list(self._gains()), len(self.controller.warnings)
        reading = [f"Read the {'warning' if count == 1 else f'{count} warnings'} first."] * bool(count)
        if faults:
            return Advice("bad", "Change it before you use it.", [*reading, *faults, *gains])
        trial = (
            "It has been tested only on a model of your log. On the rig, limit the inputs and be ready to take over."
        )
        steps = [
            *reading,
            *gains,
            *[trial] * self.main.run.on_surrogate,
            f"To get C: koetc export controller={file} format=c",
        ]
        if gains or reading:
            return Advice("caution", "It works" + (", and could do better." if gains else ", with warnings."), steps)
        return Advice("good", "Try it on the rig." if self.main.run.on_surrogate else "Use it.", steps)

    def _faults(self) -> Iterator[str]:
        controller, ends, link = self.controller, self.endings, self.controller.link
        careful = [*["trigger=static"] * (controller.trigger != "static"), *self._training]
        better_link = ["link.acknowledged=true"] * link.blind + self._predictive * bool(link.loss)
        if lost := self.figures.runs - self.figures.converged + int(ends.growing.sum()):
            wider = "a log that covers those starts" if controller.observer is None else "a longer settling_time"
            remedies = [*better_link, *careful, *self._learning, wider]
            yield f"It fails in {lost} of {self.figures.runs} runs. {_try(remedies)}"
        elif self.pushed and (lost := self.pushed.figures.runs - self.pushed.figures.converged):
            remedies = [*self._for_a_region, *careful, "a log that reaches further"]
            yield f"Under impulse disturbances it fails in {lost} of {self.pushed.figures.runs} runs. {_try(remedies)}"
        if ends.offset.mean() > RARE_OFFSET:
            yield self._offset()
        if not self.claims.certified.holds and not certified_without_losses(controller).holds:
            yield f"The certificate does not cover this loop. {_try([*careful, 'a new design'])}"
        if self.claims.consistent.holds is False:
            remedies = [*(self._for_a_region or careful), *self._learning, "a longer settling_time"]
            yield f"V does not decrease everywhere on held-out data. {_try(remedies)}"

    def _gains(self) -> Iterator[str]:
        controller, rate = self.controller, self.figures.steady_rate
        if 0 < self.endings.offset.mean() <= RARE_OFFSET:
            yield self._offset()
        if controller.link.loss and not controller.stands_outages:
            yield f"Nothing is proved about lost messages. {_try(self._for_outages)}"
        if self.figures.converged < self.figures.runs:  # a lost run counts as sending, which says nothing of the rest
            return
        if not controller.deadband and controller.trigger_rule.sees_the_error and rate > BUSY_AT_REST:
            remedy = " ".join(["deadband=auto", *self._predictive])
            yield f"At rest it goes on sending, on {rate:.0%} of the steps. Try {remedy}."
        if simpler := self._simpler_and_better():
            lyapunov = ["trigger=lyapunov"] * (controller.trigger == "static" and not controller.hold_rule.runs_model)
            remedies = [*self._training, *self._predictive, *lyapunov * (not controller.noise.any()), *self._learning]
            yield f"It saves less than {simpler}. {_try(remedies or ['a higher ceiling in the objective'])}"
        if self.region is not None and self.region < SMALL_REGION and self._for_a_region:
            share = f"only {self.region:.0%}" if self.region >= 0.01 else "almost none"
            yield f"Its region of attraction holds {share} of the starts. {_try(self._for_a_region)}"

    def _offset(self) -> str:
        remedies = [*["a smaller deadband"] * bool(self.controller.deadband), *self._training, "a heartbeat"]
        runs = f"{self.endings.offset.sum()} of {self.figures.runs} runs"
        return f"It keeps a steady-state offset in {runs}. {_try(remedies)}"

    def _simpler_and_better(self) -> str | None:
        """The baseline or a clock. Send-on-delta has no certificate, so to send more than it is no fault."""
        main, spent, pushed = self.main, self.main.measure.spent, self.pushed
        if not main.rows:
            return None
        if getattr(main.figures, spent) > getattr(main.baseline, spent):
            return main.against
        clocks = [one.figures for name, one in main.matched.items() if name.startswith("periodic")]
        if any(main.measure.beats(clock, main.figures) for clock in clocks):
            return "periodic transmission"
        return (
            "periodic transmission, also under impulse disturbances"
            if pushed and pushed.at_equal_cost().get(SAME_LIFT, 0) > 1
            else None
        )

    @property
    def _training(self) -> list[str]:
        return ["koetc train"] * (self.controller.info.get("method") != "train")

    @property
    def _predictive(self) -> list[str]:
        return ["hold=predictive"] * (not self.controller.hold_rule.runs_model)

    @property
    def _learning(self) -> list[str]:
        lift = self.controller.lift_module
        linear = len(lift.mixing) == len(lift.scaling) and self.controller.policy.maps is None
        return ["dictionary=autoencoder"] * (linear and self.controller.observer is None)

    @property
    def _for_outages(self) -> list[str]:
        """First all that rules a proof out. A better link would not give one."""
        controller = self.controller
        needed = {
            "hold=zoh": not controller.hold_rule.built_in(),
            "dictionary=linear": controller.policy.coupled,
            "link.acknowledged=true": controller.link.blind,
        }
        if any(needed.values()):
            return [" ".join(key for key, applies in needed.items() if applies)]
        return [*["trigger=static"] * (controller.trigger != "static"), "a shorter heartbeat", "a longer settling_time"]

    @property
    def _for_a_region(self) -> list[str]:
        done = "region" in self.controller.info.get("training", {}).get("result", {})
        return [" ".join([*self._training, "objective=region"])] * (self.region is not None and not done)


def _try(remedies: list[str]) -> str:
    return f"Try {', or '.join(remedies)}."
