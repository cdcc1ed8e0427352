"""Fitting models to a log, and choosing among them."""
