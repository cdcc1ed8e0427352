"""End-to-end training. Read `stages.py` first. docs/method/training.md has the method, and what its heuristics earn."""
