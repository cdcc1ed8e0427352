"""End-to-end learning of the lift and the gain."""
