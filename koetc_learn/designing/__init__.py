"""The design problem, and its solution for a fixed dictionary."""
