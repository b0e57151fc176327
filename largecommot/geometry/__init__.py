"""Distortions: the metrics, and the line, grid, cloud and matrices that they are measured on."""
