"""Every kernel, on every device, against the dense matrix that it stands for."""

import numpy as np
import pytest
from definitions import distortion_matrix, mesh
from scipy import sparse

import largecommot as lc
from largecommot.base.backend import to_host
from largecommot.base.device import CPU
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.convolution import DirectKernel, FourierKernel
from largecommot.core.kernels.cuda.fused import StoredPairs
from largecommot.core.kernels.fast_gauss import ExpansionKernel
from largecommot.core.kernels.gridding import gridding
from largecommot.core.kernels.hamming import HammingKernel
from largecommot.core.kernels.kernel import Error, Kernel, NewtonKernel
from largecommot.core.kernels.lattice import LatticeKernel
from largecommot.core.kernels.recursive import RecursiveKernel
from largecommot.core.kernels.separable import SeparableKernel
from largecommot.core.kernels.sparse import SparseKernel
from largecommot.core.kernels.sparse_separable import PencilKernel
from largecommot.core.kernels.subset import SubsetKernel
from largecommot.core.kernels.tiles import TileKernel
from largecommot.core.strategies.registry import strategy_of
from largecommot.metrics import Cosine, Difference, Euclidean, Huber, ItakuraSaito, Power, Quadratic

RNG = np.random.default_rng(1)
EVEN, UNEVEN, OTHER = np.linspace(-5, 5, 1501), np.sort(RNG.normal(size=777)), np.sort(RNG.uniform(-1, 1, 1003))
GAPS = np.concatenate([np.linspace(-30, -28, 500), [0.0], np.linspace(20, 21, 600)])
CLOUD, WHOLE = RNG.random((900, 2)), np.arange(400.0)
CROWD = np.random.default_rng(2).uniform(-2, 2, (4000, 3))
LONG = np.arange(30_011.0)
CLUMPS = np.sort(np.concatenate([CROWD[:, 0], 1e9 + CROWD[:500, 1], [-77.0]]))
AXES = [np.linspace(0, 1, 131), np.sort(RNG.uniform(0, 3, 11))]
FINE, CUBE = [np.linspace(0, 1, 331), np.linspace(0, 2, 301)], [np.sort(RNG.random(size)) for size in (9, 7, 5)]
SMALL, WHOLE_CUBE = [np.arange(37.0), np.arange(50.0) / 2], [np.arange(size) * 1.0 for size in (21, 30, 70)]
COLOURS = np.unique(np.random.default_rng(3).integers(0, [21, 30, 70], (900, 3)), axis=0) * 1.0
PINBALL = Difference(lambda e: np.maximum(0.8 * e, -0.2 * e).sum(axis=-1))
TILTED = Quadratic([[2, 0.8], [0.8, 1]])


def kernel_family(geometry, device, error=1e-12, **options):
    return strategy_of(geometry, Budget(device, error)).kernels(**options)


def named_kernel(name, geometry, device, slope):
    """An FFT is chosen only where its noise is small beside the error allowed, as it is at the default gap."""
    return kernel_family(geometry, device, 3e-10 if "FFT" in name else 1e-12)(slope)


def points(x, y, **options):
    return lambda: (lc.Problem.from_points(np.ones(len(x)), x, y, **options), x, y, options)


def grid(axes, outputs, **options):
    weights = np.ones([len(axis) for axis in axes])
    return lambda: (lc.Problem.from_grid(weights, axes, outputs, **options), mesh(axes), mesh(outputs), options)


