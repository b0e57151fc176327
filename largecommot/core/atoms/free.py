"""Atoms that may lie anywhere, under squared error. See docs/methods/rate-distortion.md.

At the optimum c is 1 at each atom, has a peak there, and is below 1 elsewhere. Newton's method meets the first two
conditions to rounding, in the places and the masses together. Then an atom where c has lost its curvature must split,
and one is born wherever else c exceeds 1. No gap between the bounds is small enough to show either.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.progress import report_progress
from largecommot.core.atoms.letters import Letters
from largecommot.core.distortions.merging import Atoms, group_means
from largecommot.core.distortions.trees import kd_tree

# Lengths here are in kernel widths.
# c and its gradient are right at the atoms once they are off by less than this.
_ROUNDING = 2e-13
# Where Newton's steps gain no more, this is near enough.
_NEAR_ENOUGH = 1e-11
# Atoms this close are one.
_TOUCHING = 2e-4
# The halves of an atom start this far from it. From closer by, Newton's step would overshoot.
_FIRST_SPLIT = 0.2
# No atom moves further in one step.
_LONGEST_MOVE = 0.4
# Safeguards on Newton's steps, and on the rounds in which atoms are added.
_MOST_STEPS = 60
_MOST_ROUNDS = 25
# With the number of atoms held, a few steps do if any will.
_HELD_STEPS = 12
# If c falls by less than this beside so many atoms, float64 cannot tell them from a density. Beside two that have just
# split it may.
_FLAT = 1e-8
_FLAT_ATOMS = 3
# Beyond a line, Newton's matrix leaves out the entries of the kernel below this, which are most of them.
_FAINT = 1e-6


class Wanted(NamedTuple):
    """What keeps a set of atoms from being the best. `strain` passes through 0 where that begins, if it is known."""

    strain: float
    splitting: np.ndarray
    born: np.ndarray


class FreeAtoms:
    """Places (n, k) and masses at one slope, with the sums that they give."""

    def __init__(self, letters: Letters, slope: float, places: np.ndarray, masses: np.ndarray) -> None:
        self.letters = letters
        self.slope = slope
        self.width = (2 * slope) ** -0.5
        self.places = places
        self.masses = masses
        self.pairs = pairs = letters.pairs(places, self.width)
        self._joint = masses[pairs.owners] * pairs.entries
        self.partition = np.maximum(np.bincount(pairs.letters, self._joint, len(letters.weights)), 1e-200)
        self.dual = letters.weights / self.partition
        self.prices, self.gradients, self.hessians = pairs.derivatives(self.dual)

    def _with(self, places: np.ndarray, masses: np.ndarray) -> "FreeAtoms":
        return FreeAtoms(self.letters, self.slope, places, masses)

    def at_slope(self, slope: float) -> "FreeAtoms":
        return FreeAtoms(self.letters, slope, self.places, self.masses)

    @cached_property
    def distortion(self) -> float:
        squares = np.square(self.pairs.errors).sum(axis=0)
        return float(self.dual[self.pairs.letters] @ (self._joint * squares)) * self.width**2

    @property
    def rate(self) -> float:
        return max(float(-self.letters.weights @ np.log(self.partition)) - self.slope * self.distortion, 0.0)

    @property
    def atoms(self) -> Atoms:
        order = np.lexsort(self.places.T[::-1])
        return Atoms(self.places[order] + self.letters.origin, self.masses[order] / self.masses.sum())

    @cached_property
    def residual(self) -> float:
        return float(max(np.abs(self.prices - 1).max(), np.abs(self.gradients).max()))

    @cached_property
    def _curvatures(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of the Hessian of c at each atom, ascending, and their directions."""
        return np.linalg.eigh(self.hessians)

    def is_flat(self) -> bool:
        """Say whether c hardly falls between some of the atoms."""
        softest = self._curvatures[1][:, :, -1] * self.width
        beside = [self.letters.pairs(self.places + side * softest, self.width) for side in (-0.6, 0.6)]
        falls = np.maximum(*(np.abs(pairs.derivatives(self.dual)[0] - self.prices) for pairs in beside))
        return bool(np.count_nonzero(falls < _FLAT) >= _FLAT_ATOMS)

    def _newton_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes of the masses, and of the masses times the places. In those z is linear to first order."""
        from scipy.sparse.linalg import splu

        count, dimensions = self.places.shape
        pairs = self.pairs if dimensions == 1 else self.pairs.above(_FAINT)
        size = dimensions + 1
        roots = (np.sqrt(self.letters.weights) / self.partition)[pairs.letters] * pairs.entries
        terms = np.vstack([roots, roots * pairs.errors]).T
        starts = np.searchsorted(pairs.owners, np.arange(count + 1))
        # The transposed Jacobian, with a block for each pair.
        rows = sparse.bsr_array((terms[:, :, None], pairs.letters, starts), shape=(size * count, len(self.partition)))
        values, directions = self._curvatures
        # An atom without mass stays where it is.
        stiffness = (
            np.maximum(-values, 0) / np.maximum(self.masses, 1e-100)[:, None] + 1e100 * (self.masses == 0)[:, None]
        )
        blocks = np.zeros((count, size, size))
        blocks[:, 1:, 1:] = (directions * stiffness[:, None]) @ directions.transpose(0, 2, 1)
        hessian = rows @ rows.T + sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
        scales = np.maximum(hessian.diagonal(), 1e-100) ** -0.5
        scaling = sparse.diags_array(scales)
        scaled = scaling @ hessian @ scaling + sparse.eye_array(len(scales)) * 1e-15
        pull = np.column_stack([self.prices - 1, self.gradients]).ravel()
        factors = splu(sparse.csc_array(scaled), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        step = (scales * factors.solve(scales * pull)).reshape(count, size)
        return step[:, 0], step[:, 1:]

    def _stepped(self, changes: np.ndarray, moments: np.ndarray, length: float) -> "FreeAtoms":
        masses = self.masses + length * changes
        kept = masses > 0
        moves = length * moments[kept] / np.maximum(masses, self.masses / 2)[kept, None]
        moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / _LONGEST_MOVE, 1)
        return self._with(self.places[kept] + self.width * moves, masses[kept])

    def _is_no_worse_than(self, other: "FreeAtoms") -> bool:
        gain = self.letters.weights @ np.log(self.partition / other.partition) - (
            self.masses.sum() - other.masses.sum()
        )
        return bool(gain > -2e-15)

    def _improved(self) -> "FreeAtoms | None":
        """Take one step, which may remove atoms. Return None if none gains."""
        changes, moments = self._newton_step()
        with np.errstate(divide="ignore", invalid="ignore"):
            limits = np.where(changes < 0, -self.masses / changes, np.inf)
        if not limits.max() > 1:
            return None
        if limits.min() == 0:
            return self._with(self.places[limits > 0], self.masses[limits > 0])
        # If the whole step does harm, it ends where the first atom has no mass left.
        blocked = min(1.0, limits.min() * (1 + 1e-12))
        for length in dict.fromkeys([1.0, *(blocked / 3**shrinks for shrinks in range(10))]):
            trial = self._stepped(changes, moments, length)
            # The valley between close atoms is curved, so a good step may need a second one to show its gain.
            if not trial._is_no_worse_than(self) and trial.residual < 1e-2:
                trial = trial._stepped(*trial._newton_step(), 1.0)
            if trial._is_no_worse_than(self):
                return trial._without_touching()
        return None

    def _without_touching(self) -> "FreeAtoms":
        touching = kd_tree(self.places).query_pairs(_TOUCHING * self.width, output_type="ndarray")
        if not len(touching):
            return self
        owners = np.arange(len(self.masses))
        owners[touching[:, 1]] = touching[:, 0]
        return self._with(*group_means(self.places, self.masses, np.unique(owners, return_inverse=True)[1], None))

    def _fed(self) -> "FreeAtoms":
        """At the optimum no row sum is below its letter's weight. Newton's steps could only double it."""
        state = self
        while (starved := state.dual > 4).any():
            letters = np.flatnonzero(starved)
            bins = np.unique(np.floor(state.letters.points[letters] / (2 * self.width)), axis=0, return_inverse=True)[1]
            places, masses = group_means(
                state.letters.points[letters], state.letters.weights[letters], bins.ravel(), None
            )
            state = self._with(np.vstack([state.places, places]), np.append(state.masses, masses))
        return state

    def settled(self, most_steps: int = _MOST_STEPS) -> "FreeAtoms | None":
        """Return the best places and masses near these, or None if Newton's method does not find them."""
        state = self._fed()
        for _ in range(most_steps):
            report_progress()
            if state.residual < _ROUNDING or (better := state._improved()) is None:
                break
            is_stuck = state.residual < _NEAR_ENOUGH and better.residual > state.residual / 2
            if is_stuck:
                break
            state = better._fed()
        return state if state.residual < _NEAR_ENOUGH else None

    def _seeds_beside_atoms(self) -> np.ndarray:
        """A new peak can be too close to an atom for any scan. The quartic along its softest direction shows it."""
        pairs = self.pairs
        values, directions = self._curvatures
        softest = directions[:, :, -1]
        along = (pairs.errors * softest[pairs.owners].T).sum(axis=0)
        squares = along * along
        terms = self.dual[pairs.letters] * pairs.entries
        third = pairs.by_point(terms * along * (squares - 3))
        fourth = pairs.by_point(terms * (squares * (squares - 6) + 3))
        with np.errstate(all="ignore"):
            root = np.sqrt(third**2 / 4 - 2 / 3 * values[:, -1] * fourth)
            offsets = -3 * (third / 2 + np.copysign(root, third)) / fourth
        near = (fourth < 0) & (np.abs(offsets) < 1)
        return self.places[near] + self.width * offsets[near, None] * softest[near]

    def _climbed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the peaks of c near these points, and their heights."""
        for step in range(5):
            heights, gradients, hessians = self.letters.pairs(points, self.width).derivatives(self.dual)
            if step < 4:
                values, directions = np.linalg.eigh(hessians)
                along = np.einsum("nij,ni->nj", directions, gradients) / np.maximum(np.abs(values), 1e-14)
                points = points + self.width * np.einsum("nij,nj->ni", directions, along.clip(-0.15, 0.15))
        return points, heights

    def wanted(self) -> Wanted | None:
        """Return None if these settled atoms are the best of all."""
        noise = 1e-13 + 3 * self.residual
        curvatures = self._curvatures[0][:, -1]
        if (splitting := curvatures > 30 * noise).any():
            return Wanted(float(curvatures.max()), np.flatnonzero(splitting), self.places[:0])
        atoms = kd_tree(self.places)
        scanned = self.letters.likely_peaks(self.dual, self.width)
        seeds = np.vstack([scanned[atoms.query(scanned)[0] > 0.15 * self.width], self._seeds_beside_atoms()])
        if not len(seeds):
            return None
        peaks, heights = self._climbed(seeds)
        high = (heights > 1 + noise) & (atoms.query(peaks)[0] > 10 * _TOUCHING * self.width)
        if not high.any():
            return None
        peaks = peaks[high]
        twice = kd_tree(peaks).query_pairs(0.1 * self.width, output_type="ndarray")[:, 1]
        return Wanted(float(heights[high].max() - 1), np.arange(0), np.delete(peaks, twice, axis=0))

    def _granted(self, wanted: Wanted) -> "FreeAtoms":
        own = wanted.splitting
        apart = _FIRST_SPLIT * self.width * self._curvatures[1][own, :, -1]
        places = self.places.copy()
        masses = self.masses.copy()
        places[own] -= apart
        masses[own] /= 2
        further = np.vstack([self.places[own] + apart, wanted.born])
        return self._with(
            np.vstack([places, further]), np.concatenate([masses, masses[own], np.zeros(len(wanted.born))])
        )

    def best(self) -> "FreeAtoms | None":
        """Return the best atoms of all, or None if they cannot be told apart."""
        state: FreeAtoms | None = self
        for _ in range(_MOST_ROUNDS):
            state = state and state.settled()
            if state is None or (wanted := state.wanted()) is None:
                return state
            state = state._granted(wanted)
        return None

    def held(self) -> "FreeAtoms | float":
        """Return the best atoms if they are these, a little moved. Otherwise return the strain, or NaN."""
        state = self.settled(_HELD_STEPS)
        if state is None or len(state.masses) != len(self.masses):
            return math.nan
        wanted = state.wanted()
        return state if wanted is None else wanted.strain
