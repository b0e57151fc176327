"""Each worker is a Slurm job of its own. Their number follows the work. Needs the `slurm` extra. Run again to resume.

Start it in a folder that all nodes see. The workers' key lies there, for you alone to read, until this script ends.
"""

import os
import signal
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client, Security
from scipy import stats

import largecommot as lc

INTERFACE = os.environ.get("INTERFACE", "ib0")  # EDIT: the cluster's private network
CELLS = int(os.environ.get("CELLS", 1_000_000))  # EDIT
POINTS = int(os.environ.get("POINTS", 200))  # EDIT
MOST_WORKERS = 8  # EDIT
NAME = os.environ.get("NAME", "curve")  # EDIT: it names the checkpoint and the output. Two jobs need two names.


def slurm_cluster() -> SLURMCluster:
    # Anyone who reaches a Dask port could run code as you, so every connection needs a key: yours, or a new one.
    configured = Security()
    return SLURMCluster(
        cores=1,
        memory="2GB",  # EDIT
        walltime="01:00:00",  # EDIT
        job_extra_directives=[],  # EDIT: "--gres=gpu:1" for GPU workers, or a partition
        interface=INTERFACE,
        scheduler_options={"dashboard_address": "127.0.0.1:8787"},
        # Without this a worker serves HTTP on every interface.
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        security=configured if configured.require_encryption else Security.temporary(),
        shared_temp_directory=os.getcwd(),
    )


if __name__ == "__main__":
    # An orderly exit cancels the workers' jobs, and removes their key.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    problem = lc.Problem.from_distribution(stats.laplace(), cells=CELLS)  # EDIT
    with slurm_cluster() as cluster, Client(cluster) as client:
        cluster.adapt(minimum_jobs=0, maximum_jobs=MOST_WORKERS)
        lc.sweep(problem, points=POINTS, client=client, checkpoint=f"{NAME}-kept", progress=True).save(f"{NAME}.csv")
