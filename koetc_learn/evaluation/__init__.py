"""Simulator, metrics, baselines, plots and the report."""
