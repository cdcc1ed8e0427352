"""Dictionaries of observables, and the lift that wraps one."""
