"""Judging a controller: simulation, the three claims, and regions of attraction."""
