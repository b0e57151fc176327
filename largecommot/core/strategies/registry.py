"""Which strategy serves which geometry. One that is not listed is treated as a dense matrix."""

from collections.abc import Callable
from typing import Any

from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.matrices import DenseMatrix, SparseMatrix
from largecommot.core.kernels.budget import Budget
from largecommot.core.strategies.cells.nodes import CellsWithNodes
from largecommot.core.strategies.grid.strategy import GridStrategy, line_strategy
from largecommot.core.strategies.matrix.explicit import FunctionStrategy, ListedStrategy
from largecommot.core.strategies.matrix.sparse import SparseStrategy
from largecommot.core.strategies.points.on_cells import CloudOnCells
from largecommot.core.strategies.strategy import Strategy


def _cloud_strategy(cloud: Cloud, budget: Budget) -> Strategy:
    """Under max_error a function is sparse, and a tree finds its pairs."""
    return (FunctionStrategy if cloud.own_function and not cloud.metric.limited else CloudOnCells)(cloud, budget)


STRATEGIES: dict[type[Geometry], Callable[[Any, Budget], Strategy]] = {
    Line: line_strategy,
    Grid: GridStrategy,
    Cells: CellsWithNodes,
    Cloud: _cloud_strategy,
    DenseMatrix: ListedStrategy,
    SparseMatrix: SparseStrategy,
}


def strategy_of(geometry: Geometry, budget: Budget) -> Strategy:
    return STRATEGIES.get(type(geometry), Strategy)(geometry, budget)
