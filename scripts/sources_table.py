"""R(D) of six sources of variance 1 under squared error, to six decimals that both bounds share."""

import math
import sys
from pathlib import Path

from reporting import markdown
from scipy import stats

import largecommot as lc

SOURCES = {
    "Uniform": stats.uniform(-math.sqrt(3), math.sqrt(12)),
    "Laplace": stats.laplace(scale=math.sqrt(1 / 2)),
    "Logistic": stats.logistic(scale=math.sqrt(3) / math.pi),
    "Exponential": stats.expon(),
    "t, 3 degrees": stats.t(3, scale=math.sqrt(1 / 3)),
    "t, 5 degrees": stats.t(5, scale=math.sqrt(3 / 5)),
}
DISTORTIONS = (0.8, 0.5, 0.2, 0.1, 0.05)


def six_decimals(problem: lc.Problem, distortion: float) -> str:
    """Tighten the gap until both bounds round alike. A star marks a last digit that could be one less."""
    for tol in (4e-7, 2e-7, 1e-7, 3e-8, 1e-8):
        solution = lc.solve(problem, distortion=distortion, tol=tol, strict=False)
        if f"{solution.lower:.6f}" == f"{solution.upper:.6f}":
            return f"{solution.upper:.6f}"
        if not solution.converged:
            break
        best = solution
    return f"{best.upper:.6f}*"


def main() -> None:
    problems = {name: lc.Problem.continuous(source) for name, source in SOURCES.items()}
    print(
        markdown([{"D": at} | {name: six_decimals(each, at) for name, each in problems.items()} for at in DISTORTIONS])
    )
    for folder in map(Path, sys.argv[1:]):
        lc.sweep(lc.Problem.continuous(stats.expon())).save(folder / "exponential.png")


if __name__ == "__main__":
    main()
