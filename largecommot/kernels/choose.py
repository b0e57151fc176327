"""Pick the kernel that suits a geometry, a slope and a device."""

import math
from collections.abc import Callable

import numpy as np

from largecommot.base.device import Device
from largecommot.base.resources import available_memory
from largecommot.geometry.cloud import Cloud
from largecommot.geometry.geometry import Geometry
from largecommot.geometry.grid import Grid
from largecommot.geometry.line import Line
from largecommot.geometry.matrices import SparseMatrix
from largecommot.geometry.metrics import NamedMetric
from largecommot.geometry.pairs import BYTES_PER_PAIR, shifted
from largecommot.kernels.band import Band, line_band
from largecommot.kernels.cuda import fused
from largecommot.kernels.gridding import gridding
from largecommot.kernels.hamming import Matches
from largecommot.kernels.kernel import CUT, DEEP, Family, Kernel
from largecommot.kernels.lattice import Lattice, lattice_suits, nodes_per_point
from largecommot.kernels.recursive import HostScan, Recursion
from largecommot.kernels.separable import grid_kernel
from largecommot.kernels.sparse import SparsePairs
from largecommot.kernels.tiles import KEPT_ENTRIES, dense_tiling

# Up to this many pairs, one dense product beats any structure.
SMALL_PAIRS = 1 << 15
# A truncated kernel is built for slopes within this factor either way, so that small changes reuse it.
_SLOPE_MARGIN = 1.08
_CSR_BUDGET = 4e9


class Rebuilt:
    """Kernels whose structure suits only a range of slopes: reach grows as the slope falls."""

    def __init__(self, build: Callable[[float], tuple[Family, float, float]]) -> None:
        self._build = build
        self._current: tuple[Family, float, float] | None = None

    def __call__(self, slope: float) -> Kernel:
        current = self._current
        if current is None or not current[1] <= slope <= current[2]:
            # Let go of the old structure before the new one takes its memory.
            current = self._current = None
            current = self._current = self._build(slope)
        return current[0](slope)


def kernel_family(geometry: Geometry, device: Device, *, newton: bool = False, batch: int = 1) -> Family:
    """Return the kernels of a reduced geometry. With `newton`, they also solve Newton systems."""
    pairs = geometry.shape[0] * geometry.shape[1]
    # Sparse Hessians are so much slower per entry that Newton's method treats a fairly full matrix as dense.
    if isinstance(geometry, SparseMatrix) and not (newton and 10 * geometry.distortion.nnz > pairs):
        return _sparse_family(geometry, np.inf, device)
    if pairs <= (SMALL_PAIRS if batch == 1 else SMALL_PAIRS // 4):
        return dense_tiling(geometry, device)
    if isinstance(geometry, Line):
        return _line_family(geometry, device, newton, batch)
    if isinstance(geometry, Grid):
        if newton:
            return kernel_family(geometry.select(slice(None), slice(None)), device, newton=True)
        cells = max(geometry.shape)
        axes = [kernel_family(axis, device, batch=max(2, cells // max(axis.shape))) for axis in geometry.axes]
        return lambda slope: grid_kernel([axis(slope) for axis in axes])
    if isinstance(geometry, Cloud):
        return _points_family(geometry, device, newton)
    return dense_tiling(geometry, device)


def _allowance(slope: float) -> float:
    return CUT / slope if slope > 0 else math.inf


def _sparse_family(geometry: Geometry, allowance: float, device: Device) -> Family:
    distortion = shifted(geometry.within(geometry.row_minima + allowance), geometry.row_minima)
    leak = math.exp(-CUT if allowance < math.inf else -DEEP)
    return fused.StoredPairs(distortion, leak, device) if device.is_gpu else SparsePairs(distortion, leak)


def _line_family(line: Line, device: Device, newton: bool, batch: int) -> Family:
    metric = line.metric
    if not metric.limited and metric.name == "hamming":
        return Matches(line, device)
    # A recursion costs as much per cell as a few hundred columns of a matrix product.
    if not metric.limited and metric.name == "absolute" and (batch == 1 or device.is_gpu or min(line.shape) > 600):
        return Recursion(line, device, fused.Scan if device.is_gpu else HostScan)

    def of_band(band: Band) -> Family:
        return fused.Windows(band, device) if device.is_gpu else band.family(batch, newton)

    def build(slope: float) -> tuple[Family, float, float]:
        low, high = slope / _SLOPE_MARGIN, slope * _SLOPE_MARGIN
        band = line_band(line, _allowance(low))
        factorable = metric.name == "squared" and not metric.limited and not newton and slope > 0
        if factorable and lattice_suits(line, high) and band.pairs > 1.5 * nodes_per_point(low, high) * sum(line.shape):
            return Lattice(line, band, low, high, of_band), low, high
        return of_band(band), low, 2 * high

    return Rebuilt(build)


def _points_family(points: Cloud, device: Device, newton: bool) -> Family:
    def all_pairs() -> Family:
        fusable = device.is_gpu and isinstance(points.metric, NamedMetric)
        return fused.PointBlocks(points, device) if fusable else dense_tiling(points, device)

    if not points.searchable:
        return all_pairs()

    def build(slope: float) -> tuple[Family, float, float]:
        low, high = slope / _SLOPE_MARGIN, slope * _SLOPE_MARGIN
        pairs, every = points.estimate_pairs(points.row_minima + _allowance(low)), math.prod(points.shape)
        # Sparse products run several times slower per entry than dense ones, and sparse Hessians far slower.
        sparse_enough = pairs * (30 if newton else 5) < every
        sparse_enough &= BYTES_PER_PAIR * pairs < min(_CSR_BUDGET, 0.8 * available_memory())
        # In entries of a dense product that stays in the cache. Larger ones wait for memory and for exponentials.
        budget = 4 * pairs if sparse_enough else every * (1 if every <= KEPT_ENTRIES else 3)
        if not newton and not device.is_gpu and (factors := gridding(points, low, high, budget)):
            return factors, low, high
        if sparse_enough:
            return _sparse_family(points, _allowance(low), device), low, 1.5 * slope
        return all_pairs(), 0.0, 2 * slope

    return Rebuilt(build)
