"""What the runs showed, in a few sentences."""

import math

from koetc_learn.evaluation.claims import Claims, optimism
from koetc_learn.evaluation.endings import endings_of
from koetc_learn.evaluation.report import Verdict
from koetc_learn.studies.contest import Contest
from koetc_learn.studies.measures import LEEWAY, SETTLING, STEADY
from koetc_learn.studies.rivals import ON_DELTA, OWN_CURVE, SAME_LIFT


def verdict_of(main: Contest, pushed: Contest | None, claims: Claims) -> Verdict:
    controller, ours, where = main.controller, main.figures, main.protocol.where
    # A deadband is the user's choice not to settle.
    must_settle = main.measure is SETTLING and not controller.deadband and ours.converged == ours.runs
    reached, aim = ("settled", "settle") if must_settle else ("converged", "converge")
    if lost := ours.runs - getattr(ours, reached):
        text = f"On {where}, {lost} of {ours.runs} runs did not {aim}"
        text += f" ({ours.diverged} diverged)" if ours.diverged else ""
        if main.comparison is not None:
            text += f", against {ours.runs - getattr(main.comparison.baseline, reached)} under the baseline"
        return Verdict("bad", f"{text}. They count as sending on every step.")
    if (ends := endings_of(main.run)).growing.any() or ends.offset.any():
        counts = {"grew again at the end": ends.growing.sum(), "kept an offset": ends.offset.sum()}
        seen = ", and ".join(f"{count} of {ours.runs} {what}" for what, count in counts.items() if count)
        return Verdict("bad" if ends.growing.any() else "caution", f"On {where}, all runs came near, but {seen}.")
    text = f"On {where}, " + ("the run " if ours.runs == 1 else f"all {ours.runs} runs ")
    comparison, better = _comparison(main)
    doubts = [
        (main.protocol.plant is None, f" {optimism(controller)} Nothing has been tested on the real plant."),
        (not claims.certified.holds, " The certificate does not cover this loop."),
        (claims.consistent.holds is False, " The data do not back the certificate everywhere."),
        (bool(controller.warnings), " Read the warnings."),
    ]
    caveats = "".join(doubt for applies, doubt in doubts if applies)
    return Verdict("good" if better and not caveats else "caution", f"{text}{comparison}.{_pushes(pushed)}{caveats}")


def _comparison(contest: Contest) -> tuple[str, bool]:
    """In words that continue the verdict, and whether it is in this controller's favour."""
    ours, comparison = contest.figures, contest.comparison
    measure = contest.measure if getattr(ours, contest.measure.saved) == ours.runs else STEADY
    text = f"converged, {measure.result(ours)}"
    if comparison is None or not all(getattr(comparison.baseline, name) > 0 for name in measure.labels):
        return text, True
    ratios = {name: getattr(ours, name) / getattr(comparison.baseline, name) for name in measure.labels}
    text += f". Against {comparison.against}: "
    text += ", ".join(f"{label} {ratios[name]:.2f}×" for name, label in measure.labels.items())
    beaten = [name for name, other in contest.rivals.items() if measure.beats(other, ours)]
    # A setting that only hindsight on these runs would pick is named, but does not lower the verdict.
    points = [point for name, points in comparison.frontiers(measure).items() if name != OWN_CURVE for point in points]
    named = beaten + [point.label for point in points if measure.beats(point.figures, comparison.ours)]
    text += f"; {named[0]} sends less at less {measure.labels[measure.price]}" if named else ""
    keeps_up = measure.matches_ours or (ratios[measure.price] <= 1 and ratios[measure.pace] <= LEEWAY)
    return text, ratios[measure.spent] <= 1 and keeps_up and not beaten


def _pushes(contest: Contest | None) -> str:
    if contest is None or contest.comparison is None:
        return ""
    ours, shares = contest.figures, contest.comparison.at_equal_cost()
    if ours.converged < ours.runs:
        return f" Under pushes at random times it loses {ours.runs - ours.converged} of {ours.runs} runs."
    named = {"the best clock's messages": shares.get(SAME_LIFT), "send-on-delta's": shares.get(ON_DELTA)}
    parts = [f"{share:.2f}× {name}" for name, share in named.items() if share and math.isfinite(share)]
    return f" Under pushes at random times, and at equal cost, it needs {' and '.join(parts)}." if parts else ""
