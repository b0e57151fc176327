"""Bounds on R(D) of a Markov chain, from ever longer blocks of its letters.

A block of n letters is a plain problem. Its rate is achievable, and less the information between two neighbours it is
also a lower bound (Wyner and Ziv, 1971). Telling both ends every (n + 1)th letter gives another, which is better at low
rates (Jalali and Weissman, 2007). A Markov chain of outputs, fitted to the block's, gives a closer upper bound. See
docs/methods/memory.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, cast

import numpy as np

from largecommot.applications.markov.markov_outputs import MarkovOutputs, word_probabilities
from largecommot.base.bounds import BEST_FOUND, audited_bounds
from largecommot.base.errors import InputError
from largecommot.base.hull import corners, on_hull, supporting_line
from largecommot.base.tables import NATS_PER_BIT
from largecommot.core.solvers.bounds_only import bounds_only_solution
from largecommot.core.solvers.ends import require_reachable
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

if TYPE_CHECKING:
    from largecommot.applications.markov.question import Chain

# The stated budget: the most words in a block. Under Hamming distortion a block is a grid, and else a dense matrix.
_MOST_WORDS_ON_A_GRID = 1 << 14
_MOST_WORDS_IN_A_MATRIX = 1 << 9
# A block is solved to this share of the gap that is left, since it cannot close all of that anyway.
_SHARE_OF_GAP = 0.01
# The second lower bound takes a solve for each pair of letters.
_MOST_PAIRS = 25
# The Markov chain of outputs needs a few words of the source for each of its states.
_MOST_MARKOV_LETTERS = 32


class _BlockBounds:
    """The bounds so far, on the states that occur and with distortions as excesses over each row's least.

    achieved: points (distortion, rate).
    lines: points (distortion, rate) under the curve, each with the slope of a line that stays under it.
    """

    def __init__(self, problem: Problem, kind: str, value: float, options: Options) -> None:
        chain = cast("Chain", problem.question)
        used = np.flatnonzero(problem.weights)
        self.stationary = problem.weights[used]
        self.transitions = chain.transitions[np.ix_(used, used)]
        self.memory = chain.memory(problem.weights)
        self.excesses = problem.geometry.excesses(used)
        self.hamming = np.array_equal(self.excesses, 1 - np.eye(problem.shape[0])[used])
        if self.hamming:
            self.excesses = self.excesses[:, used]
        self.kind = kind
        self.value = value
        self.options = replace(options, start=None)
        self.tol = options.tol or DEFAULT_TOL
        self.achieved = [(0.0, problem.entropy)]
        if problem.max_distortion < math.inf:
            self.achieved.append((max(problem.max_distortion - problem.min_distortion, 0.0), 0.0))
        # A solution at a slope must have a line of that slope, since `allocate` adds such lines up.
        self.lines = [(0.0, 0.0, value if kind == "slope" else 0.0)]
        self.iterations = 0
        self.longest = 1

    def lengths(self) -> Iterator[int]:
        most = _MOST_WORDS_ON_A_GRID if self.hamming else _MOST_WORDS_IN_A_MATRIX
        longest = max(1, int(math.log(most + 0.5, max(*self.excesses.shape, 2))))
        yield from (length for length in (1, 2, 4, 8) if length < longest)
        yield longest

    def point(self) -> tuple[float, float]:
        places, heights = corners(*np.array(self.achieved).T)
        return on_hull(places, heights, self.kind, self.value)

    def support(self) -> tuple[float, float]:
        """Return the best lower bound at the point, and the slope of its line."""
        place = self.point()[0]
        return max((supporting_line(*line, place), line[2]) for line in self.lines)

    @property
    def gap(self) -> float:
        return self.point()[1] - self.support()[0]

    def _solved(self, words: np.ndarray, kind: str, value: float) -> Solution:
        length = words.ndim
        if self.hamming:
            block = Problem.from_grid(words, [np.arange(len(self.excesses))] * length, metric="hamming")
        else:
            block = Problem.from_matrix(words.ravel(), reduce(_kronecker_sum, [self.excesses] * length))
        # The shortest blocks are cheap, and may be exact.
        tol = length * max(self.tol / 4, _SHARE_OF_GAP * self.gap * (length > 2))
        target = value if kind == "slope" else length * value
        found = solve_target(Workspace(block), kind, target, replace(self.options, tol=tol))
        self.iterations += found.iterations
        return found

    def add_block(self, length: int) -> None:
        words = word_probabilities(self.stationary, self.transitions, length)
        try:
            found = self._solved(words, self.kind, self.value)
        except InputError:
            # A block cannot reach every rate that the process can.
            if self.kind != "rate":
                raise
            return
        self._learn_from(found, length)
        # At a given rate the block's distortion is not the process's, where the bounds must meet.
        if self.kind == "rate" and self.gap > self.tol:
            self._learn_from(self._solved(words, "distortion", self.point()[0]), length)

    def _learn_from(self, found: Solution, length: int) -> None:
        self.longest = length
        self.achieved.append((found.distortion / length, found.upper / length))
        self.lines.append((found.distortion / length, (found.lower - self.memory) / length, found.slope))
        fits = length > 1 and 0 < found.slope < math.inf and max(self.excesses.shape) <= _MOST_MARKOV_LETTERS
        if fits and self.gap > self.tol:
            marginal = found.marginal.reshape((self.excesses.shape[1],) * length)
            outputs = MarkovOutputs(self.stationary, self.transitions, self.excesses, marginal)
            with np.errstate(all="ignore"):
                point = outputs.point(self.kind, self.value, found.slope)
            self.achieved += [point] * math.isfinite(sum(point))

    def add_told_ends(self, length: int) -> None:
        """Given the letters at both its ends, a block is independent of all the others."""
        slope = self.lines[-1][2]
        if length < 1 or not 0 < slope < math.inf or len(self.stationary) ** 2 > _MOST_PAIRS:
            return
        words = np.moveaxis(word_probabilities(self.stationary, self.transitions, length + 2), -1, 0)
        cost = 0.0
        for given in words.reshape(-1, *words.shape[2:]):
            if given.any():
                found = self._solved(given, "slope", slope)
                cost += given.sum() * (found.lower + slope * found.distortion)
        self.lines.append((0.0, cost / (length + 1), slope))


def _kronecker_sum(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, None, :, None] + right[None, :, None, :]).reshape(len(left) * len(right), -1)


def solve_chain(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    if kind == "distortion" and value == math.inf:
        kind, value = "slope", 0.0
    if kind == "distortion":
        require_reachable(problem, value)
    search = _BlockBounds(problem, kind, max(problem.excess(value), 0.0) if kind == "distortion" else value, options)
    for length in search.lengths():
        if search.gap <= search.tol:
            break
        search.add_block(length)
    if search.gap > search.tol:
        search.add_told_ends(search.longest - 2)
    excess, upper = search.point()
    if kind == "rate" and abs(upper - value) > search.tol:
        where = "above the most that the chain needs" if value > upper else "below the least that was achieved"
        raise InputError(
            f"A rate of {value:.7g} nats ({value / NATS_PER_BIT:.7g} bits) is {where}: {upper:.7g} nats "
            f"({upper / NATS_PER_BIT:.7g} bits). Ask for {'less' if value > upper else 'more'}."
        )
    lower, slope = search.support()
    return bounds_only_solution(
        problem,
        audited_bounds(lower, upper, tol=search.tol, otherwise=BEST_FOUND),
        distortion=value if kind == "distortion" else problem.min_distortion + excess,
        slope=slope,
        tol=search.tol,
        iterations=search.iterations,
        method=f"blocks of {search.longest}",
    )
