"""Models that can be stepped. `dynamics.py` has the one protocol, and the others its kinds and their predictions."""
