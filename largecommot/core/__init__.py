"""The solver of R(D). It names no application."""
