"""`sweep`, `Curve`, the bounds between points, and their plots."""
