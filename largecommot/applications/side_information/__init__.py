"""Side information, and noisy observations."""
