"""`estimate` against known curves, against other designs on a photograph's patches, and against scikit-learn."""

import math
import time

import numpy as np
from scipy import fft, special, stats
from threadpoolctl import threadpool_limits

import largecommot as lc

BIT = math.log(2)


def _timed(work):
    with threadpool_limits(1):
        began = time.perf_counter()
        return work(), time.perf_counter() - began


def _rotation(dimensions):
    return stats.ortho_group.rvs(dimensions, random_state=dimensions)


def gaussians(options):
    rows = []
    for dimensions in (4, 16, 64, 256):
        variances = 1 / np.arange(1, dimensions + 1)
        samples = np.random.default_rng(0).normal(size=(100_000, dimensions)) * variances**0.5 @ _rotation(dimensions)
        levels = np.geomspace(1e-7, 1, 20_000)[:, None]
        rates, distortions = (
            np.log(np.maximum(variances / levels, 1)).sum(axis=1) / 2,
            np.minimum(variances, levels).sum(axis=1),
        )
        chosen = np.searchsorted(-rates, -np.array([4, 2, 1, 0.1]) * BIT * dimensions)
        found, seconds = _timed(lambda: lc.estimate(samples, distortions=distortions[chosen]))  # noqa: B023
        errors = found.rate - rates[chosen]
        row = {"dimensions": dimensions, "seconds": seconds}
        for bits, error, truth, unit in zip((4, 2, 1, 0.1), errors, rates[chosen], found.standard_error, strict=True):
            row[f"{bits} bits"] = f"{100 * error / truth:+.2f}%, {error / unit:+.1f} SE"
        rows.append(row)
    return rows


def _mixture(centres, spreads):
    """Return how to draw from a mixture of round Gaussians, its log density, and its least variance."""

    def draw(rng, count):
        which = rng.integers(len(centres), size=count)
        return centres[which] + spreads[which, None] * rng.normal(size=(count, centres.shape[1]))

    def log_density(points):
        squares = (points**2).sum(axis=1)[:, None] - 2 * points @ centres.T + (centres**2).sum(axis=1)
        logs = -squares / (2 * spreads**2) - centres.shape[1] * np.log(spreads * math.sqrt(2 * math.pi))
        return special.logsumexp(logs, axis=1) - math.log(len(centres))

    return draw, log_density, spreads.min() ** 2


def _known_sources():
    """Yield each source with a distortion at which Shannon's lower bound is exact, and that bound."""
    angles = np.linspace(0, 2 * math.pi, 512, endpoint=False)
    sources = {
        "6 clusters in 16": _mixture(2 * np.random.default_rng(1).normal(size=(6, 16)), np.linspace(0.7, 1.3, 6)),
        "3 scales in 16": _mixture(np.zeros((3, 16)), np.array([1.0, 3.0, 9.0])),
        "noisy circle in 8": _mixture(np.c_[np.cos(angles), np.sin(angles)] @ _rotation(8)[:2], np.full(512, 0.1)),
    }
    for name, (draw, log_density, least) in sources.items():
        blocks = [draw(np.random.default_rng([7, block]), 20_000) for block in range(100)]
        entropy, dimensions = -np.mean([log_density(block).mean() for block in blocks]), blocks[0].shape[1]
        yield name, draw, dimensions * least / 2, entropy - dimensions / 2 * math.log(math.pi * math.e * least)


def mixtures(options):
    rows = []
    for name, draw, distortion, truth in _known_sources():
        samples = draw(np.random.default_rng(0), 100_000)
        found, seconds = _timed(lambda: lc.estimate(samples, distortions=distortion))  # noqa: B023
        small = (
            lc.estimate(draw(np.random.default_rng(seed), 5000), distortions=distortion, seed=seed)
            for seed in range(200)
        )
        missed = sum(truth > each.rate[0] + 2 * each.standard_error[0] for each in small)
        row = {"source": name, "truth (nats)": truth, "error (%)": 100 * (found.rate[0] / truth - 1)}
        rows.append(row | {"components": found.components[0], "seconds": seconds, "missed, of 200": missed})
    return rows


def _transform_code(train, test, side, distortion):
    """Return the entropy of uniform steps on a DCT, by the test's own histograms, which favours it."""
    coefficients = fft.dctn((test - train.mean(axis=0)).reshape(-1, side, side), axes=(1, 2), norm="ortho").reshape(
        len(test), -1
    )
    fine, coarse = 1e-3, 1e4
    while coarse > 1.0001 * fine:
        step = math.sqrt(fine * coarse)
        indices = np.rint(coefficients / step)
        error = ((coefficients - step * indices) ** 2).sum(axis=1).mean()
        fine, coarse = (step, coarse) if error < distortion else (fine, step)
    return sum(stats.entropy(np.unique(column, return_counts=True)[1]) for column in indices.T)


