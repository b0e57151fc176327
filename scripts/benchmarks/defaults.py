"""The defaults: a survey of SciPy's distributions, and samples as they are beside their grid."""

import time
from argparse import Namespace

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks import sources
from benchmarks.measure import isolated

Rows = list[dict[str, object]]
QUICK_SECONDS = 10
MOST_SECONDS = 30
MOST_RATIO = 2.5


def _default_curve(name: str, arguments: tuple) -> tuple[float, str, float]:
    """Return the seconds, the outcome and the widest gap."""
    threadpool_limits(1)
    began = time.perf_counter()
    try:
        curve = lc.sweep(lc.Problem.from_distribution(getattr(stats, name)(*arguments)), points=8)
    except lc.InputError:
        return time.perf_counter() - began, "refused", np.nan
    outcome = "converged" if curve.converged else "failed" if "failed" in curve.status else "true bounds"
    return time.perf_counter() - began, outcome, float((curve.upper - curve.lower).max())


def distributions(options: Namespace) -> Rows:
    """The examples are those of SciPy's own tests. The target is 95% of those with a finite variance, within 10 s."""
    from scipy.stats._distr_params import distcont

    rows: Rows = []
    quick = []
    for name, arguments in distcont:
        is_finite = bool(np.isfinite(getattr(stats, name)(*arguments).var()))
        seconds, outcome, gap = isolated(_default_curve, name, arguments, limit=2 * MOST_SECONDS) or (
            np.inf,
            "cut off",
            np.nan,
        )
        is_quick = outcome == "converged" and seconds <= QUICK_SECONDS
        quick += [is_quick] * is_finite
        if not is_quick or gap > 1e-6:
            missed = " (missed)" * (is_finite and (seconds > MOST_SECONDS or outcome == "failed"))
            variance = "finite" if is_finite else "infinite"
            rows.append(
                {
                    "Source": name,
                    "Variance": variance,
                    "Seconds": f"{seconds:.1f}{missed}",
                    "Outcome": outcome,
                    "Gap, nats": f"{gap:.0e}",
                }
            )
    share = f"{sum(quick)} of {len(quick)} converged" + " (missed)" * (sum(quick) < 0.95 * len(quick))
    return [
        *rows,
        {"Source": "all", "Variance": "finite", "Seconds": f"under {QUICK_SECONDS}", "Outcome": share, "Gap, nats": ""},
    ]


def _curve_seconds(name: str, metric: str, grid: bool) -> float:
    threadpool_limits(1)
    values = sources.samples(name)
    began = time.perf_counter()
    assert lc.sweep(lc.Problem.from_samples(values, metric=metric, grid=grid)).converged
    return time.perf_counter() - began


def samples(options: Namespace) -> Rows:
    names = {"sampled": "sampled", "weights": "weights"}
    if options.data:
        names["wavelet details"] = str(options.data / "wavelet_details.npy")
    rows: Rows = []
    for label, name in names.items():
        for metric in ("squared", "absolute"):
            own, grid = (isolated(_curve_seconds, name, metric, each) for each in (False, True))
            ratio = f"{own / grid:.1f}" + " (missed)" * (own > MOST_RATIO * grid)
            rows.append(
                {
                    "Samples": label,
                    "Error": metric,
                    "Default, s": f"{own:.1f}",
                    "Grid, s": f"{grid:.1f}",
                    f"Ratio, at most {MOST_RATIO}": ratio,
                }
            )
    return rows
