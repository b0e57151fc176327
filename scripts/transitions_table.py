"""The critical distortions of the uniform source under squared error."""

import sys
from pathlib import Path

from reporting import markdown
from scipy import stats

import largecommot as lc


def main() -> None:
    uniform = lc.Problem.from_distribution(stats.uniform(-0.5, 1))
    found = lc.transitions(uniform, distortion_range=(0.0015, 0.09), accuracy=1e-7)
    rows = [
        {"Atoms": f"{above} to {below}", "D": f"{at:.6g}", "Rate, bits": f"{rate:.5f}", "Slope, nats": f"{slope:.3f}"}
        for above, below, at, rate, slope in zip(
            found.atoms_above, found.atoms_below, found.distortion, found.rate_bits, found.slope, strict=True
        )
    ]
    print(markdown(rows[::-1]))
    for folder in map(Path, sys.argv[1:]):
        found.save(folder / "atoms.png")


if __name__ == "__main__":
    main()
