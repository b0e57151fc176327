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
from largecommot.structures.matrices import DenseStructure, SparseStructure
from largecommot.structures.structure import Structure

STRUCTURES: dict[type[Geometry], Callable[[Any, Budget], Structure]] = {
    Line: line_structure,
    Grid: GridStructure,
    Cells: CellsWithNodes,
    Cloud: CloudWithNodes,
    DenseMatrix: DenseStructure,
    SparseMatrix: SparseStructure,
}


def structure_of(geometry: Geometry, budget: Budget) -> Structure:
    return STRUCTURES.get(type(geometry), Structure)(geometry, budget)
