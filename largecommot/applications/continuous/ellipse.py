"""SciPy's multivariate normal and t, along their principal axes. A rotation does not change squared error."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from largecommot.applications.continuous.source import UNSEEN, Source, Spread
from largecommot.base.backend import EPSILON
from largecommot.base.stored import stored
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.grid import grid_points
from largecommot.core.distortions.metrics import NamedMetric
from largecommot.core.distortions.pairs import row_blocks

# On cells up to this share of a deviation wide, three Gauss-Legendre points give each sum to about 1e-12.
_WIDEST_STEP = 1 / 16
# Cubes have few cells to an axis, and a wide gap. Their sums are good to about 1e-8.
_WIDEST_STEP_IN_A_CUBE = 1 / 4


@stored("ellipse")
class Ellipse(Source):
    """The pieces are shells around the `mean`. `freedom` is the t's degrees of freedom, and inf for the normal."""

    kind = "ellipse"

    def __init__(self, mean: np.ndarray, matrix: np.ndarray, freedom: float) -> None:
        from scipy import special

        self.mean = mean
        self.matrix = matrix
        self.freedom = freedom
        diagonal = np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix))
        variances, directions = (np.diag(matrix), np.eye(len(mean))) if diagonal else np.linalg.eigh(matrix)
        used = variances > (0 if diagonal else 8 * EPSILON * variances.max())
        self.deviations = np.sqrt(variances[used])
        self.directions = directions[:, used]
        count = len(self.deviations)
        radii = 2 * np.sinh(np.arange(12_000) / 64)
        if freedom < math.inf:
            outside = special.fdtrc(count, freedom, radii**2 / count)
        else:
            outside = special.chdtrc(count, radii**2)
        shells = min(int(np.count_nonzero(outside > UNSEEN)), len(radii) - 1)
        # From the outside in, so that `lows` ascends.
        self.masses = -np.diff(outside[: shells + 1])[::-1]
        self.highs = np.outer(radii[shells:0:-1], self.deviations)
        self.lows = -self.highs
        self.beyond = float(outside[shells])

    def content(self) -> dict[str, Any]:
        return {"mean": self.mean, "matrix": self.matrix, "freedom": self.freedom}

    def _priorities(self) -> np.ndarray:
        return self.lows[:, 0]

    @property
    def scale(self) -> float:
        return float(self.deviations.max())

    def widest_steps(self) -> np.ndarray:
        share = _WIDEST_STEP if self.axis_count < 3 else _WIDEST_STEP_IN_A_CUBE
        return share * self.deviations * min(1, math.sqrt(self.freedom))

    def centre(self, power: int) -> tuple[np.ndarray, float]:
        return self.mean, float(np.trace(self.matrix)) / (1 - 2 / self.freedom) if self.freedom > 2 else math.inf

    def differential_entropy(self) -> float | None:
        from scipy import special

        count = self.axis_count
        if count < len(self.mean):
            return None
        half = self.freedom / 2
        mean_fall = count / 2
        if half < math.inf:
            mean_fall = (half + count / 2) * (special.digamma(half + count / 2) - special.digamma(half))
        return float(mean_fall - math.log(self._peak) + np.log(self.deviations).sum())

    @property
    def _peak(self) -> float:
        """The density at the mean, where every deviation is 1."""
        from scipy import special

        power = self.axis_count / 2
        half = self.freedom / 2
        return (special.poch(half, power) / half**power if half < math.inf else 1.0) / (2 * math.pi) ** power

    def geometry(self, axes: Sequence[np.ndarray], metric: NamedMetric) -> Geometry:
        if np.array_equal(self.directions, np.eye(len(self.mean))):
            return super().geometry([nodes + mean for nodes, mean in zip(axes, self.mean, strict=True)], metric)
        points = grid_points(axes) @ self.directions.T + self.mean
        return Cloud(points, points, metric)

    def spread(self, kept: int, axes: Sequence[np.ndarray]) -> Spread:
        """The whole box is spread, with those corners of the outer shells that lie in it."""
        rules = [_rule(nodes, deviation) for nodes, deviation in zip(axes, self.deviations, strict=True)]
        # Entry 0 gives the masses, and entry 1 + a the pulls along axis a.
        choices = [[rule[1 + (axis == own)] for own, rule in enumerate(rules)] for axis in range(-1, len(axes))]
        if self.freedom == math.inf:
            densities = [np.exp(-squares / 2) for squares, _, _ in rules]
            sums = [reduce(np.multiply.outer, map(_product, maps, densities)) for maps in choices]
        else:
            sums = self._student_sums([rule[0] for rule in rules], choices)
        masses, *pulls = (self._peak * each.ravel() for each in sums)
        return Spread(axes, masses, pulls)

    def _student_sums(self, squares: list[np.ndarray], choices: list[list[Any]]) -> list[np.ndarray]:
        sums = [np.zeros([each.shape[0] for each in maps]) for maps in choices]
        for slab in row_blocks(len(squares[0]), math.prod(map(len, squares[1:]))):
            radii = reduce(np.add.outer, [squares[0][slab], *squares[1:]])
            density = np.exp(np.log1p(radii / self.freedom) * (-(self.freedom + self.axis_count) / 2))
            # The nodes that the three points of each of these cells go to.
            nodes = slice(slab.start // 3, (slab.stop - 1) // 3 + 2)
            for total, maps in zip(sums, choices, strict=True):
                part = density
                for each in (maps[0][nodes, slab], *maps[1:]):
                    part = np.moveaxis(_product(each, part), 0, -1)
                total[nodes] += part
        return sums


def _product(matrix: Any, values: np.ndarray) -> np.ndarray:
    """Multiply along the first axis."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _rule(nodes: np.ndarray, deviation: float) -> tuple[np.ndarray, Any, Any]:
    """Return an axis's points of quadrature, in deviations and squared, and the maps from there to masses and pulls."""
    from scipy import sparse

    places, weights = np.polynomial.legendre.leggauss(3)
    places = (1 + places) / 2
    step = nodes[1] - nodes[0]
    weights = weights * (step / deviation / 2)
    points = (nodes[:-1, None] + step * places).ravel()

    def to_nodes(left: np.ndarray, right: np.ndarray) -> Any:
        sides = (sparse.eye_array(len(nodes), len(nodes) - 1, k=offset) for offset in (0, -1))
        pairs = zip(sides, (left, right), strict=True)
        return sum(sparse.kron(side, (weights * share)[None], format="csr") for side, share in pairs)

    pull = step * places * (1 - places)
    return (points / deviation) ** 2, to_nodes(1 - places, places), to_nodes(-pull, pull)
