"""Which geometry serves these coordinates under this metric."""

from collections.abc import Sequence

import numpy as np

from largecommot.core.distortions.cells import Cells, cells_of_grid, cells_under_points, on_cells
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.differences import DifferenceMetric
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.grid import Grid, grid_points
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import ErrorMetric, Metric, NamedMetric


def point_geometry(x: np.ndarray, y: np.ndarray, metric: Metric) -> Geometry:
    if isinstance(metric, DifferenceMetric) and (cells := cells_under_points(x, y, metric)):
        return cells
    if x.shape[1] > 1 or not isinstance(metric, NamedMetric):
        return Cloud(x, y, metric)
    sources = x.ravel()
    return Line(sources, sources if y is x else y.ravel(), metric)


def grid_geometry(sources: Sequence[np.ndarray], outputs: Sequence[np.ndarray], metric: Metric) -> Geometry:
    if isinstance(metric, DifferenceMetric) and (cells := cells_of_grid(sources, outputs, metric)):
        return cells
    if not isinstance(metric, NamedMetric):
        return Cloud(grid_points(sources), grid_points(outputs), metric)
    lines = [Line(x, y, metric) for x, y in zip(sources, outputs, strict=True)]
    return lines[0] if len(lines) == 1 else Grid(lines)


def axes_of(geometry: Geometry) -> tuple[Sequence[np.ndarray], Sequence[np.ndarray]] | None:
    """Return the axes of the letters and of the outputs, if each is a whole product of axes."""
    if isinstance(geometry, Line | Grid):
        lines = geometry.axes if isinstance(geometry, Grid) else [geometry]
        return [line.x for line in lines], [line.y for line in lines]
    if isinstance(geometry, Cells) and isinstance(geometry.rows, slice) and isinstance(geometry.columns, slice):
        return geometry.axes, geometry.axes
    return None


def remeasured(geometry: Geometry, metric: Metric) -> Geometry:
    """Return the same letters and outputs, which have coordinates, under another metric."""
    if axes := axes_of(geometry):
        return grid_geometry(*axes, metric)
    if isinstance(geometry, Cells) and isinstance(metric, ErrorMetric):
        cells = on_cells(geometry.axes, metric, geometry.rows, geometry.columns)
        return cells or Cloud(geometry.source_points(), geometry.reproduction_points(), metric)
    x = geometry.source_points()
    y = geometry.reproduction_points()
    assert x is not None and y is not None
    return point_geometry(x, y, metric)
