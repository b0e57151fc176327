"""Capacity and perception against Clarabel, perfect realism against `solve`, and the bottleneck against its peers."""

import math
import time
import warnings

import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks.measure import isolated


def _timed(work, *arguments, repeats=1, **options):
    """Return the result, and the least seconds."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            began = time.perf_counter()
            result = work(*arguments, **options)
            times.append(time.perf_counter() - began)
    return result, min(times)


def _clarabel(problem):
    """Its own time is counted, and not cvxpy's."""
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-6, tol_gap_rel=1e-6, max_threads=1)
    return problem.value, problem.solver_stats.solve_time


def _row(work, found, seconds, peer=None):
    row = {"work": work, "seconds": seconds, "gap": found.gap, "peer seconds": "", "speed-up": "", "peer less ours": ""}
    return row | (
        {"peer seconds": peer[1], "speed-up": peer[1] / seconds, "peer less ours": peer[0] - found.lower}
        if peer
        else {}
    )


def capacity(options):
    import cvxpy

    rows = []
    for inputs, amplitude in ((256, 3), (256, 10), (10_000, 10)):
        levels = np.linspace(-amplitude, amplitude, inputs)
        channel = stats.norm.pdf(levels[:, None] - np.linspace(-amplitude - 5, amplitude + 5, 512))
        channel /= channel.sum(axis=1, keepdims=True)
        share, peer = cvxpy.Variable(inputs, nonneg=True), None
        if inputs == 256:
            gain = cvxpy.sum(cvxpy.entr(channel.T @ share)) - special.entr(channel).sum(axis=1) @ share
            peer = _clarabel(cvxpy.Problem(cvxpy.Maximize(gain), [cvxpy.sum(share) == 1]))
        rows.append(_row(f"{inputs} x 512, amplitude {amplitude}", *_timed(lc.capacity, channel, repeats=3), peer))
    return rows


def _gaussian(cells, reach=4):
    return lc.Problem.from_distribution(stats.norm(), bounds=(-reach, reach), cells=cells)


def perception(options):
    import cvxpy

    target, problem = {"distortion": 0.5, "limit": 0.02}, _gaussian(128)
    weights, places, joint = problem.weights, problem.source_points(), cvxpy.Variable((128, 128), nonneg=True)
    marginal = cvxpy.Variable(128)
    limits = [cvxpy.sum(joint, axis=1) == weights, cvxpy.sum(joint, axis=0) == marginal]
    limits += [
        cvxpy.sum(cvxpy.multiply(joint, (places - places.T) ** 2)) <= 0.5,
        cvxpy.norm1(marginal - weights) <= 0.04,
    ]
    rate = cvxpy.sum(cvxpy.rel_entr(joint, cvxpy.outer(weights, marginal)))
    peer = _clarabel(cvxpy.Problem(cvxpy.Minimize(rate), limits))
    rows = [_row("tv, 128 cells", *_timed(lc.perception, problem, repeats=3, **target), peer)]
    for divergence, cells in (("tv", 65_536), ("kl", 65_536), ("wasserstein", 256), ("wasserstein", 2000)):
        rows.append(
            _row(
                f"{divergence}, {cells} cells",
                *_timed(lc.perception, _gaussian(cells), divergence=divergence, **target),
            )
        )
    return rows


def realism(options):
    plane = lc.Problem.from_distribution(stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]), cells=512)
    rows = []
    for name, problem, distortions in (
        ("a million cells", _gaussian(10**6, 8), (0.1, 0.7)),
        ("512 x 512", plane, (0.2, 1.2)),
    ):
        for distortion in distortions:
            found, seconds = _timed(lc.perception, problem, distortion=distortion, limit=0, repeats=2)
            plain = _timed(lc.solve, problem, distortion=distortion, repeats=2)[1]
            rows.append(
                {"source": name, "D": distortion, "seconds": seconds, "gap": found.gap, "times solve": seconds / plain}
            )
    return rows


def _joint(shape):
    joint = np.random.default_rng(0).dirichlet(np.full(shape[1], 0.5), shape[0])
    return joint / joint.sum()


def _embo(shape, slopes, restarts):
    """Return its I(X;T) - beta I(T;Y) in nats, at its tight settings."""
    from multiprocessing import dummy

    from embo import InformationBottleneck, core

    # It starts a pool even for one process, which a process that can be timed out may not do.
    core.mp = dummy
    joint = _joint(shape)

    def run():
        settings = {"iterations": 1000, "rtol": 1e-9, "processes": 1, "ensure_monotonic_bound": False}
        ends = slopes[[0, -1]] * math.log(2)
        return InformationBottleneck(
            pxy=joint, minbeta=ends[0], maxbeta=ends[1], numbeta=len(slopes), restarts=restarts, **settings
        ).get_bottleneck()

    (rates, relevances, *_), seconds = _timed(run)
    return (np.array(rates) - slopes * np.array(relevances)) * math.log(2), seconds


def _annealed(joint, slopes):
    """Return the same objective from the usual iteration, each slope starting from the next larger one."""
    weights, found = joint.sum(axis=1), []
    encoder = np.eye(len(joint)) + 1e-9
    for slope in slopes[::-1]:
        for _ in range(300):
            clusters = encoder.T @ joint
            masses = clusters.sum(axis=1)
            logs = np.log(masses) + slope * (joint / weights[:, None]) @ np.log(clusters / masses[:, None]).T
            encoder = special.softmax(logs.clip(min=logs.max(axis=1, keepdims=True) - 200), axis=1)
        tables = weights[:, None] * encoder, encoder.T @ joint
        rate, relevance = (
            special.rel_entr(each, np.outer(each.sum(axis=1), each.sum(axis=0))).sum() for each in tables
        )
        found.append(rate - slope * relevance)
    return np.array(found[::-1])


def bottleneck(options):
    rows = []
    # On the largest table each of embo's restarts takes minutes.
    for shape, top, restarts in (((30, 5), 30, 10), ((60, 20), 12, 10), ((330, 330), 10, 1)):
        joint, slopes = _joint(shape), np.linspace(1.5, top, 30)
        found, seconds = _timed(lambda: [lc.bottleneck(joint, slope=slope) for slope in slopes])  # noqa: B023
        ours = np.array([each.rate - slope * each.relevance for each, slope in zip(found, slopes, strict=True)])
        limit = max(2 * seconds, 3 * options.limit)
        peer, excess = isolated(_embo, shape, slopes, restarts, limit=limit), ours - _annealed(joint, slopes)
        row = {
            "table": "{} x {}".format(*shape),
            "seconds": seconds,
            "embo seconds": peer[1] if peer else f"> {limit:.0f}",
        }
        row["ours less embo"] = f"{(ours - peer[0]).min():.1e} to {(ours - peer[0]).max():.1e}" if peer else ""
        rows.append(row | {"ours less annealing": f"{excess.min():.1e} to {excess.max():.1e}"})
    return rows