# The problem, a slope, and the kernel that the CPU is expected to choose.
CASES = {
    "small": (points(UNEVEN[::20], OTHER[::30]), 3.0, TileKernel),
    "narrow line": (points(EVEN + 1e-3, EVEN), 2000.0, TileKernel),
    "very narrow line": (points(np.arange(9001.0) + 0.1, np.arange(9001.0)), 3.0, SparseKernel),
    "wide line": (points(EVEN + 1e-3, EVEN), 2.0, LatticeKernel),
    "even, under a cell": (points(LONG[:3001], LONG[:3001]), 3.0, ExpansionKernel),
    "even, a few cells": (points(LONG[:3001], LONG[:3001]), 0.01, ExpansionKernel),
    "even, wide": (points(EVEN, EVEN), 2.0, ExpansionKernel),
    "even, wider than the line": (points(EVEN, EVEN), 1e-4, ExpansionKernel),
    "even, blocks in pieces": (points(LONG, LONG), 4e-7, ExpansionKernel),
    "even, with empty and repeated cells": (points(np.sort(RNG.choice(LONG, 900)), LONG), 1e-5, ExpansionKernel),
    "uneven": (points(CLUMPS, CLUMPS), 30.0, ExpansionKernel),
    "uneven, some rows": (points(CLUMPS[::3], CLUMPS), 3.0, ExpansionKernel),
    "wide, rows far from the outputs": (points(EVEN, OTHER), 8.0, LatticeKernel),
    "wide, with gaps": (points(np.linspace(-40, 40, 2000), GAPS), 0.3, LatticeKernel),
    "line with max_error": (points(UNEVEN, UNEVEN, max_error=0.2), 5.0, TileKernel),
    "line with max_error, slope 0": (points(UNEVEN, EVEN, metric="absolute", max_error=0.2), 0.0, TileKernel),
    "absolute": (points(EVEN, EVEN, metric="absolute"), 9.0, RecursiveKernel),
    "absolute, other outputs": (points(UNEVEN, OTHER, metric="absolute"), 30.0, RecursiveKernel),
    "absolute, long": (points(LONG[:17_001], LONG[:17_001], metric="absolute"), 0.01, RecursiveKernel),
    "hamming": (points(WHOLE, WHOLE[50:] + 100, metric="hamming"), 4.0, HammingKernel),
    "scattered, narrow": (points(CLOUD, CLOUD[::2] + 0.01), 4000.0, SparseKernel),
    "scattered, absolute": (points(CLOUD, CLOUD, metric="absolute", max_error=0.05), 20.0, SparseKernel),
    "scattered, wide": (points(CLOUD[:301], CLOUD[300:]), 3.0, TileKernel),
    "crowd": (points(CROWD[:, :2], CROWD[:, :2]), 30.0, LatticeKernel),
    "crowd, other outputs": (points(CROWD[:, :2] + 1e3, CROWD[::2, 1:] * 0.9 + 1e3), 12.0, LatticeKernel),
    "ten coordinates": (points(CLOUD.reshape(-1, 10), RNG.random((270, 10)), max_error=0.9), 3.0, TileKernel),
    "grid": (grid(AXES, [AXES[0][::2], AXES[1] + 0.3]), 900.0, SeparableKernel),
    "wide grid": (grid(FINE, FINE), 4.0, LatticeKernel),
    "grid with max_error": (grid(AXES, AXES, max_error=0.31), 2.0, SeparableKernel),
    "long absolute grid": (grid([UNEVEN, CUBE[2]], [OTHER, CUBE[1]], metric="absolute"), 6.0, SeparableKernel),
    "hamming grid": (grid(AXES, AXES, metric="hamming"), 3.0, SeparableKernel),
    "Huber, by FFT": (points(EVEN, EVEN, metric=Huber(0.5)), 9.0, FourierKernel),
    "Huber, narrow": (points(EVEN, EVEN, metric=Huber(0.5)), 900.0, DirectKernel),
    "Huber, wide, summed exactly": (points(LONG[:9001], LONG[:9001], metric=Huber(50)), 1e-3, DirectKernel),
    "root, by FFT": (points(LONG[:2000], LONG[:2000], metric=Power(0.5)), 0.4, FourierKernel),
    "power, some rows, by FFT": (points(EVEN[::7], EVEN, metric=Power(4)), 0.1, SubsetKernel),
    "power with max_error": (points(WHOLE, WHOLE, metric=Power(1.5), max_error=20), 0.0, DirectKernel),
    "circle, by FFT": (points(WHOLE, WHOLE, metric=Cosine(400)), 30.0, FourierKernel),
    "ratios, by FFT": (points(np.exp(EVEN), np.exp(EVEN), metric=ItakuraSaito()), 3.0, FourierKernel),
    "lopsided, by FFT": (points(EVEN, EVEN, metric=PINBALL), 8.0, FourierKernel),
    "lopsided, narrow": (points(EVEN, EVEN, metric=PINBALL), 800.0, DirectKernel),
    "Huber, uneven": (points(UNEVEN, OTHER, metric=Huber(0.1)), 900.0, TileKernel),
    "Euclidean plane, by FFT": (grid(SMALL, SMALL, metric=Euclidean()), 0.7, FourierKernel),
    "tilted plane, by FFT": (grid(SMALL, SMALL, metric=TILTED), 0.05, FourierKernel),
    "lopsided plane, by FFT": (grid(SMALL, SMALL, metric=PINBALL), 2.0, FourierKernel),
    "Huber plane": (grid(SMALL, SMALL, metric=Huber(2)), 0.7, SeparableKernel),
    "weighted plane": (grid(SMALL, SMALL, metric=Quadratic(np.diag([1, 5]))), 0.1, SeparableKernel),
    "tilted crowd": (points(CROWD[:, :2], CROWD[:, :2], metric=TILTED), 20.0, LatticeKernel),
    "scattered, Euclidean": (points(CLOUD, CLOUD[::2], metric=Euclidean()), 300.0, TileKernel),
    "colours": (points(COLOURS, COLOURS, metric=Huber(3)), 0.3, PencilKernel),
    "colours onto their cube": (
        points(COLOURS, mesh(WHOLE_CUBE), metric=Quadratic(np.diag([2, 4, 1]))),
        0.05,
        PencilKernel,
    ),
    "cube": (grid(CUBE, CUBE[::-1], metric="absolute"), 11.0, SeparableKernel),
}


