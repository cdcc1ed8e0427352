"""The settings that the README recommends, for the scripts that check them."""

import koetc_learn as kl

_EITHER = {"objective": kl.Objective(region=1.0), "deadband": "auto", "progress": False}
RECOMMENDED = {
    "predictive": _EITHER | {"hold": "predictive"},
    "zoh": _EITHER | {"trigger": "lyapunov"},  # for an actuator that can only hold its input
}
