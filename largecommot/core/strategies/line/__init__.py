"""Strategies for points on a line."""
