"""Any function of the error on evenly spaced cells, where K is one table of offsets and a product is a convolution.

It is an FFT pair or, on a line where the kernel is narrow or the FFT's noise would show, a direct sum by matrix
products. See docs/methods/kernels.md.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from largecommot.base.backend import EPSILON, Array, array_module
from largecommot.base.device import Device
from largecommot.base.threads import thread_count
from largecommot.core.distortions.cells import Cells
from largecommot.core.kernels.kernel import Error, Kernel

# The rounding of a convolution by FFT, for each halving of its length, as a share of the product of the two vectors'
# Euclidean lengths. Percival (2003) bounds it by 12 units of roundoff, which is 6 of these.
_NOISE_PER_LEVEL = 6 * EPSILON
# The shortest and the longest side of a block of the direct sum. Matrix products are at full speed between them.
_BLOCK_SIDES = (32, 256)


class Offsets:
    """The excess distortion of each offset up to `allowance`, beyond which the kernel is cut.

    `slack` is how far that can be from the distortion between the cells' own coordinates, which are rounded.
    """

    def __init__(self, cells: Cells, allowance: float) -> None:
        self.lengths = cells.lengths
        self.allowance = allowance
        self.reach = cells.reach(allowance)
        errors = cells.errors(self.reach)
        self.table = cells.table(errors)
        self.slack = sum(self._slack(cells, errors, axis) for axis in range(len(errors)))
        if cells.inexact:
            # No error is the only free one, and its miss was measured against the cheapest of the others.
            (profile,) = cells.profiles
            self.slack += cells.inexact * max(min(allowance, cells.span), profile[profile > 0].min())

    def _slack(self, cells: Cells, errors: list[np.ndarray], axis: int) -> float:
        shift = cells.spacings[axis].slack * (errors[axis] != 0)
        worst = 0.0
        for sign in (-1, 1) if shift.any() else ():
            moved = cells.table([*errors[:axis], errors[axis] + sign * shift, *errors[axis + 1 :]])
            matters = (np.minimum(moved, self.table) <= self.allowance) & (moved != self.table)
            worst = max(worst, float(np.abs(moved[matters] - self.table[matters]).max(initial=0)))
        return worst

    def error(self, slope: float) -> Error:
        relative = math.inf if self.slack == math.inf else math.expm1(min(slope * self.slack, 1))
        return Error(relative=relative, dropped=math.exp(-slope * self.allowance) if slope else 0.0)


class _Tabulated:
    """The table on a device. Forbidden and cut offsets have a distortion of 0, and are masked."""

    def __init__(self, offsets: Offsets, device: Device) -> None:
        self.offsets = offsets
        self.device = device
        kept = (offsets.table <= offsets.allowance) & (offsets.table < np.inf)
        self.mask = device.upload(kept)
        self.distortion = device.upload(offsets.table if kept.all() else np.where(kept, offsets.table, 0))
        self.size = math.prod(offsets.lengths)

    def entries(self, slope: float) -> Array:
        entries = self.distortion * -slope
        self.device.xp.exp(entries, out=entries)
        entries *= self.mask
        return entries


class Transforms(_Tabulated):
    """Calling it with a slope gives a kernel that multiplies by FFT."""

    def __init__(self, offsets: Offsets, device: Device) -> None:
        from scipy import fft

        super().__init__(offsets, device)
        # What wraps round from the far end must land on zeros.
        self.sizes = [
            fft.next_fast_len(length + reach, real=True)
            for length, reach in zip(offsets.lengths, offsets.reach, strict=True)
        ]
        self._fft = device.xp.fft if device.is_gpu else fft

    @property
    def _threads(self) -> dict[str, Any]:
        return {} if self.device.is_gpu or len(self.sizes) == 1 else {"workers": thread_count()}

    def forward(self, values: Array) -> Array:
        """Go one axis at a time, so that the padding's rows of zeros are never transformed."""
        spectrum = self._fft.rfft(values, self.sizes[-1], **self._threads)
        for axis in reversed(range(len(self.sizes) - 1)):
            spectrum = self._fft.fft(spectrum, self.sizes[axis], axis, **self._threads)
        return spectrum

    def backward(self, spectrum: Array) -> Array:
        """Return the cells of a convolution with a table whose first entry is its most negative offset."""
        inside = [
            slice(reach, reach + length) for reach, length in zip(self.offsets.reach, self.offsets.lengths, strict=True)
        ]
        for axis in range(len(self.sizes) - 1):
            spectrum = self._fft.ifft(spectrum, None, axis, **self._threads)[(slice(None),) * axis + (inside[axis],)]
        # A view would keep the padding alive.
        return self._fft.irfft(spectrum, self.sizes[-1], **self._threads)[..., inside[-1]].flatten()

    @cached_property
    def symmetric(self) -> bool:
        return np.array_equal(self.offsets.table, np.flip(self.offsets.table))

    def __call__(self, slope: float) -> "FourierKernel":
        return FourierKernel(self, slope)


