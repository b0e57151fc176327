"""What the search for atoms asks of a geometry. Nothing here enters a bound: it only guides the search."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import Array, array_module, to_host
from largecommot.base.device import Device
from largecommot.core.distortions.pairs import merged
from largecommot.core.kernels.hessian_kernel import RoughKernel
from largecommot.core.kernels.kernel import Kernel

# The Hessian leaves out pairs whose kernel entry is below exp(-ROUGH_CUT) of their row's largest.
ROUGH_CUT = 12.0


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


class AtomSearch(ABC):
    """`weights` are the letters' own, on the host."""

    # Whether the few products that repair the dual cost less than the rounds that they save.
    cheap_products = True

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights

    def guiding(self, kernel: Kernel, slope: float, tol: float) -> Kernel:
        """Return the problem's own kernel, or a quicker one that is good enough to find a gap of `tol`."""
        return kernel

    @abstractmethod
    def first_atoms(self, slope: float) -> ActiveAtoms:
        """Return a few outputs, so that every letter is within about a kernel's width of one."""

    @abstractmethod
    def peaks(self, column_sums: Array, threshold: float, atoms: ActiveAtoms, slope: float) -> Peaks:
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

    def growth_of(self, column_sums: Array, columns: np.ndarray) -> np.ndarray:
        """Return c of these atoms, on the host."""
        return to_host(column_sums[array_module(column_sums).asarray(columns)])

    @abstractmethod
    def rough_kernel(self, columns: np.ndarray, slope: float, fineness: float) -> RoughKernel | None:
        """Return None if it would be too large. Letters may be merged, less so at a higher `fineness` than 1."""

    @abstractmethod
    def places(self, columns: np.ndarray, slope: float) -> np.ndarray:
        """Return coordinates (k, n) in which outputs that serve the same letters are near."""
