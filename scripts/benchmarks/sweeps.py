"""What a second worker is worth, and how many the scheduler can feed."""

import tempfile
import time

import numpy as np
from distributed import Client, LocalCluster

import largecommot as lc
from benchmarks.measure import command
from benchmarks.sources import line
from largecommot.cluster.connections import local_client
from largecommot.cluster.plan import Plan
from largecommot.cluster.sweep import Sweep
from largecommot.cluster.task import Task
from largecommot.core.curve.point_solver import curve_picture
from largecommot.core.solvers.point import Point, Request


def _on_workers(problem: lc.Problem, distortions: np.ndarray, workers: int) -> float:
    # One core to a worker, or a lone worker would take them all for its threads.
    with local_client([{"SLURM_CPUS_PER_TASK": "1"}] * workers, "0") as client:
        lc.sweep(problem, distortions=distortions[: 2 * workers], client=client, device="cpu")
        began = time.perf_counter()
        assert lc.sweep(problem, distortions=distortions, client=client, device="cpu").converged
        return time.perf_counter() - began


def _nap(request: Request) -> tuple[Point, None]:
    """Real points that take 50 ms and almost no processor, so that two cores can play 200 workers."""
    time.sleep(0.05)
    return Point(request, request.value, 0.1, 0.1, 1.0, "converged", "", 1e-6, 9, "newton", "cpu", 0.05), None


def _feeding(count: int) -> tuple[float, float]:
    """Return the wall time, and the processor time of this process, which holds the client and the scheduler."""
    task = Task(
        kind="curve", compute=_nap, row=Point, subject={"description": "naps", "hash": ""}.copy, picture=curve_picture
    )
    plan = Plan(Request("distortion", value) for value in np.linspace(0.01, 0.29, count).tolist())
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=100, **loopback) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
        Sweep(task, plan, folder) as sweep,
    ):
        client.run(line, "uniform", 2)
        began, used = time.perf_counter(), time.process_time()
        sweep.run(client)
        return time.perf_counter() - began, time.process_time() - used


def worker_rows() -> list[dict[str, object]]:
    figures: list[tuple[str, object, object]] = []
    for label, problem, distortions in [
        ("32 points of 3,000,000 cells", line("laplace", 3_000_000), np.geomspace(0.05, 1, 32)),
        ("64 points of 200,000 samples", line("sampled", 65_536), np.geomspace(0.05, 1, 64)),
    ]:
        one, two = (_on_workers(problem, distortions, workers) for workers in (1, 2))
        figures.append((f"{label}: two workers against one", f"{one / two:.2f} x ({two:.1f} s)", "1.7 x"))
    count = 80_000
    wall, used = _feeding(count)
    short = "curve gaussian --cells 4096 --points 25"
    here, asked = (command(short + flags, repeats=3)[0] for flags in ("", " --workers 2"))
    figures += [
        (
            f"{count:,} points of 50 ms, with a checkpoint: client and scheduler",
            f"{1000 * used / count:.2f} ms a point",
            "",
        ),
        ("Workers that they could feed at that cost", round(0.05 * count / used), 200),
        ("Share of that sweep for which its 200 threads were busy", f"{0.05 * count / 200 / wall:.0%}", ""),
        ("A short sweep with `--workers 2`, against none", f"{asked / here:.2f} x the time ({asked:.1f} s)", "about 1"),
    ]
    return [dict(zip(("What", "Measured", "Target"), row, strict=True)) for row in figures]
