"""The files that a controller is written to."""