class FourierKernel(Kernel):
    def __init__(self, transforms: Transforms, slope: float) -> None:
        self.transforms = transforms
        self.slope = slope
        self.shape = transforms.size, transforms.size
        self._entries = transforms.entries(slope)
        self._spectra: dict[bool, Array] = {}

    @cached_property
    def _noise(self) -> Array:
        """It stays on the device, so that a product does not wait for it."""
        flat = self._entries.ravel()
        return noise_share(self.transforms.sizes) * (flat @ flat) ** 0.5

    @cached_property
    def error(self) -> Error:  # type: ignore[override]
        return self.transforms.offsets.error(self.slope)._replace(noise=float(self._noise))

    def _spectrum(self, power: int, adjoint: bool) -> Array:
        transforms = self.transforms
        flipped = adjoint and not transforms.symmetric
        if not power and flipped in self._spectra:
            return self._spectra[flipped]
        table = self._entries * transforms.distortion**power if power else self._entries
        spectrum = transforms.forward(array_module(table).flip(table) if flipped else table)
        # The moments are seldom asked for twice at one slope.
        return spectrum if power else self._spectra.setdefault(flipped, spectrum)

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        transforms = self.transforms
        xp = array_module(values)
        spectrum = transforms.forward(values.reshape(transforms.offsets.lengths))
        sums = [transforms.backward(spectrum * self._spectrum(power, adjoint)) for power in range(order + 1)]
        # Below the noise a sum could come out as zero or negative.
        floors = [self._noise * (values @ values) ** 0.5, 0.0, 0.0]
        return [xp.maximum(term, floor, out=term) for term, floor in zip(sums, floors, strict=False)]


def noise_share(sizes: Sequence[int]) -> float:
    return _NOISE_PER_LEVEL * (math.log2(math.prod(sizes)) + 1)


class Diagonals(_Tabulated):
    """A line's K in square blocks, which are equal along each diagonal. Calling it with a slope gives a kernel."""

    def __init__(self, offsets: Offsets, device: Device) -> None:
        super().__init__(offsets, device)
        (self.reach,) = offsets.reach
        self.side = int(np.clip(self.reach // 2 + 1, *_BLOCK_SIDES))
        self.beside = -(-self.reach // self.side)
        # Entry (j, i) of a block belongs to the offset i - j, counted from that of the block's corner.
        self.places = device.upload(np.arange(self.side) - np.arange(self.side)[:, None] + self.side)

    def __call__(self, slope: float) -> "DirectKernel":
        return DirectKernel(self, slope)


class DirectKernel(Kernel):
    """All terms are positive, so tails keep their digits."""

    def __init__(self, diagonals: Diagonals, slope: float) -> None:
        self.diagonals = diagonals
        self.shape = diagonals.size, diagonals.size
        self.error = diagonals.offsets.error(slope)
        self._entries = diagonals.entries(slope)

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        diagonals = self.diagonals
        xp = array_module(values)
        side = diagonals.side
        count = -(-len(values) // side)
        blocks = xp.concatenate([values, xp.zeros(count * side - len(values))]).reshape(count, side)
        margin = xp.zeros((diagonals.beside + 1) * side - diagonals.reach)
        sums = []
        for power in range(order + 1):
            table = self._entries * diagonals.distortion**power if power else self._entries
            table = xp.concatenate([margin, table[::-1] if adjoint else table, margin])
            total = xp.zeros((count, side))
            for shift in range(-min(diagonals.beside, count - 1), min(diagonals.beside, count - 1) + 1):
                block = table[(diagonals.beside + shift) * side :][diagonals.places]
                total[max(shift, 0) : count + min(shift, 0)] += blocks[max(-shift, 0) : count - max(shift, 0)] @ block
            sums.append(total.ravel()[: len(values)])
        return sums
