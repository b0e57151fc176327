#!/bin/bash
# Read a Zarr, netCDF or HDF5 array of any size on several nodes, and sweep its curve. All nodes must see the data.
# The checkpoint keeps the counts, so a requeued or resubmitted job reads only the chunks that it lacks.
# Anyone who can reach a Dask port can run code as you: bind a private interface, and see docs/how-to/cluster.md for TLS.
#SBATCH --job-name=largecommot
#SBATCH --nodes=2               # EDIT
#SBATCH --ntasks-per-node=2     # EDIT: one worker for each core
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=01:00:00         # EDIT
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

JOB=${JOB:-"data.zarr --key temperature --field"}   # EDIT: the store. --flatten takes its values as independent.
INTERFACE=${INTERFACE:-ib0}                         # EDIT: the cluster's private network

# A requeued job must not find the address of its earlier scheduler.
scheduler=scheduler-$SLURM_JOB_ID.json
rm -f "$scheduler"
# Dask's own, much lower threshold makes NumPy's temporaries slow.
export MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=33554432

dask scheduler --scheduler-file "$scheduler" --interface "$INTERFACE" --port 0 --dashboard-address 127.0.0.1:8787 &
srun --kill-on-bad-exit=0 --wait=0 dask worker --scheduler-file "$scheduler" --interface "$INTERFACE" \
    --nthreads 1 --memory-limit 0 --no-dashboard --death-timeout 120 &

# When this ends, Slurm stops the scheduler and the workers with the job.
exec largecommot curve $JOB --scheduler "$scheduler" --checkpoint checkpoint --out curve.json --plot curve.png
