"""What the search for atoms asks of a geometry. Nothing here enters a bound: it only guides the search."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from largecommot.base.backend import Array, array_module, scalars, to_host
from largecommot.base.device import Device
from largecommot.core.distortions.pairs import merged
from largecommot.core.kernels.hessian_kernel import RoughKernel
from largecommot.core.kernels.kernel import STARVED, Kernel

if TYPE_CHECKING:
    from largecommot.core.strategies.scaled_problem import ScaledProblem

# The Hessian leaves out pairs whose kernel entry is below exp(-ROUGH_CUT) of their row's largest.
ROUGH_CUT = 12.0
# The ridge is this times the root of the gap. Empirical: see the benchmark suite `distortions`.
_RIDGE = 0.01
# Near-duplicate outputs need this much to be factored at all.
_LEAST_RIDGE = 1e-8
# Up to this many outputs the marginal alone meets the tolerance, with no repair of the dual.
_FEW_OUTPUTS = 2048
# Beyond this many outputs, repairing the dual takes more time and memory than the rounds that it saves.
_REPAIRED_OUTPUTS = 1 << 21
# A certificate may put a floor under all outputs. It is far below this.
NO_MASS = 1e-100
# A marginal with more than this many times the atoms of a cold start is a density, or was found by another method.
_MOST_KEPT = 8
# One that uses no more than this share of the outputs is neither.
_SURELY_FEW = 0.05


class Blocking(NamedTuple):
    """How the quadratic programme is cut up: `whole` unknowns are solved together, and more in blocks of `size`.

    Up to `interpreted` of them, that is done without the compiled loops, which take half a second to load. Those must
    lie along a line, in order.
    """

    whole: int
    size: int
    interpreted: int = 0


# A Hessian from merged letters needs larger blocks than an exact one. Empirical: see the benchmark suites `curves` and
# `tight`.
MERGED_BLOCKS = Blocking(whole=400, size=96)
EXACT_BLOCKS = Blocking(whole=64, size=40)


class ActiveAtoms(NamedTuple):
    """The outputs in use, in ascending order, and their masses."""

    columns: np.ndarray
    masses: np.ndarray

    def joined(self, columns: np.ndarray) -> "ActiveAtoms":
        """Return these atoms and those outputs, which have no mass yet."""
        both = merged(self.columns, columns)
        masses = np.zeros(len(both))
        masses[np.searchsorted(both, self.columns)] = self.masses
        return ActiveAtoms(both, masses)

    def feeding(self, columns: np.ndarray, weights: np.ndarray) -> "ActiveAtoms | None":
        """Return these atoms and one for each letter whose row sum is below half its weight, or None if none is.

        At the optimum no such sum is below the weight, and a Newton step can at most double it.
        """
        if not len(columns):
            return None
        masses = np.append(self.masses, weights / 2)
        return ActiveAtoms.gathered(np.append(self.columns, columns), masses / masses.sum())

    @classmethod
    def gathered(cls, columns: np.ndarray, masses: np.ndarray) -> "ActiveAtoms":
        columns, places = np.unique(columns, return_inverse=True)
        return cls(columns, np.bincount(places, masses))


class Peaks(NamedTuple):
    """Around each of some atoms, its `owners`, the output with the largest c, and that c."""

    columns: np.ndarray
    owners: np.ndarray
    heights: np.ndarray

    @classmethod
    def among(cls, columns: np.ndarray, owners: np.ndarray, heights: np.ndarray) -> "Peaks":
        tops = np.zeros(owners.max(initial=0) + 1)
        np.maximum.at(tops, owners, heights)
        best = np.flatnonzero(heights == tops[owners])
        best = best[np.unique(owners[best], return_index=True)[1]]
        return cls(columns[best], owners[best], heights[best])


class Sums(NamedTuple):
    """What a round knows of its atoms: the row sums z, the prices c and the largest of those.

    `prices` is c on all outputs, on the device, unless a search keeps less. The distortion and the rate need a free
    slope. A search may also know the `variance` of `Curvature`, and what it would cost to repair the dual.
    """

    atoms: ActiveAtoms
    partition: Array
    prices: Any
    largest: float
    distortion: float = 1.0
    rate: float = 0.0
    variance: float = 0.0
    repair_cost: float | None = None


class AtomSearch(ABC):
    """`weights` are the letters' own, on the host."""

    # Whether the few products that repair the dual cost less than the rounds that they save.
    cheap_products = True
    # Whether its problem's kernel is quick enough for a certificate. If not, only the true problem gets one.
    checks_itself = True
    # Whether its rounds touch nothing on the problem's device.
    on_host = False
    # About how many times the mean height of the peaks the gap is, once the dual is repaired.
    repaired_ratio = 3.0
    # Whether peaks in light tails are left to that repair.
    spares_tails = True
    blocking = MERGED_BLOCKS

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights
        self._on_device: Array | None = None

    def repairs(self, outputs: int) -> bool:
        """Say whether a repair of the dual should do the work of the last rounds."""
        return self.cheap_products and _FEW_OUTPUTS < outputs <= _REPAIRED_OUTPUTS

    def weights_on(self, device: Device) -> Array:
        if self._on_device is None:
            self._on_device = device.upload(self.weights)
        return self._on_device

    def sums(self, scaled: "ScaledProblem", atoms: ActiveAtoms, slope: float, tol: float, free_slope: bool) -> Sums:
        xp = scaled.device.xp
        kernel = self.guiding(scaled, slope, tol)
        partition, *moments = self.row_sums(kernel, atoms, scaled.device, free_slope)
        if (fed := self.fed(atoms, partition)) is not None:
            atoms = fed
            partition, *moments = self.row_sums(kernel, atoms, scaled.device, free_slope)
        xp.maximum(partition, STARVED, out=partition)
        prices, largest, _ = kernel.column_sums(self.weights_on(scaled.device), partition)
        if not free_slope:
            return Sums(atoms, partition, prices, largest)
        means = moments[0] / partition
        cost, distortion = scalars(-(scaled.weights @ xp.log(partition)), scaled.weights @ means)
        variance = float(scaled.weights @ (moments[1] / partition - means**2)) if len(moments) > 1 else 0.0
        return Sums(atoms, partition, prices, largest, distortion, cost - slope * distortion, variance)

    def row_sums(self, kernel: Kernel, atoms: ActiveAtoms, device: Device, free_slope: bool) -> list[Array]:
        """Return z and, for a free slope, its first moment. The second may follow, if it costs nothing more."""
        return kernel.moments(self.marginal(atoms, kernel.shape[1], device), int(free_slope))

    def guiding(self, scaled: "ScaledProblem", slope: float, tol: float) -> Kernel:
        """Return the problem's own kernel, or a quicker one that is good enough to find a gap of `tol`."""
        return scaled.kernel(slope)

    @abstractmethod
    def first_atoms(self, slope: float) -> ActiveAtoms:
        """Return a few outputs, so that every letter is within about a kernel's width of one."""

    def atoms_of(self, marginal: Array, slope: float) -> ActiveAtoms | None:
        """Return the atoms of a nearby answer, or None if it is not made of a few."""
        xp = array_module(marginal)
        columns = xp.flatnonzero(marginal > NO_MASS)
        is_dense = len(columns) > _SURELY_FEW * len(marginal)
        if is_dense and len(columns) > _MOST_KEPT * len(self.first_atoms(slope).columns):
            return None
        return ActiveAtoms(to_host(columns), to_host(marginal[columns]))

    def fed(self, atoms: ActiveAtoms, partition: Array) -> ActiveAtoms | None:
        """Return more atoms, if these row sums show letters that Newton's steps would be slow to reach."""
        return None

    @abstractmethod
    def peaks(self, prices: Any, threshold: float, atoms: ActiveAtoms, slope: float) -> Peaks:
        """Look at c on all outputs, where it lives, and return the highest that exceed the threshold."""

    def refined(self, atoms: ActiveAtoms, peaks: Peaks, slope: float) -> ActiveAtoms:
        """Return the same marginal, with the further outputs that the next step may use."""
        return atoms.joined(peaks.columns)

    def pruned(self, atoms: ActiveAtoms) -> ActiveAtoms:
        used = atoms.masses > 0
        return ActiveAtoms(atoms.columns[used], atoms.masses[used])

    def marginal(self, atoms: ActiveAtoms, count: int, device: Device) -> Array:
        """Return the marginal on all `count` outputs."""
        marginal = device.xp.zeros(count)
        marginal[device.upload(atoms.columns)] = device.upload(atoms.masses)
        return marginal

    def prices_of(self, prices: Any, columns: np.ndarray, kernel: Any) -> np.ndarray:
        """Return c of these atoms, on the host. `kernel` is their `rough_kernel`."""
        return to_host(prices[array_module(prices).asarray(columns)])

    @abstractmethod
    def rough_kernel(self, columns: np.ndarray, slope: float, fineness: float) -> RoughKernel | None:
        """Return None if it would be too large. Letters may be merged, less so at a higher `fineness` than 1."""

    def ridge(self, gap: float) -> float:
        """Return the ridge of the quadratic program at a gap of at most 1. Far from the answer it saves pivots."""
        return max(_RIDGE * math.sqrt(gap), _LEAST_RIDGE)

    @abstractmethod
    def places(self, columns: np.ndarray, slope: float) -> np.ndarray:
        """Return coordinates (k, n) in which outputs that serve the same letters are near."""