def _particles(train, test, distortion, count=512):
    """Return the rate of moving particles (Yang, Eckstein, Nutz and Mandt, 2023), or inf if they cannot reach D."""

    def channel(data, points, weights, slope):
        squares = (data**2).sum(axis=1)[:, None] - 2 * data @ points.T + (points**2).sum(axis=1)
        logs = np.log(weights) - slope * squares
        top = logs.max(axis=1, keepdims=True)
        shares = np.exp((logs - top).clip(min=-50))
        total = shares.sum(axis=1, keepdims=True)
        error = np.vdot(shares / total, squares) / len(data)
        return shares / total, error, -np.mean(top + np.log(total)) - slope * error

    best = math.inf
    for slope in np.array([1, 3, 9]) / distortion:
        points = train[np.random.default_rng(0).choice(len(train), count, replace=False)]
        weights = np.ones(count) / count
        for _ in range(12):
            shares = channel(train, points, weights, slope)[0]
            points, weights = shares.T @ train / shares.sum(axis=0)[:, None], shares.mean(axis=0)
        low, high = slope / 30, slope * 30
        for _ in range(12):
            error, rate = channel(test, points, weights, middle := math.sqrt(low * high))[1:]
            low, high, best = (low, middle, min(best, rate)) if error <= distortion else (middle, high, best)
    return best


def patches(options):
    if options.data is None:
        return [{"patches": "give --data"}]
    picture, rows = np.load(options.data / "pixel_pairs.npy").reshape(512, 512).astype(float), []
    for side in (4, 8):
        samples, groups = lc.cut_blocks(picture, (side, side))
        held = np.isin(groups, np.random.default_rng(0).permutation(np.unique(groups))[::4])
        train, test, size = samples[~held], samples[held], side**2
        arguments = {"test": test, "groups": groups[~held], "test_groups": groups[held]}
        found = lc.estimate(train, distortions=size * np.array([5, 20, 80, 250]), **arguments)
        # The Gaussian of the test's own covariance, which favours it.
        gaussian = lc.estimate(test, distortions=found.distortion, components=1).gaussian_rate
        for distortion, rate, own in zip(found.distortion, found.rate, gaussian, strict=True):
            rates = {"estimate": rate, "Gaussian": own, "DCT": _transform_code(train, test, side, distortion)}
            rates["particles"] = _particles(train, test, distortion)
            rows.append(
                {"patch": f"{side} x {side}", "MSE": distortion / size}
                | {name: value / size / BIT for name, value in rates.items()}
            )
    return rows


def fitting(options):
    """Where every variance is above the noise, the rate is the held-out log loss less a constant."""
    from sklearn.mixture import GaussianMixture

    rng, dimensions, size, noise = np.random.default_rng(0), 64, 8, 1e-3
    centres = rng.normal(size=(size, dimensions)) / 4
    shapes = [
        stats.ortho_group.rvs(dimensions, random_state=part) * np.geomspace(1, 0.2, dimensions)[:, None]
        for part in range(size)
    ]

    def draw(count):
        parts = [
            centre + rng.normal(size=(count // size, dimensions)) @ shape
            for centre, shape in zip(centres, shapes, strict=True)
        ]
        return rng.permutation(np.concatenate(parts))

    test, rows = draw(20_000), []
    for count in (100_000, 1_000_000):
        train = draw(count)
        found, seconds = _timed(lambda: lc.estimate(train, test=test, distortions=dimensions * noise, components=size))  # noqa: B023
        loss = found.rate[0] + dimensions / 2 * math.log(2 * math.pi * math.e * noise)
        rows.append({"fit": "estimate", "samples": count, "seconds": seconds, "held-out loss (nats)": loss})
        for start in ("kmeans", "k-means++") * (count == 100_000):
            peer, seconds = _timed(lambda: GaussianMixture(size, init_params=start, random_state=0).fit(train))  # noqa: B023
            rows.append(
                {
                    "fit": f"GaussianMixture, {start}",
                    "samples": count,
                    "seconds": seconds,
                    "held-out loss (nats)": -peer.score(test),
                }
            )
    return rows
