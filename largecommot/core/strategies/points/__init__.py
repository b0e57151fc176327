"""Strategies for scattered points."""
