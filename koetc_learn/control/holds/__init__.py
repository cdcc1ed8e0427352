"""What the actuator's side does between messages. One file for each hold."""

from koetc_learn.control.holds import zero_order, predictive  # noqa: F401, I001  (in this order in errors)
