"""A fault planted on each path to a result must withhold it. test_planted_faults.py does the same for `solve`."""

import dataclasses

import numpy as np
import pytest
from definitions import COIN, binary_entropy
from planted_faults import FAULTS, plant, times
from scipy import stats

import largecommot as lc
from largecommot.applications.allocation.lagrangian_allocation import Round
from largecommot.applications.batch import solve as many
from largecommot.applications.bottleneck import solve as bottleneck_solve
from largecommot.applications.bottleneck.table import JointTable
from largecommot.applications.capacity import solve as capacity_solve
from largecommot.applications.perception import limits
from largecommot.applications.perception.certificate import Alphabet
from largecommot.base.bounds import audited_bounds
from largecommot.core.kernels.kernel import Kernel

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LINE = lc.Problem.from_distribution(stats.norm(), cells=3000)
TABLE = np.array([[7, 1], [5, 3], [0, 8]]) / 8
KERNEL_FAULTS = {name: FAULTS[name] for name in ("both high", "wrong slope", "distortion low", "product high")} | {
    "five per cent high": lambda at, slope, v, order, adjoint: times(at(slope).moments(v, order, adjoint), 1.05),
    "five per cent low": lambda at, slope, v, order, adjoint: times(at(slope).moments(v, order, adjoint), 0.95),
}


def alter(monkeypatch, owner, name, change):
    """Pass what a function returns through `change`."""
    true = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **options: change(true(*arguments, **options)))


def test_the_constructor_orders_bounds_only_within_rounding():
    assert audited_bounds(1 + 1e-13, 1.0, tol=1e-6, otherwise="stalled") == (1.0, 1.0, "converged")
    assert audited_bounds(0.5, 1.0, tol=1e-6, otherwise="stalled") == (0.5, 1.0, "stalled")
    assert audited_bounds(1.0, 1.0, tol=1e-6, otherwise="stalled", miss=1e-3).status == "stalled"
    for lower, upper in [(1 + 1e-9, 1.0), (np.nan, 1.0), (0.0, np.nan), (np.array([0, 2.0]), np.ones(2))]:
        with pytest.raises(lc.InternalError):
            audited_bounds(lower, upper, tol=1e-6, otherwise="stalled")


@pytest.mark.parametrize("fault", KERNEL_FAULTS)
@pytest.mark.parametrize(("divergence", "limit"), [("kl", 0.02), ("tv", 0.02), ("tv", 0)])
def test_a_wrong_kernel_never_yields_a_perception_point(fault, divergence, limit, monkeypatch):
    class Faulty(Kernel):
        def __init__(self, kernels, slope):
            self.kernels = kernels
            self.slope = slope
            self.shape = kernels(slope).shape
            self.error = kernels(slope).error

        def moments(self, values, order, adjoint=False):
            return KERNEL_FAULTS[fault](self.kernels, self.slope, values, order, adjoint)

    alter(monkeypatch, Alphabet, "kernels", lambda kernels: lambda slope: Faulty(kernels, slope))
    with pytest.raises(lc.InternalError):
        lc.perception(LINE, distortion=0.5, limit=limit, divergence=divergence, max_iter=30, strict=False)


@pytest.mark.parametrize("divergence", limits.LIMITS)
def test_a_wrong_dual_never_yields_a_perception_point(divergence, monkeypatch):
    alter(monkeypatch, limits.LIMITS[divergence], "support", lambda value: value - 0.05)
    with pytest.raises(lc.InternalError, match="bounds cross"):
        lc.perception(COIN, distortion=0.2, limit=0.001, divergence=divergence, strict=False)


@pytest.mark.parametrize("factor", [0.95, 1.05])
@pytest.mark.parametrize("part", ["products", "entropies"])
def test_a_wrong_product_never_yields_a_capacity(part, factor, monkeypatch):
    run = capacity_solve._InputSearch.run

    def faulty(search):
        if part == "entropies":
            search.entropies = factor * search.entropies
        else:
            alter(monkeypatch, search, "_times", lambda product: factor * product)
        return run(search)

    monkeypatch.setattr(capacity_solve._InputSearch, "run", faulty)
    with pytest.raises(lc.InternalError):
        lc.capacity(TABLE, strict=False)


@pytest.mark.parametrize("factors", [(0.95, 1), (1, 1.05)])
def test_wrong_informations_never_yield_a_bottleneck(factors, monkeypatch):
    alter(monkeypatch, JointTable, "informations", lambda pair: tuple(np.multiply(pair, factors)))
    with pytest.raises(lc.InternalError):
        lc.bottleneck(TABLE, relevance=0.1, strict=False)


def test_a_wrong_ceiling_never_yields_a_bottleneck(monkeypatch):
    alter(monkeypatch, bottleneck_solve, "proved_ceiling", lambda found: (found[0] - 0.01, found[1]))
    with pytest.raises(lc.InternalError, match="bounds cross"):
        lc.bottleneck(TABLE, relevance=0.1, strict=False)


@pytest.mark.parametrize("shifts", [(0.01, 0), (0.01, 0.01), (-0.01, -0.01)])
def test_wrong_bounds_never_yield_a_batch(shifts, monkeypatch):
    def shifted(found):
        return found._replace(lower=found.lower + shifts[0], upper=found.upper + shifts[1])

    alter(monkeypatch, many, "solve_stack", shifted)
    with pytest.raises(lc.InternalError):
        lc.solve_many([[0.7, 0.3], [0.5, 0.5]], 1 - np.eye(2), distortion=0.1, strict=False)


def test_a_wrong_envelope_never_yields_an_allocation(monkeypatch):
    alter(monkeypatch, Round, "line_at", lambda lower: lower + 0.01)
    with pytest.raises(lc.InternalError, match="bounds cross"):
        lc.allocate([COIN, lc.Problem.from_matrix([1, 1], 1 - np.eye(2))], rate=0.2, strict=False)


def test_a_wrong_kernel_never_yields_an_allocation(monkeypatch):
    plant(monkeypatch, FAULTS["both high"])
    with pytest.raises(lc.LargecommotError, match="bug"):
        lc.allocate([LINE, LINE], rate=0.5, strict=False)


def test_a_file_with_crossed_bounds_is_refused(tmp_path):
    point = lc.capacity(TABLE)
    dataclasses.replace(point, lower=point.upper + 0.01).save(tmp_path / "crossed.json")
    with pytest.raises(lc.InputError, match="impossible bounds"):
        lc.load(tmp_path / "crossed.json")


@pytest.mark.parametrize("method", ["newton", "accelerated", "sinkhorn", "blahut-arimoto"])
def test_a_failed_solve_never_claims_more_than_the_entropy(method):
    weights = np.array([0.999, 0.001])
    problem = lc.Problem.from_points(weights, [0.0, 1.0], np.linspace(0, 1, 2000))
    solution = lc.solve(problem, distortion=1e-5, method=method, max_iter=1, strict=False)
    assert not solution.converged
    assert solution.upper <= binary_entropy(0.001) + 1e-12
