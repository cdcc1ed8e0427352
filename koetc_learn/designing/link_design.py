"""What a design does about a link that loses messages, besides running over it."""

import math
from dataclasses import replace

from koetc_learn.control.controller import Controller
from koetc_learn.control.feedback import time_constant
from koetc_learn.control.holds.base import Hold
from koetc_learn.control.link import Link
from koetc_learn.control.outages import certify_outages
from koetc_learn.synthesis.certificate import certify

# A blind link's heartbeat: so many of the loop's time constants, and so many of an unstable mode's. A hold that runs
# the model is wrong only by what it has not been told, and can wait longer.
HEARTBEAT, UNSTABLE_HEARTBEAT = 0.4, {False: 0.25, True: 1.0}
GAMMA_SHARES = (0.5, 0.25)


def usual_heartbeat(alpha: float, growth: float, hold: Hold) -> int:
    """`growth` is the largest modulus among the plant's modes."""
    unstable = UNSTABLE_HEARTBEAT[hold.runs_model] / math.log(growth) if growth > 1 else math.inf
    return max(int(min(HEARTBEAT * time_constant(alpha), unstable)), 1)


def link_warnings(link: Link, growth: float) -> list[str]:
    """The mean square of a mode is bounded only if outages end faster than it grows."""
    if not link.loss or link.stays_down * growth**2 < 1:
        return []
    return [
        f"The link is too poor for this plant, whatever the controller: a mode grows by {growth:.3g} a step, which "
        f"needs outages that are shorter than {1 / (1 - growth**-2):.3g} steps on average. The link's last "
        f"{link.burst:.3g}."
    ]


def with_outages(controller: Controller, lower_gamma: bool = False) -> Controller:
    """With its certificate for them. A threshold below γ* leaves spare attempts, if the usual outage needs them."""

    def losses(one: Controller) -> int:
        return one.outage.losses if one.outage else 0

    def proved(one: Controller) -> Controller:
        return replace(one, outage=certify_outages(one.loop, one.lyapunov))

    link, best = controller.link, proved(controller)
    if lower_gamma and link.loss and link.acknowledged and controller.trigger_rule.uses_gamma:
        for share in GAMMA_SHARES:
            if losses(best) < link.burst:
                lower = certify(best.A, best.B, best.gain, best.alpha, share * controller.gamma)
                best = max(best, proved(replace(controller, certificate=lower)), key=losses)
    return best
