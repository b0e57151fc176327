"""Checking and discretising sources, and the distortions between their letters."""
