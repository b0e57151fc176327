"""Scalar quantisers, and their distance from R(D)."""
