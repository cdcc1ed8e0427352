"""Episodes, the operating point, noise and diagnostics."""
