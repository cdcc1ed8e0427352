"""When to send. One file for each trigger."""

from koetc_learn.control.triggers import static, dynamic, lyapunov, periodic  # noqa: F401, I001  (in this order in errors)
