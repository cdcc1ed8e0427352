"""The reproduction of "Koopman-Based Event-Triggered Control from Data"."""
