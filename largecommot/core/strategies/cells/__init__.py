"""Strategies for the cells of a grid, under any function of the error."""
