"""Files: logs that are read, and controllers, models and checkpoints that are saved."""
