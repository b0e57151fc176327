"""Geometries as JSON, so that a saved solution can be checked again."""

from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.documents import array_from_json, from_json
from largecommot.base.errors import InputError
from largecommot.base.stored import stored
from largecommot.core.distortions.building import point_geometry
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.differences import Difference, DifferenceMetric
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.matrices import DenseMatrix, SparseMatrix, checked_dense, checked_sparse
from largecommot.core.distortions.metrics import NAMED_METRICS, OwnMetric
from largecommot.core.distortions.naming import STORED_METRICS


@stored("unsaved")
class Unsaved(Geometry):
    """What a file knows of a distortion that it does not hold: a function, or one from before release 0.4.0."""

    def __init__(self, shape: tuple[int, int], x: np.ndarray | None, y: np.ndarray | None, metric: str) -> None:
        self._shape = shape
        self.x = x
        self.y = y
        if x is not None:
            function = Difference(self._missing) if metric == Difference.name else OwnMetric(function=self._missing)
            self.metric = NAMED_METRICS[metric]() if metric in NAMED_METRICS else function

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def dimensions(self) -> int:
        return 1 if self.x is None else self.x.shape[1]

    def source_points(self) -> np.ndarray | None:
        return self.x

    def reproduction_points(self) -> np.ndarray | None:
        return self.y

    def _missing(self, *arguments: Any) -> Any:
        raise InputError(
            "The file of this result does not hold its distortion. Build the problem again, and attach it with "
            "dataclasses.replace(result, problem=problem)."
        )

    block = select = identity = _missing  # type: ignore[assignment]

    def describe(self) -> str:
        return "{:,} x {:,} distortion".format(*self.shape)


def geometry_content(geometry: Geometry) -> dict[str, Any] | None:
    """Return None for a distortion that JSON cannot hold."""
    if isinstance(geometry, DenseMatrix):
        return {"matrix": geometry.distortion}
    if isinstance(geometry, SparseMatrix):
        return {"sparse": sparse_content(geometry.distortion)}
    if geometry.metric is None or geometry.metric.name not in STORED_METRICS:
        return None
    metric: dict[str, Any] = {"metric": geometry.metric.name, "max_error": geometry.metric.limit}
    if isinstance(geometry.metric, DifferenceMetric):
        metric["parameters"] = geometry.metric.parameters
    if isinstance(geometry, Cells):
        chosen = {"rows": geometry.rows, "columns": geometry.columns}
        listed = {side: cells for side, cells in chosen.items() if not isinstance(cells, slice)}
        return metric | {"cells": {"axes": list(geometry.axes), **listed}}
    if isinstance(geometry, Grid):
        return metric | {"axes": [{"x": line.x, "y": line.y} for line in geometry.axes]}
    return metric if isinstance(geometry, Line | Cloud) else None


def geometry_from_content(content: Any, x: Any, y: Any) -> Geometry:
    """The points x and y stand elsewhere in the file."""
    if "matrix" in content:
        return checked_dense(array_from_json(content["matrix"]))
    if "sparse" in content:
        return checked_sparse(sparse_from_content(content["sparse"]))
    metric: Any = STORED_METRICS[content["metric"]](
        **content.get("parameters", {}), limit=from_json(content["max_error"])
    )
    if cells := content.get("cells"):
        chosen = (np.array(cells[side], np.int64) if side in cells else slice(None) for side in ("rows", "columns"))
        return Cells([np.array(axis, float) for axis in cells["axes"]], metric, *chosen)
    if "axes" in content:
        return Grid([Line(np.array(axis["x"], float), np.array(axis["y"], float), metric) for axis in content["axes"]])
    return point_geometry(x, x if np.array_equal(x, y) else y, metric)


def sparse_content(matrix: sparse.csr_array) -> dict[str, Any]:
    """With these names, scipy.sparse.load_npz reads the matrix from a .npz file too."""
    return {
        "data": matrix.data,
        "indices": matrix.indices,
        "indptr": matrix.indptr,
        "shape": matrix.shape,
        "format": "csr",
    }


def sparse_from_content(content: Any) -> sparse.csr_array:
    parts = np.array(content["data"], float), np.array(content["indices"], int), np.array(content["indptr"], int)
    matrix = sparse.csr_array(parts, shape=tuple(content["shape"]))
    matrix.check_format(full_check=True)
    return matrix
