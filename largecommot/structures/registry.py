"""Which structure serves which geometry. One that is not listed is treated as a dense matrix."""

from collections.abc import Callable
from typing import Any

from largecommot.geometry.cells import Cells
from largecommot.geometry.cloud import Cloud
from largecommot.geometry.geometry import Geometry
from largecommot.geometry.grid import Grid
from largecommot.geometry.line import Line
from largecommot.geometry.matrices import DenseMatrix, SparseMatrix
from largecommot.kernels.budget import Budget
from largecommot.structures.cell_nodes import CellsWithNodes
from largecommot.structures.cloud_nodes import CloudWithNodes
from largecommot.structures.grid import GridStructure, line_structure
from largecommot.structures.listed import FunctionStructure, ListedStructure
from largecommot.structures.matrices import SparseStructure
from largecommot.structures.structure import Structure


def _cloud_structure(cloud: Cloud, budget: Budget) -> Structure:
    """Under max_error a function is sparse, and a tree finds its pairs."""
    return (FunctionStructure if cloud.own_function and not cloud.metric.limited else CloudWithNodes)(cloud, budget)


STRUCTURES: dict[type[Geometry], Callable[[Any, Budget], Structure]] = {
    Line: line_structure,
    Grid: GridStructure,
    Cells: CellsWithNodes,
    Cloud: _cloud_structure,
    DenseMatrix: ListedStructure,
    SparseMatrix: SparseStructure,
}


def structure_of(geometry: Geometry, budget: Budget) -> Structure:
    return STRUCTURES.get(type(geometry), Structure)(geometry, budget)
