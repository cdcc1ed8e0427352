"""Figures, reports and studies: the whole jobs behind the commands."""
