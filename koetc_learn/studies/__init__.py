"""Whole jobs behind the commands: a judged run, an ablation, the inspection of a log."""
