"""Table I: Alternating Sinkhorn, Blahut-Arimoto with a search over slopes, and the default method."""

import time
from collections.abc import Callable
from functools import partial

import largecommot as lc
from paper.sources import build, sinkhorn

# Source, D, and the paper's slope, seconds for AS and BA, speed-up and difference.
PAPER = [
    ("Binary", 0.1, 2.1972, 0.0021, 0.0388, 18.15, 1.05e-15),
    ("Binary", 0.4, 0.4055, 0.0022, 0.0330, 15.30, 4.12e-15),
    ("Gaussian", 0.5, 1.0000, 0.2429, 3.0951, 12.74, 1.32e-8),
    ("Gaussian", 1.0, 0.5000, 0.2768, 3.0804, 11.13, 2.44e-8),
    ("Laplacian", 0.5, 1.9499, 1.4710, 21.4264, 14.57, 1.32e-8),
    ("Laplacian", 1.0, 0.9931, 1.6287, 30.0881, 18.47, 2.01e-8),
]


def timed(solve: Callable[[lc.Problem], lc.Solution], name: str, repeats: int = 5) -> tuple[lc.Solution, float]:
    """Return the best time of several solves, each of a new problem so that none reuses a kernel."""
    times = []
    for _ in range(repeats):
        problem, began = build(name), time.perf_counter()
        solution = solve(problem)
        times.append(time.perf_counter() - began)
    return solution, min(times)


def table_rows() -> list[dict[str, object]]:
    rows = []
    for name, distortion, slope, paper_as, paper_ba, paper_ratio, paper_difference in PAPER:
        alternating, as_seconds = timed(partial(sinkhorn, distortion=distortion), name)
        # The baseline is asked for the gap that Sinkhorn reached, and no more.
        search = partial(lc.solve, distortion=distortion, method="blahut-arimoto", strict=False)
        baseline, ba_seconds = timed(partial(search, tol=max(alternating.gap, 1e-14)), name)
        default, default_seconds = timed(partial(lc.solve, distortion=distortion, tol=1e-9), name)
        rows.append(
            {
                "source": name,
                "D": distortion,
                "slope": f"{alternating.slope:.4f}",
                "paper slope": f"{slope:.4f}",
                "AS s": f"{as_seconds:.4f}",
                "paper AS s": paper_as,
                "BA s": f"{ba_seconds:.4f}",
                "paper BA s": paper_ba,
                "speed-up": f"{ba_seconds / as_seconds:.2f}",
                "paper speed-up": paper_ratio,
                "difference": f"{abs(alternating.rate - baseline.rate):.1e}",
                "paper difference": f"{paper_difference:.2e}",
                "AS gap": f"{alternating.gap:.0e}",
                "BA gap": f"{baseline.gap:.0e}",
                "default s (gap 1e-9)": f"{default_seconds:.4f}",
                "default rate": f"{default.rate:.8f}",
            }
        )
    return rows
