"""The metrics, and the geometries of letters and outputs: line, grid, cells, points and matrix."""
