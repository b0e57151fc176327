"""The problems that are timed."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import largecommot as lc

LINES = {
    "gaussian": (stats.norm(), 8),
    "uniform": (stats.uniform(-1, 2), 1),
    "laplace": (stats.laplace(), 14),
    "cauchy": (stats.cauchy(), 1000),
    "student": (stats.t(3), 100),
}
# The release that is raced may have had no other default.
ON_GRID = {"grid": True} if hasattr(lc.Problem, "on_grid") else {}
CUBE_VARIANCES = np.array([4, 1, 0.25])


def line(name: str, cells: int | None, metric: Any = "squared") -> lc.Problem:
    """`name` is one of LINES, "sampled", "weights", or the path of a file of samples."""
    if name in LINES:
        distribution, reach = LINES[name]
        return lc.Problem.from_distribution(distribution, bounds=(-reach, reach), cells=cells, metric=metric)
    return lc.Problem.from_samples(samples(name), cells=cells, metric=metric, **ON_GRID)


def samples(name: str) -> np.ndarray:
    if name == "weights":
        return (0.02 * np.random.default_rng(0).standard_t(3, 600_000)).astype(np.float32)
    return stats.gennorm(0.6, scale=3).rvs(200_000, random_state=0) if name == "sampled" else np.load(name)


def random_line() -> lc.Problem:
    return lc.Problem.from_points(np.ones(200_000), np.random.default_rng(0).random(200_000))


def activations(outliers: bool) -> lc.Problem:
    values = 0.3 * np.random.default_rng(51).normal(size=100_000)
    values[: 3 * outliers] = [2500, -1800, 3100][: 3 * outliers]
    return lc.Problem.from_samples(values.astype(np.float16), **ON_GRID)


def clusters(distance: float) -> lc.Problem:
    rng = np.random.default_rng(4)
    return lc.Problem.from_points(
        rng.random(2034), rng.normal(size=(2034, 2)) + distance * rng.integers(0, 3, (2034, 2))
    )


def matrix(size: int) -> lc.Problem:
    rng = np.random.default_rng(0)
    return lc.Problem.from_matrix(rng.random(size), rng.random((size, size)))


def plane(name: str, cells: int, metric: Any = "squared") -> lc.Problem:
    """`name` is a shape, or the path of a file of 8-bit pairs."""
    if Path(name).suffix:
        counts = np.histogramdd(np.load(name), 256, [(-0.5, 255.5)] * 2)[0]
        return lc.Problem.from_grid(counts, [np.arange(256)] * 2)
    x = (np.arange(cells) + 0.5) * 12 / cells - 6
    a, b = x[:, None], x[None, :]
    weights = {
        "correlated": np.exp(-(a * a - 1.6 * a * b + b * b) / 0.72),
        "banana": np.exp(-a * a / 2 - (b - a * a / 2 + 1) ** 2 / 0.5),
        "ring": np.exp(-((np.hypot(a, b) - 3) ** 2) / 0.5),
        "disc": a * a + b * b < 16,
    }[name]
    return lc.Problem.from_grid(weights, [x, x], metric=metric)


def cube() -> lc.Problem:
    # Each axis holds 0, which water-filling sends for a coordinate that gets no rate.
    units = [np.linspace(-5.5, 5.5, size, endpoint=False) for size in (96, 80, 64)]
    axes = [unit * deviation for unit, deviation in zip(units, CUBE_VARIANCES**0.5, strict=True)]
    return lc.Problem.from_grid(np.einsum("i,j,k", *map(stats.norm.pdf, units)), axes)


def water_filling(distortion: float) -> float:
    levels = np.linspace(1e-9, CUBE_VARIANCES.max(), 400_001)
    level = np.interp(distortion, np.minimum(levels[:, None], CUBE_VARIANCES).sum(axis=1), levels)
    return float(0.5 * np.log(np.maximum(CUBE_VARIANCES / level, 1)).sum())


def scattered(count: int, draw: str = "random") -> lc.Problem:
    return lc.Problem.from_points(np.ones(count), getattr(np.random.default_rng(0), draw)(size=(count, 2)))


def line_under(name: str, cells: int, metric: str) -> lc.Problem:
    """Itakura-Saito needs positive values. "own" is Cauchy's loss, as a user's function of the error."""
    if metric == "itakura-saito":
        if name not in LINES:
            return lc.Problem.from_samples(
                samples(name).astype(float) ** 2 + 0.01, cells=cells, metric=metric, **ON_GRID
            )
        positive = {"gaussian": stats.lognorm(1), "laplace": stats.loglaplace(1), "uniform": stats.uniform(1, 9)}
        return lc.Problem.from_distribution(positive[name], cells=cells, metric=metric, **ON_GRID)
    if metric == "own":
        return line(name, cells, lc.metrics.Difference(lambda errors: np.log1p(errors**2).sum(axis=-1)))
    return line(name, cells, metric)


def plane_under(name: str, metric: str) -> lc.Problem:
    return plane(name, 512, lc.metrics.Quadratic([[2, 0.8], [0.8, 1]]) if metric == "quadratic" else metric)


def listed(name: str, size: int = 10_000) -> lc.Problem:
    """A plain function of two points, or a matrix."""
    rng = np.random.default_rng(0)
    if name == "matrix of a plane":
        points = rng.normal(size=(size, 2))
        return lc.Problem.from_matrix(np.ones(size), cdist(points, points, "sqeuclidean"))
    even = np.linspace(-6, 6, size)
    weights, x = (stats.norm.pdf(even), even) if "even" in name else (np.ones(size), rng.laplace(size=size))
    if name.startswith("matrix"):
        return lc.Problem.from_matrix(weights, np.abs(x[:, None] - x) ** 1.5)
    return lc.Problem.from_points(weights, x, metric=lambda x, y: np.abs(x - y.T) ** 1.5)


def colours(outputs: str) -> lc.Problem:
    """The pixels of a NASA photograph, which is in the public domain."""
    from skimage.data import astronaut

    return lc.Problem.from_samples(astronaut().reshape(-1, 3), outputs=outputs)
