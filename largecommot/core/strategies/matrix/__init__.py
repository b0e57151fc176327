"""Strategies for distortions that are listed."""
