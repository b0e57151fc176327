"""Kernels that compute exp(-slope * d) on the GPU as they go, and never store it."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from largecommot.base.backend import Array, array_module
from largecommot.base.device import Device
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.metrics import NamedMetric
from largecommot.core.kernels.band import Band
from largecommot.core.kernels.cuda.launch import BLOCK, lanes_for, launch
from largecommot.core.kernels.kernel import FLUSHED, TRUNCATED, Error, Kernel

# Cells that one thread scans. It is an estimate, not a measurement.
_SCAN_CHUNK = 64
# CHUNK in scan_line.cu.
_LINE_CHUNK = 8
# A large card runs about this many threads at once: 2,048 on each of 128 multiprocessors.
_CARD_THREADS = 1 << 18
# A thread is worth starting for this many entries. It is an estimate, not a measurement.
_THREAD_ENTRIES = 16


class Uploaded(ABC):
    """Data on the device, for the product (side 0) and the adjoint (side 1). Calling it with a slope gives a kernel."""

    shape: tuple[int, int]
    error: Error
    visits = 0

    @abstractmethod
    def run(self, side: int, values: Array, out: Array, slope: np.float64, order: np.int32) -> None: ...

    def __call__(self, slope: float) -> "FusedKernel":
        return FusedKernel(self, slope)


class FusedKernel(Kernel):
    def __init__(self, data: Uploaded, slope: float) -> None:
        self.data = data
        self.slope = slope
        self.shape = data.shape
        self.error = data.error
        self.visits = data.visits

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        xp = array_module(values)
        out = xp.empty((order + 1, self.shape[adjoint], *values.shape[1:]))
        self.data.run(int(adjoint), xp.ascontiguousarray(values), out, np.float64(self.slope), np.int32(order))
        return [out[power] for power in range(order + 1)]


def _upload(device: Device, array: np.ndarray, dtype: type = np.float64) -> Array:
    return device.upload(np.ascontiguousarray(array, dtype=dtype))


class Windows(Uploaded):
    error = TRUNCATED

    def __init__(self, band: Band, device: Device) -> None:
        self.shape = band.shape
        self.metric = band.metric
        self.pairs = band.pairs
        self.points = [_upload(device, band.x), _upload(device, band.y)]
        self.shifts = [
            device.xp.zeros(size) if shift is None else _upload(device, shift)
            for shift, size in zip((band.row_shift, band.column_shift), band.shape, strict=True)
        ]
        self.windows = [
            (_upload(device, side.first, np.int64), _upload(device, side.stop, np.int64))
            for side in (band, band.transposed())
        ]

    def run(self, side: int, values: Array, out: Array, slope: np.float64, order: np.int32) -> None:
        rows = self.shape[side]
        batch = values.size // len(values)
        lanes = lanes_for(self.pairs / rows if batch < 32 else 1)
        threads = rows * batch * int(lanes)
        # A wide kernel has few nodes, whose long sums would leave most of the card idle. Those are summed in parts.
        parts = max(1, min(_CARD_THREADS // threads, self.pairs // (rows * int(lanes) * _THREAD_ENTRIES)))
        partial = out if parts == 1 else array_module(out).empty((len(out), parts, *out.shape[1:]))
        launch(
            "window_moments",
            threads * parts,
            *(self.points[side], self.points[1 - side], self.shifts[side], self.shifts[1 - side], *self.windows[side]),
            *(values, partial, np.int64(rows), np.int64(batch), np.int64(parts), slope),
            *(np.float64(self.metric.limit), np.int32(self.metric.power), order, lanes),
        )
        if parts > 1:
            out[...] = partial.sum(axis=1)


class StoredPairs(Uploaded):
    def __init__(self, distortion: sparse.csr_array, error: Error, device: Device) -> None:
        self.shape = distortion.shape
        self.error = error
        self.pairs = distortion.nnz
        self.sides = [
            (
                _upload(device, side.indptr, np.int64),
                _upload(device, side.indices, np.int64),
                _upload(device, side.data),
            )
            for side in (distortion, distortion.T.tocsr())
        ]

    def run(self, side: int, values: Array, out: Array, slope: np.float64, order: np.int32) -> None:
        rows = self.shape[side]
        lanes = lanes_for(self.pairs / rows)
        launch("csr_moments", rows * int(lanes), *self.sides[side], values, out, np.int64(rows), slope, order, lanes)


class PointBlocks(Uploaded):
    error = FLUSHED

    def __init__(self, points: Cloud, device: Device) -> None:
        assert isinstance(points.metric, NamedMetric)
        self.shape = points.shape
        self.visits = points.shape[0] * points.shape[1]
        self.metric = points.metric
        self.dimensions = points.x.shape[1]
        self.points = [_upload(device, points.x.T), _upload(device, points.y.T)]
        self.shifts = [_upload(device, points.row_minima), device.xp.zeros(points.shape[1])]

    def run(self, side: int, values: Array, out: Array, slope: np.float64, order: np.int32) -> None:
        launch(
            "point_moments",
            self.shape[side],
            *(self.points[side], self.points[1 - side], self.shifts[side], self.shifts[1 - side], values, out),
            *(np.int64(self.shape[side]), np.int64(self.shape[1 - side]), np.int64(self.dimensions), slope),
            *(np.float64(self.metric.limit), np.int32(self.metric.power), order),
        )


class Scan:
    """The recursion of `HostScan`, in chunks whose ends form a shorter recursion of the same kind."""

    def __init__(self, decay: Array) -> None:
        self.decay = array_module(decay).ascontiguousarray(decay)

    def __call__(self, values: Array, backward: bool) -> Array:
        xp = array_module(values)
        values = xp.ascontiguousarray(values)
        length = len(values)
        batch = values.size // len(values)
        # A line that one block would hold stays in the cache however it is read.
        staged = batch == 1 and length > BLOCK * _LINE_CHUNK
        chunks = -(-length // (_LINE_CHUNK if staged else _SCAN_CHUNK))
        out = xp.empty_like(values)
        ends = xp.empty((chunks, batch))
        products = xp.empty(chunks)
        name, sizes = ("scan_line", [length]) if staged else ("scan_chunks", [length, batch, _SCAN_CHUNK])
        shape = *map(np.int64, sizes), np.int32(backward)
        if chunks > 1:
            launch(name, chunks * batch, self.decay, values, out, ends, products, *shape, np.int32(0))
            ends = Scan(products[1:])(ends, backward=False)
        launch(name, chunks * batch, self.decay, values, out, ends, products, *shape, np.int32(1))
        return out
