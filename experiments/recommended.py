"""The settings that the README recommends, for the scripts that check them."""

import koetc_learn as kl

_EITHER = {"deadband": "auto", "progress": False}
RECOMMENDED = {
    "predictive": _EITHER | {"hold": "predictive", "objective": kl.Objective(region=1)},
    # For an actuator that can only hold its input.
    "zoh": _EITHER | {"trigger": "lyapunov", "objective": kl.Objective(region=1, transmissions=3), "steps": 400},
}
