"""What runs: the controller, its trigger and hold, and the two ends of the link."""
