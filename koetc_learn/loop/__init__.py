"""The closed loop: estimator, trigger, hold and link, the one step, and the one rollout."""
