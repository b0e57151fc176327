"""Strategies for a product of lines."""
