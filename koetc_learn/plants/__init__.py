"""Benchmark plants, adapters for other libraries, and data collection."""
