"""The paper's four problems."""

from scipy import stats

import largecommot as lc

DEVIATION = SCALE = 2.0


def build(name: str) -> lc.Problem:
    if name == "Binary":
        return lc.Problem.from_matrix([0.5, 0.5], [[0, 1], [1, 0]])
    if name == "Gaussian":
        return lc.Problem.from_distribution(stats.norm(0, DEVIATION), bounds=(-8, 8), cells=32)
    if name == "Laplacian":
        return lc.Problem.from_distribution(stats.laplace(0, SCALE), bounds=(-14, 14), cells=140, metric="absolute")
    return lc.Problem.from_matrix([0.4, 0.6], [[1, 0, 0.3], [0, 1, 0.3]])


def sinkhorn(problem: lc.Problem, distortion: float, iterations: int = 1000, **options: object) -> lc.Solution:
    """Run as the paper does: for a fixed number of iterations, unless it is exact before."""
    return lc.solve(
        problem, distortion=distortion, method="sinkhorn", max_iter=iterations, tol=1e-14, strict=False, **options
    )
