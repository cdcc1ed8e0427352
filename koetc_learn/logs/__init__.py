"""File formats to tables to episodes."""
