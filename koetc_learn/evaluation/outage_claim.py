"""What is proved of a link's losses, and how often the link goes beyond that."""

from koetc_learn.control.controller import Controller
from koetc_learn.control.outages import remembers_inputs, why_no_proof


def outages_in_words(controller: Controller) -> str:
    link, outage = controller.link, controller.outage
    if outage is None or not controller.stands_outages:
        remedy = (
            "a lower gamma, or the static trigger" if link.acknowledged else "acknowledgements, or a shorter heartbeat"
        )
        reason = why_no_proof(controller.loop) or f"no V was found that falls across even one. Try {remedy}"
        return f"Nothing is proved about lost messages: {reason}."
    premise = ", provided that no acknowledgement is lost" * (link.acknowledged and remembers_inputs(controller.loop))
    decay = f"a second V shrinks by {outage.rate:.6g} a step"
    if not outage.from_silence and controller.hold_rule.runs_model:
        return (
            f"From the first delivery on, {decay} through any outage{premise}. That is only because the model "
            "predicts itself exactly, so it does not cover a push."
        )
    ends = "from one delivery or silent step to the next" if outage.from_silence else "from one delivery to the next"
    ends += ", down to a level that the deadband sets" * bool(outage.from_silence and controller.deadband)
    lost = f"{outage.losses} lost {'step' if link.acknowledged else 'message'}{'s' * (outage.losses > 1)}"
    return f"It stands an outage of {lost} in a row: {decay} {ends}{premise}. {_how_often(controller, outage.losses)}"


def _how_often(controller: Controller, losses: int) -> str:
    link, period = controller.link, controller.coords.sample_time
    if not link.acknowledged:
        chance = link.loss * max(link.down_again(1), link.down_again(2)) ** losses
        return f"On this link, up to {100 * chance:.2g}% of the messages begin a longer run of losses."
    if (share := link.stays_down**losses) < 1e-15:
        return "This link has next to no longer ones."
    steps = link.burst / link.loss / share
    return f"{100 * share:.2g}% of this link's outages are longer: one in {steps:.3g} steps" + (
        f", or {steps * period:.3g} s." if period else "."
    )
