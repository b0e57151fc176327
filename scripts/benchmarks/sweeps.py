"""What a second worker, and a neighbour's answer, are worth."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks.sources import line, plane
from largecommot.sweeps.clusters import local_client


def _on_workers(problem: lc.Problem, distortions: np.ndarray, workers: int) -> tuple[float, float]:
    """Return the wall time, and the processor time of this process, which holds the client and the scheduler."""
    # One core to a worker, or a lone worker would take them all for its threads.
    with local_client([{"SLURM_CPUS_PER_TASK": "1"}] * workers, "0") as client:
        lc.sweep(problem, distortions=distortions[: 2 * workers], client=client, device="cpu")
        began, used = time.perf_counter(), time.process_time()
        assert lc.sweep(problem, distortions=distortions, client=client, device="cpu").converged
        return time.perf_counter() - began, time.process_time() - used


def worker_rows() -> list[dict[str, object]]:
    problem, distortions = line("laplace", 1_000_000), np.geomspace(0.05, 1, 24)
    one, two = (_on_workers(problem, distortions, workers)[0] for workers in (1, 2))
    quick = np.linspace(0.01, 0.29, 1000)
    overhead = _on_workers(lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2)), quick, 2)[1] / len(quick)
    return [
        {
            "Points": len(distortions),
            "1 worker, s": f"{one:.1f}",
            "2 workers, s": f"{two:.1f}",
            "Speed-up (target 1.7)": f"{one / two:.2f}",
            "Client and scheduler per point, ms": f"{1000 * overhead:.1f}",
            "Workers that they can feed with 1 s points": round(1 / overhead),
        }
    ]


def warm_start_rows() -> list[dict[str, object]]:
    threadpool_limits(1)
    rows = []
    for name, problem in [("ring, 200 x 200", plane("ring", 200)), ("laplace, 65,536", line("laplace", 65_536))]:
        distortions, began = 0.6 * 1.004 ** np.arange(25), time.perf_counter()
        for distortion in distortions:
            lc.solve(problem, distortion=distortion, device="cpu")
        cold, began = time.perf_counter() - began, time.perf_counter()
        lc.sweep(problem, distortions=distortions, device="cpu")
        rows.append(
            {
                "25 points, 0.4% apart": name,
                "Each alone, s": f"{cold:.1f}",
                "Swept, s": f"{time.perf_counter() - began:.1f}",
            }
        )
    return rows
