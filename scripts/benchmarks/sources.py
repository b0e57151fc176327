"""The problems that are timed."""

from pathlib import Path

import numpy as np
from scipy import stats

import largecommot as lc

LINES = {
    "gaussian": (stats.norm(), 8),
    "uniform": (stats.uniform(-1, 2), 1),
    "laplace": (stats.laplace(), 14),
    "student": (stats.t(3), 100),
}
CUBE_VARIANCES = np.array([4, 1, 0.25])


def line(name: str, cells: int, metric: str = "squared") -> lc.Problem:
    """`name` is one of LINES, "sampled", or the path of a file of samples."""
    if name in LINES:
        distribution, reach = LINES[name]
        return lc.Problem.from_distribution(distribution, bounds=(-reach, reach), cells=cells, metric=metric)
    samples = stats.gennorm(0.6).rvs(200_000, random_state=0) if name == "sampled" else np.load(name)
    return lc.Problem.from_samples(samples, cells=cells, metric=metric)


def plane(name: str, cells: int) -> lc.Problem:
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
    return lc.Problem.from_grid(weights, [x, x])


def cube() -> lc.Problem:
    # Each axis holds 0, which water-filling sends for a coordinate that gets no rate.
    units = [np.linspace(-5.5, 5.5, size, endpoint=False) for size in (96, 80, 64)]
    axes = [unit * deviation for unit, deviation in zip(units, CUBE_VARIANCES**0.5, strict=True)]
    return lc.Problem.from_grid(np.einsum("i,j,k", *map(stats.norm.pdf, units)), axes)


def water_filling(distortion: float) -> float:
    levels = np.linspace(1e-9, CUBE_VARIANCES.max(), 400_001)
    level = np.interp(distortion, np.minimum(levels[:, None], CUBE_VARIANCES).sum(axis=1), levels)
    return float(0.5 * np.log(np.maximum(CUBE_VARIANCES / level, 1)).sum())


def scattered(count: int) -> lc.Problem:
    return lc.Problem.from_points(np.ones(count), np.random.default_rng(0).random((count, 2)))