def reduced(name):
    make, slope, kind = CASES[name]
    problem, x, y, options = make()
    geometry, rows, columns = problem.geometry.reduced(problem.weights)
    return geometry, x[rows], y[columns], options, slope, kind


def dense_powers(matrix, minima, slope):
    shifted = np.where(matrix < np.inf, matrix - minima[:, None], 0)
    return [np.exp(-slope * shifted) * (matrix < np.inf) * shifted**power for power in range(3)]


@pytest.mark.parametrize("name", CASES)
def test_products_match_the_dense_kernel_into_the_tails(name, device, rng):
    geometry, x, y, options, slope, kind = reduced(name)
    kernel = named_kernel(name, geometry, device, slope)
    assert device.is_gpu or isinstance(kernel, kind)
    minima = geometry.row_minima
    for adjoint in (False, True):
        # Values that fall over 30 orders of magnitude, as in a Gaussian's tails.
        size = kernel.shape[not adjoint]
        values = rng.uniform(0.5, 1, size) * np.exp(-70 * np.linspace(-1, 1, size) ** 2)
        chosen = np.unique(np.linspace(0, kernel.shape[adjoint] - 1, min(300, 3_000_000 // size)).astype(int))
        if adjoint:
            powers = [power.T for power in dense_powers(distortion_matrix(x, y[chosen], **options), minima, slope)]
        else:
            matrix = distortion_matrix(x[chosen], y, **options)
            np.testing.assert_allclose(minima[chosen], matrix.min(axis=1), rtol=1e-15)
            powers = dense_powers(matrix, minima[chosen], slope)
        found = kernel.moments(device.upload(values), 2, adjoint)
        for power, (dense, product) in enumerate(zip(powers, found, strict=True)):
            unit = slope**-power if slope else 1.0
            allowed = (1e-12 + kernel.error.relative * ("ratios" in name)) * (
                dense @ values + unit * (powers[0] @ values)
            ) + kernel.error.shortfall * values.sum() * unit * 60**power
            assert (np.abs(to_host(product)[chosen] - dense @ values) <= allowed).all()


@pytest.mark.parametrize("name", CASES)
def test_adjoint_matches_forward(name, device, rng):
    geometry, *_, slope, _ = reduced(name)
    kernel = named_kernel(name, geometry, device, slope)
    weights, marginal = (device.upload(rng.random(size)) for size in kernel.shape)
    forward = float(weights @ kernel.apply(marginal))
    assert forward == pytest.approx(float(kernel.apply_adjoint(weights) @ marginal), rel=1e-12)


@pytest.mark.parametrize("slope", [0.9, 1.1])
def test_gridding_in_three_dimensions_at_both_ends_of_its_slopes(slope, device, rng):
    x, y = 2 * CROWD[:150], 1.5 * CROWD[150:350]
    geometry = lc.Problem.from_points(np.ones(150), x, y).geometry
    kernel = gridding(geometry, 0.9, 1.1, np.inf, Budget(device))(slope)
    powers = dense_powers(distortion_matrix(x, y), geometry.row_minima, slope)
    weights, marginal = map(rng.random, kernel.shape)
    np.testing.assert_allclose(
        [*map(to_host, kernel.moments(device.upload(marginal), 2))],
        [power @ marginal for power in powers],
        1e-11,
        1e-12,
    )
    np.testing.assert_allclose(
        [*map(to_host, kernel.moments(device.upload(weights), 2, True))],
        [weights @ power for power in powers],
        1e-11,
        1e-12,
    )


@pytest.mark.parametrize(
    "name",
    [
        "narrow line",
        "wide line",
        "even, wide",
        "uneven",
        "scattered, narrow",
        "grid",
        "Huber, narrow",
        "scattered, Euclidean",
    ],
)
def test_reach_grows_when_the_slope_falls(name, rng):
    geometry, x, y, options, slope, _ = reduced(name)
    family, values = kernel_family(geometry, CPU), rng.random(len(y))
    for falling in slope * np.array([1, 0.95, 0.5, 0.01, 30]):
        dense = dense_powers(distortion_matrix(x, y, **options), geometry.row_minima, falling)[0]
        np.testing.assert_allclose(family(falling).apply(values), dense @ values, rtol=1e-11)


@pytest.mark.parametrize(
    "name", ["small", "narrow line", "absolute", "absolute, other outputs", "hamming", "scattered, absolute", "cube"]
)
def test_newton_solvers_invert_their_system(name, rng):
    geometry, x, y, options, slope, _ = reduced(name)
    whole = strategy_of(geometry, Budget()).on_columns(np.arange(len(y)), Budget())
    kernel = whole.kernels(newton=True)(slope)
    assert isinstance(kernel, NewtonKernel)
    weights, marginal, slack = rng.random(len(x)), rng.random(len(y)) + 0.1, rng.random(len(y)) + 0.1
    dense = dense_powers(distortion_matrix(x, y, **options), geometry.row_minima, slope)[0]
    root = np.sqrt(weights)[:, None] * dense * marginal / (dense @ marginal)[:, None]
    right = rng.normal(size=len(y))
    solved = kernel.newton_solver(weights, dense @ marginal, marginal, slack)(right)
    np.testing.assert_allclose(root.T @ (root @ solved) + marginal * slack * solved, right, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_the_fused_passes_match_the_plain_products(name, device, rng):
    geometry, *_, slope, _ = reduced(name)
    kernel = named_kernel(name, geometry, device, slope)
    weights, marginal = (device.upload(rng.dirichlet(np.ones(size))) for size in kernel.shape)
    fused, plain = kernel.averages(marginal, weights), Kernel.averages(kernel, marginal, weights)
    np.testing.assert_allclose(to_host(fused.partition), to_host(plain.partition), rtol=1e-13)
    assert fused[1:3] == pytest.approx(plain[1:3], rel=1e-11) and fused.variance == pytest.approx(plain.variance, 1e-4)
    fused, plain = kernel.column_sums(weights, fused.partition), Kernel.column_sums(kernel, weights, fused.partition)
    np.testing.assert_allclose(to_host(fused[0]), to_host(plain[0]), rtol=1e-13)
    assert fused[1:] == pytest.approx(plain[1:], rel=1e-12)


@pytest.mark.parametrize(
    "name", [name for name in CASES if "even" in name or "wide" in name or "crowd" in name or "FFT" in name]
)
def test_single_entries_are_within_the_declared_error(name):
    geometry, x, y, options, slope, _ = reduced(name)
    kernel = named_kernel(name, geometry, CPU, slope)
    for column in (0, len(y) // 3, len(y) - 1):
        exact = dense_powers(distortion_matrix(x, y[[column]], **options), geometry.row_minima, slope)[0][:, 0]
        found = kernel.apply(1.0 * (np.arange(len(y)) == column))
        # The last term is the rounding of an exponent, in the kernel and in this test.
        allowed = kernel.error.shortfall + (kernel.error.relative + 2e-13) * exact
        assert (np.abs(found - exact) <= allowed).all() and found.min() >= 0


def test_fused_csr_handles_empty_rows_and_columns(fake_cupy, rng):
    matrix = rng.random((300, 257)) * (rng.random((300, 257)) < 0.3)
    matrix[[0, 17, 299]] = matrix[:, [3, 256]] = 0
    gpu = type(CPU)(0)
    kernel, dense = StoredPairs(sparse.csr_array(matrix), Error(), gpu)(2.0), np.exp(-2 * matrix) * (matrix > 0)
    weights, marginal = rng.random(300), rng.random(257)
    np.testing.assert_allclose(to_host(kernel.apply(gpu.upload(marginal))), dense @ marginal, rtol=1e-12)
    np.testing.assert_allclose(to_host(kernel.apply_adjoint(gpu.upload(weights))), weights @ dense, rtol=1e-12)
